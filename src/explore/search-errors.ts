// Why a search in which no run has failed does not pass.
import { sanitizeLine } from '../model/escape.ts';
import type { Matcher } from '../model/pattern/pattern.ts';
import { formatRequestKey } from './request-keys.ts';
import type { ObservedRequest } from './plan-injector.ts';
import { formatInjections, type Injection } from './injections.ts';

const MAX_LISTED_REQUEST_COUNT = 5;

const SHARED_CLIENT_HINT =
  'The likely cause is a client or a cache that was created outside the test. Each run has a new server, so create them ' +
  'inside the test, from server.origin.';

const WILDCARD_PATH_HINT = "If a path changes between runs, replace it with *: 'PUT *#2' is the second PUT.";
const UNSTABLE_PATH_HINT =
  'Another cause is a path that changes only in some runs, such as one with a timestamp. Make it constant, or unique in every run.';

/** The undisturbed run had these requests, and none may be disturbed. */
export function formatNoRequestsMessage(
  matcher: Matcher,
  observedRequests: readonly ObservedRequest[],
): string {
  const prefix = 'explore() had nothing to disturb:';
  if (!observedRequests.some(({ isInTest }) => isInTest))
    return `${prefix} the test made no request to its server.\n${SHARED_CLIENT_HINT} Also check that the test awaits its client.`;
  return `${prefix} no request matches the option requests, which is ${sanitizeLine(matcher.label)}.\nThe test made ${formatRequestList(observedRequests)}.`;
}

/** `observedRequests` are those of the last run. */
export function formatNeverInjectedMessage(
  only: readonly Injection[] | undefined,
  observedRequests: readonly ObservedRequest[],
): string {
  if (only)
    return `No disturbance was injected: only is '${formatInjections(only)}', but the test made ${formatRequestList(observedRequests)}.\n${WILDCARD_PATH_HINT}`;
  return (
    'No disturbance was injected in any run: the requests of the first run were not repeated. ' +
    `The last run made ${formatRequestList(observedRequests)}.\n${SHARED_CLIENT_HINT}\n${UNSTABLE_PATH_HINT}`
  );
}

/** `done` runs have passed, and `planned` or more are needed for this depth. */
export function formatTooManyRunsMessage(
  counts: Readonly<Record<'depth' | 'done' | 'planned' | 'maxRuns', number>>,
): string {
  const { depth, done, planned, maxRuns } = counts;
  const requiredRuns = `${depth > 1 ? 'at least ' : ''}${done + planned}`;
  const passedNote = depth > 1 ? ` The ${done} runs up to depth ${depth - 1} passed.` : '';
  return [
    `explore() needs ${requiredRuns} runs for depth ${depth}, but maxRuns is ${maxRuns}.${passedNote}`,
    'Narrow the search, or raise maxRuns:',
    "  requests: 'POST *' disturbs only the requests that match",
    "  disturbances: ['lost-reply', 'unavailable'] tries only these",
    ...(depth > 1 ? [`  depth: ${depth - 1} puts fewer disturbances in one run`] : []),
  ].join('\n');
}

function formatRequestList(observedRequests: readonly ObservedRequest[]): string {
  const names = observedRequests.slice(0, MAX_LISTED_REQUEST_COUNT).map(({ key }) => formatRequestKey(key));
  const omittedCount = observedRequests.length - names.length;
  return names.length === 0
    ? 'no request'
    : `${names.join(', ')}${omittedCount > 0 ? ` and ${omittedCount} more` : ''}`;
}
