// Describes the routes, expectations, disturbances, faults and interceptions that a test set up and did not fully use.
import type { DisturbanceSpec, RouteAnswer, RouteSpec } from '../../model/commands.ts';
import type { LookupFault, SocketFault } from '../../model/disturbance/fault.ts';
import { isInterruption } from '../../model/disturbance/steps.ts';
import { sanitizeLine } from '../../model/escape.ts';
import { findNearestMatch } from '../../model/pattern/nearest-match.ts';
import { detectPatternTypo } from '../../model/pattern/pattern-string.ts';
import type { HeadData } from '../../model/request/request.ts';
import type { CallSite } from '../../platform/caller.ts';
import type { ExchangeRecord } from '../journal/exchange-record.ts';
import { MAX_LISTED_PROBLEM_COUNT } from './problem-counter.ts';

/** A route, an expectation or a disturbance, with its expected and actual numbers of requests. */
export type PendingRoute = { readonly expectedCount: number; useCount: number } & (
  | { readonly kind: 'route' | 'expectation'; readonly route: RouteSpec }
  | { readonly kind: 'disturbance'; readonly route: DisturbanceSpec }
);

/** The fault of one `failConnections()` call, with the number of times that it was injected. */
export interface PendingFault {
  readonly fault: SocketFault | LookupFault;
  readonly times: number;
  readonly site: CallSite;
  readonly isOptional: boolean;
  injectionCount: number;
}

/** A call of `intercept()` whose Observable has never had a subscriber. */
export interface PendingInterception {
  readonly label: string;
  readonly site: CallSite;
}

/** Whether `pendingRoute` is a disturbance that was never injected, or an unused route that scripts a failure. */
export function isFailureUninjected(pendingRoute: PendingRoute): boolean {
  if (pendingRoute.kind !== 'disturbance')
    return pendingRoute.useCount === 0 && pendingRoute.route.answers.some(isFailureAnswer);
  return pendingRoute.useCount <= pendingRoute.route.answers.findIndex((disturbance) => disturbance !== null);
}

function isFailureAnswer({ source }: RouteAnswer): boolean {
  if (typeof source === 'function') return false;
  return (source.spec.status ?? 200) >= 400 || source.steps.some(isInterruption);
}

/** Describes the first `MAX_LISTED_PROBLEM_COUNT` items, and appends the count of the remaining ones. */
export function describeFirstItems<Item>(
  items: readonly Item[],
  pluralNoun: string,
  describeItem: (item: Item) => string,
): string[] {
  const omittedCount = items.length - MAX_LISTED_PROBLEM_COUNT;
  return [
    ...items.slice(0, MAX_LISTED_PROBLEM_COUNT).map(describeItem),
    ...(omittedCount > 0 ? [`The same applies to ${omittedCount} more ${pluralNoun}.`] : []),
  ];
}

/** Returns the paragraph for `pendingRoute`, including the request in `records` that most nearly matches it. */
export function describePendingRoute(pendingRoute: PendingRoute, records: readonly ExchangeRecord[]): string {
  const { kind, route, useCount } = pendingRoute;
  const headline = sanitizeLine(formatRouteHeadline(pendingRoute));
  if (useCount > 0 && kind !== 'expectation') return headline;
  const { matcher } = route;
  // Exclude requests that satisfied an expectation: they would hide the request that failed to match.
  const candidates = kind === 'expectation' ? records.filter(({ wasExpected }) => !wasExpected) : records;
  const nearest = findNearestMatch(
    candidates.map((record) => ({ matcher, request: record.request, record })),
  );
  const lines: string[] = [];
  if (nearest?.isNear) {
    const { request, record } = nearest.candidate;
    const reasons = [...nearest.lines];
    if (record.status === 413 && !request.complete) reasons.push('Its body was larger than limits.body.');
    if (reasons.length === 0) reasons.push(explainMissedRequest(pendingRoute, record));
    lines.push(`Nearest: ${request.method} ${request.target}`, ...reasons.map((line) => `  ${line}`));
  }
  const note = detectPatternTypo(matcher.sourceText)?.hint;
  if (note !== undefined && !lines.includes(`  ${note}`)) lines.push(`  ${note}`);
  return [headline, ...lines.map(sanitizeLine)].join('\n');
}

function formatRouteHeadline(pendingRoute: PendingRoute): string {
  const { useCount, expectedCount } = pendingRoute;
  const { matcher, times, answers } = pendingRoute.route;
  const site = `(${pendingRoute.route.callSite.toString()})`;
  if (pendingRoute.kind === 'disturbance') {
    const labels = pendingRoute.route.answers.map((disturbance) => disturbance?.label ?? 'null').join(', ');
    const name = `The disturbance of ${matcher.label} with ${labels} ${site}`;
    return useCount === 0
      ? `${name} was never injected.`
      : `${name} matched ${useCount} of its ${expectedCount} requests.`;
  }
  const name = `The ${pendingRoute.kind} ${matcher.label} ${site}`;
  if (pendingRoute.kind === 'expectation')
    return useCount === 0
      ? `${name} was never met.`
      : `${name} received ${useCount} of its ${expectedCount} requests.`;
  if (useCount === 0) return `${name} was never used.`;
  return times === Infinity
    ? `${name} used ${useCount} of its ${answers.length} answers.`
    : `${name} was used ${useCount} of ${times} times.`;
}

/**
 * Returns a sentence with the possible reasons why `route` did not receive `request`, although no difference from its
 * pattern was found.
 */
function explainMissedRequest(
  { kind, route }: PendingRoute,
  { request, disturbanceLabel, bodyLength }: ExchangeRecord,
): string {
  const { method, complete } = request;
  const isExpectation = kind === 'expectation';
  if (!complete && !route.isEarly)
    return `Its body was interrupted after ${bodyLength} bytes, and ${isExpectation ? 'an' : 'a'} ${kind} requires the complete body.`;
  const causes = [
    disturbanceLabel && kind !== 'disturbance'
      ? `It was disturbed by ${disturbanceLabel}, it arrived before the ${kind} was added`
      : `It arrived before the ${kind} was added`,
  ];
  if (route.matcher.where) causes.push('where did not return true');
  if (method === 'OPTIONS' && route.matcher.method === undefined)
    causes.push(kind === 'disturbance' ? 'it was a CORS preflight' : 'cors answered it');
  return `${causes.join(', ')}, or ${isExpectation ? 'an older' : 'a newer'} ${kind} matched it first.`;
}

export function describeLateRequest({ method, target }: HeadData): string {
  const name = sanitizeLine(`${method} ${target}`);
  return `The late request ${name} has not been handled yet, so its effect is untested.\n  Wait for it with nextExchange().`;
}

export function describePendingInterception({ label, site }: PendingInterception): string {
  return `${sanitizeLine(`intercept() for ${label} (${site.toString()})`)} never had a subscriber, so it held no request.`;
}

export function describePendingFault({ fault, times, site, injectionCount }: PendingFault): string {
  const name = `The fault '${fault.effect}' at '${fault.at}' of failConnections (${site.toString()})`;
  const injectionSummary =
    injectionCount === 0 ? 'was never injected' : `was injected ${injectionCount} of ${times} times`;
  const affectedConnections =
    fault.at === 'lookup' ? 'new connections to a captured name' : 'new connections';
  return `${name} ${injectionSummary}.\n  It applies to ${affectedConnections} only. dropConnections() closes a client's existing connections.`;
}
