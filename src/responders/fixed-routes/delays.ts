// Fixed routes that delay the reply, or send its body at intervals.
import {
  generateItems,
  generateChunks,
  MAX_REQUESTED_CHUNK_BYTES,
  throttleGroups,
} from '../../model/reply/generate.ts';
import { parseDurationParameter, parseIntegerParameter } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { formatHttpDate } from '../../platform/clock.ts';
import { type FixedRouteInput, PLAIN_TEXT_HEADERS } from './fixed-route.ts';

/** `/delay/N`: waits N seconds, and then responds with the request's arrival time. */
export function serveDelay({ request, parameterPath, context }: FixedRouteInput): Reply {
  const arrivalTime = formatAsctime(context.clock.getTimestamp(request.clockTime));
  return {
    delay: parseDurationParameter('N', parameterPath),
    headers: PLAIN_TEXT_HEADERS,
    body: `issued ${arrivalTime}\n`,
  };
}

/** Formats `timestampMs` in UTC like C's `asctime`: `Tue Dec  1 12:09:16 2026`. */
function formatAsctime(timestampMs: number): string {
  const [weekday, day = '', month, year, timeOfDay] = formatHttpDate(timestampMs).split(/,? /);
  return [weekday, month, day.replace(/^0/, ' '), timeOfDay, year].join(' ');
}

/** `/chunks?count=&size=&every=`: sends `count` chunks of `size` spaces, `every` seconds apart. */
export function serveChunks({ request: { query }, context }: FixedRouteInput): Reply {
  const count = parseIntegerParameter('count', query.get('count') ?? '5', 0);
  const chunkBytes = parseIntegerParameter('size', query.get('size') ?? '16', 1, MAX_REQUESTED_CHUNK_BYTES);
  const intervalMs = parseDurationParameter('every', query.get('every') ?? '1');
  let sharedSpaces: Buffer | undefined;
  const getSpaces = (length: number): Buffer =>
    (sharedSpaces ??= Buffer.alloc(length, ' ')).subarray(0, length);
  const chunks = generateItems(count, () => generateChunks(chunkBytes, chunkBytes, getSpaces));
  return { headers: PLAIN_TEXT_HEADERS, body: throttleGroups(chunks, intervalMs, context) };
}

/**
 * `/sse?count=&every=`: sends `count` numbered server-sent events, `every` seconds apart. Resumes after
 * `Last-Event-ID`.
 */
export function serveServerSentEvents({ request: { query, headers }, context }: FixedRouteInput): Reply {
  const count = parseIntegerParameter('count', query.get('count') ?? '5', 0);
  const intervalMs = parseDurationParameter('every', query.get('every') ?? '1');
  const lastEventId = parseIntegerParameter('Last-Event-ID', headers['last-event-id'] || '0', 0);
  // An `EventSource` reconnects whenever a stream ends, unless it receives status 204.
  if (lastEventId >= count) return { status: 204 };
  const remainingEvents = generateItems(count - lastEventId, (index) => [
    { id: lastEventId + index + 1, data: lastEventId + index + 1 },
  ]);
  return { sse: throttleGroups(remainingEvents, intervalMs, context) };
}
