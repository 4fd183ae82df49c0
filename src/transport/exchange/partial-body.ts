// Selects the body prefix to send before a step with `bytes: 'part'`, for an event stream or a body of unknown length.
// Any other body is split at half its length, in reply-steps.ts.
import { isInterruption, type DisturbanceSteps } from '../../model/disturbance/steps.ts';
import { findHeader } from '../../model/headers.ts';
import type { Payload, ResponseSpec } from '../../model/reply/response-spec.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import type { ChunkSource } from './chunk-source.ts';

/**
 * String chunks are verbatim HTTP/1 chunk framing. They do not occur in a body that has a step with `bytes: 'part'`.
 */
type BodySource = ChunkSource<Buffer | string>;

/** The blank line that ends a server-sent event: two line endings, each CRLF, CR or LF. */
const EVENT_TERMINATOR = /(?:\r\n|\r(?!\n)|\n){2}/;
const MAX_TERMINATOR_LENGTH = 4;

/** The maximum to buffer in search of the first event's end. If the end is not found, none of the event is sent. */
const MAX_EVENT_BYTES = 1024 * 1024;

/** Whether `steps` truncate the response, and its body is an event stream whose event boundaries can be detected. */
export function isCutBetweenEvents(
  steps: DisturbanceSteps,
  { content, encoding, headers, contentType }: ResponseSpec<Payload>,
): boolean {
  if (content.kind === 'raw' || !steps.some((step) => isInterruption(step) && step.bytes === 'part'))
    return false;
  if (findHeader(headers, 'content-encoding')?.values.length) return false;
  if (content.kind === 'bytes' && encoding.length > 0) return false;
  return /^text\/event-stream\b/i.test(findHeader(headers, 'content-type')?.values[0] ?? contentType ?? '');
}

/**
 * Returns a source of only the first server-sent event of `source`. If that is also the last event, the result is
 * empty, so that the body is still incomplete.
 */
export function takeFirstEvent(source: BodySource): BodySource {
  return createSingleChunkSource(source, () => readFirstEvent(source));
}

/**
 * Returns a source of a `fraction` of the first non-empty chunk of `source`, rounded down. It reads no further, because
 * a second chunk may never arrive.
 */
export function takeFirstChunk(source: BodySource, fraction: number): BodySource {
  return createSingleChunkSource(source, async () => {
    const chunk = await readNonEmptyChunk(source);
    return chunk?.subarray(0, Math.floor(chunk.length * fraction));
  });
}

function createSingleChunkSource(
  source: BodySource,
  readChunk: () => Promise<Buffer | undefined>,
): BodySource {
  const pendingReads = [readChunk];
  return { next: () => pendingReads.pop()?.(), cancel: () => source.cancel() };
}

async function readNonEmptyChunk(source: BodySource): Promise<Buffer | undefined> {
  for (let chunk = await source.next(); chunk !== undefined; chunk = await source.next()) {
    if (typeof chunk !== 'string' && chunk.length > 0) return chunk;
    // An endless run of empty chunks must not block the event loop.
    await waitForIoPoll();
  }
  return undefined;
}

async function readFirstEvent(source: BodySource): Promise<Buffer | undefined> {
  const chunks: Buffer[] = [];
  let byteCount = 0;
  let searchText = '';
  while (byteCount <= MAX_EVENT_BYTES) {
    const chunk = await readNonEmptyChunk(source);
    if (!chunk) break;
    chunks.push(chunk);
    byteCount += chunk.length;
    searchText = searchText.slice(-MAX_TERMINATOR_LENGTH) + chunk.toString('latin1');
    const match = EVENT_TERMINATOR.exec(searchText);
    if (!match) continue;
    const remainder = searchText.slice(match.index + match[0].length);
    const isLastEvent = !/[^\r\n]/.test(remainder) && (await hasEnded(source));
    return isLastEvent ? undefined : Buffer.concat(chunks, byteCount - remainder.length);
  }
  return undefined;
}

/** Resolves with whether `source` ends immediately, with no more data. Discards the next chunk, if there is one. */
function hasEnded(source: BodySource): Promise<boolean> {
  return Promise.race([readNonEmptyChunk(source).then((chunk) => !chunk), waitForIoPoll().then(() => false)]);
}
