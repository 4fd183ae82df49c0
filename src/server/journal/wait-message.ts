// The messages for a wait that has timed out or is still pending: the requests received instead, and the nearest match.
import { formatDuration } from '../../model/duration.ts';
import { sanitizeLine } from '../../model/escape.ts';
import {
  MAX_CANDIDATE_COUNT,
  findNearestMatch,
  WHERE_MISMATCH_MESSAGE,
} from '../../model/pattern/nearest-match.ts';
import type { Matcher } from '../../model/pattern/pattern.ts';
import { redactField } from '../../model/redaction.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import type { ExchangeRecord } from './exchange-record.ts';
import type { History } from './history.ts';
import type { WaitCriteria } from './wait-queue.ts';

/** The maximum number of items in each list of a message. */
export const MAX_LISTED_LINE_COUNT = 10;

/** Returns the label of the wait's pattern, or a generic description if it has no pattern. */
export function describeWaitTarget({ matcher, method }: WaitCriteria): string {
  return matcher?.label ?? (method === 'nextRequest' ? 'a request' : 'an exchange');
}

/**
 * Returns the error message of a wait that timed out. `openRecords` are the open exchanges that could still match
 * `criteria`.
 */
export function formatTimeoutMessage(
  criteria: WaitCriteria,
  history: History<unknown>,
  openRecords: readonly ExchangeRecord[],
  diagnostics: readonly string[],
): string {
  const { unconsumedRecords, evictedCount } = history;
  const consumedCount = history.records.length - unconsumedRecords.length;
  return [
    `Timed out after ${formatDuration(criteria.timeoutMs)} waiting for ${describeWaitTarget(criteria)}. ` +
      (unconsumedRecords.length > 0
        ? 'Received instead:'
        : consumedCount > 0
          ? 'Received nothing else.'
          : 'Received nothing.'),
    ...formatList(unconsumedRecords, ({ request }) => formatRequestSummary(request, criteria.matcher)),
    ...formatNearestRequest(criteria.matcher, unconsumedRecords),
    ...(consumedCount > 0 ? [`Earlier calls consumed ${consumedCount}.`] : []),
    ...(evictedCount > 0 ? [`The journal has dropped ${evictedCount}; see the history option.`] : []),
    ...(openRecords.length > 0 ? ['Still in progress:'] : []),
    ...formatList(openRecords, ({ head }) => `${head.method} ${head.target}`),
    ...(diagnostics.length > 0 ? ['Connection errors:'] : []),
    ...formatList(diagnostics, String),
  ].join('\n');
}

/** Returns the paragraph that `verify()` reports for a pending wait. */
export function formatPendingWait(criteria: WaitCriteria, site: string, history: History<unknown>): string {
  const line = `${criteria.method}() is still waiting for ${sanitizeLine(describeWaitTarget(criteria))} (${site}). Is an await missing?`;
  return [line, ...formatNearestRequest(criteria.matcher, history.unconsumedRecords)].join('\n');
}

function formatNearestRequest(
  matcher: Matcher | undefined,
  unconsumedRecords: readonly ExchangeRecord[],
): string[] {
  if (!matcher) return [];
  const recentRecords = unconsumedRecords.slice(-MAX_CANDIDATE_COUNT).reverse();
  const nearest = findNearestMatch(recentRecords.map(({ request }) => ({ matcher, request })));
  if (!nearest) return [];
  const { method, target } = nearest.candidate.request;
  const lines = nearest.lines.length === 0 && matcher.where ? [WHERE_MISMATCH_MESSAGE] : nearest.lines;
  return [`Nearest: ${method} ${target}`, ...lines.map((line) => `  ${line}`)].map(sanitizeLine);
}

/** Returns the method and target of `request`, plus the host and headers that `matcher` compares. */
function formatRequestSummary(request: RecordedRequest, matcher: Matcher | undefined): string {
  const headerNames = matcher?.headers instanceof Map ? [...matcher.headers.keys()] : [];
  const parts = headerNames.map((name) => `${name}: ${formatHeaderValue(request, name)}`);
  if (matcher?.host !== undefined) parts.unshift(`to ${request.url.host}`);
  return [`${request.method} ${request.target}`, ...parts].join(', ');
}

function formatHeaderValue({ headers }: RecordedRequest, name: string): string {
  const value = Object.hasOwn(headers, name) ? headers[name] : undefined;
  return value === undefined ? '(none)' : redactField(`headers.${name}`, value);
}

function formatList<Item>(items: readonly Item[], formatItem: (item: Item) => string): string[] {
  const lines = items.slice(-MAX_LISTED_LINE_COUNT).map((item) => `  ${sanitizeLine(formatItem(item))}`);
  return items.length > MAX_LISTED_LINE_COUNT
    ? [`  (${items.length - MAX_LISTED_LINE_COUNT} earlier omitted)`, ...lines]
    : lines;
}
