// The requests of a run, a line for each: when it came, and what became of it.
import { type DisturbanceName, LATE_DELAY_MS } from '../model/disturbance/named.ts';
import { sanitizeLine } from '../model/escape.ts';
import { toPrintableText } from './request-keys.ts';
import type { ObservedRequest } from './plan-injector.ts';

/** A story with more requests shows only those near a disturbance, and the last few. */
const MAX_FULL_TRACE_REQUEST_COUNT = 12;
const CONTEXT_REQUEST_COUNTS = { before: 2, after: 4, last: 3 };

/** A longer request does not push the other lines' columns along. */
const MAX_REQUEST_COLUMN_LENGTH = 72;

/** What each disturbance has done. `status` is that of the response, if one went out. */
const EFFECT_FORMATTERS: Readonly<Record<DisturbanceName, (status: number | undefined) => string>> = {
  'lost-request': () => 'lost before it was handled',
  unavailable: () => '503, and not handled',
  'rate-limited': () => '429 with Retry-After: 1, and not handled',
  'late-request': (status) =>
    `${status ? `${status}, but ` : ''}delayed for ${LATE_DELAY_MS / 1000} s before it was handled`,
  'lost-reply': () => 'handled, but the reply was lost',
  'bad-gateway': () => 'handled, but the client received a 502',
  'no-reply': () => 'handled, but no reply was sent',
  'cut-reply': (status) => `${status ?? 'handled'}, but the reply was cut off`,
  'stalled-reply': (status) => `${status ?? 'handled'}, but the reply stalled halfway`,
  'late-reply': (status) => `${status ?? 'handled'}, but the reply was delayed for ${LATE_DELAY_MS / 1000} s`,
};

/** Times count from the first request. */
export function formatTrace(observedRequests: readonly ObservedRequest[]): string {
  const startTime = observedRequests[0]?.record.head.receivedAt;
  if (startTime === undefined) return '  The client sent no request.';
  const selected = selectTraceRequests(observedRequests);
  const hasMultipleHosts = new Set(selected.map(([, { record }]) => record.request.url.host)).size > 1;
  const rows = selected.map(([index, observed]) => ({
    index,
    time: formatElapsedTime(observed.record.head.receivedAt - startTime),
    request: formatTraceRequest(observed, hasMultipleHosts),
    outcome: formatRequestOutcome(observed),
  }));
  const timeWidth = Math.max(...rows.map(({ time }) => time.length));
  const requestWidth = Math.min(
    Math.max(...rows.map(({ request }) => request.length)),
    MAX_REQUEST_COLUMN_LENGTH,
  );
  return rows
    .flatMap(({ index, time, request, outcome }, rowIndex) => {
      const omittedCount = index - (rows[rowIndex - 1]?.index ?? -1) - 1;
      const line = `  ${time.padEnd(timeWidth)}  ${request.padEnd(requestWidth)}   ${outcome}`;
      return omittedCount > 0
        ? [`  (${omittedCount} more ${omittedCount > 1 ? 'requests' : 'request'})`, line]
        : [line];
    })
    .join('\n');
}

function selectTraceRequests(observedRequests: readonly ObservedRequest[]): [number, ObservedRequest][] {
  const entries = [...observedRequests.entries()];
  if (entries.length <= MAX_FULL_TRACE_REQUEST_COUNT) return entries;
  const injectedIndexes = entries.filter(([, { injection }]) => injection).map(([index]) => index);
  const isNearInjection = (index: number): boolean =>
    injectedIndexes.some(
      (injectedIndex) =>
        index >= injectedIndex - CONTEXT_REQUEST_COUNTS.before &&
        index <= injectedIndex + CONTEXT_REQUEST_COUNTS.after,
    );
  return entries.filter(
    ([index]) => index >= entries.length - CONTEXT_REQUEST_COUNTS.last || isNearInjection(index),
  );
}

function formatTraceRequest(
  { key, record: { request } }: ObservedRequest,
  shouldIncludeHost: boolean,
): string {
  const query = /\?.*/s.exec(request.target)?.[0] ?? '';
  return `${key.method} ${toPrintableText((shouldIncludeHost ? request.url.host : '') + request.path + query)}`;
}

function formatRequestOutcome({ record, injection, wasLeftOpen }: ObservedRequest): string {
  const { status, outcome, durationMs, disturbanceLabel } = record;
  const marker =
    disturbanceLabel === undefined
      ? ''
      : `   <- ${injection ? injection.name : `${sanitizeLine(disturbanceLabel)}, by the test`}`;
  const statusText = String(status ?? 'no reply');
  // The reply that tells of a handler's error goes out undisturbed.
  if (outcome === 'error') return `${statusText}, because of an error in the server${marker}`;
  const effect = injection ? EFFECT_FORMATTERS[injection.name](status) : statusText;
  if (wasLeftOpen) return `${effect}; still open at the end${marker}`;
  if (outcome === 'aborted') {
    const closeTiming =
      injection?.name === 'late-request'
        ? 'had already disconnected'
        : `disconnected after ${formatElapsedTime(durationMs)}`;
    return `${effect}; the client ${closeTiming}${marker}`;
  }
  const isBroken = outcome !== 'completed' && (outcome !== 'fault' || !injection);
  return `${effect}${isBroken ? '; the connection was cut' : ''}${marker}`;
}

function formatElapsedTime(durationMs: number): string {
  return durationMs < 999.5 ? `${Math.round(durationMs)} ms` : `${(durationMs / 1000).toFixed(1)} s`;
}
