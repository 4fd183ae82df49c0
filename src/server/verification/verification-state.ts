// The data that `verify()` checks: the test's unused setup and the unexpected requests since the last `reset()`.
import { isPreflight } from '../../engine/cors.ts';
import type { LookupFault } from '../../model/disturbance/fault.ts';
import { sanitizeLine } from '../../model/escape.ts';
import type { UnmatchedKind } from '../../model/event.ts';
import { MAX_CANDIDATE_COUNT } from '../../model/pattern/nearest-match.ts';
import type { HeadData } from '../../model/request/request.ts';
import type { ExchangeRecord } from '../journal/exchange-record.ts';
import type { History } from '../journal/history.ts';
import type { ProblemFilter, ProblemKind } from './policy.ts';
import { ProblemCounter } from './problem-counter.ts';
import {
  describePendingFault,
  describePendingInterception,
  describeLateRequest,
  describePendingRoute,
  type PendingFault,
  type PendingRoute,
  describeFirstItems,
  isFailureUninjected,
  type PendingInterception,
} from './unused-setup.ts';

/** The verification state of one epoch. Evicting records from the journal does not affect it. */
export class VerificationState {
  /** Whether `expect()` has been called. */
  hasExpectations = false;
  /** The routes, expectations and disturbances that have matched fewer than `expectedCount` requests. */
  readonly #pendingRoutes = new Map<number, PendingRoute>();
  /** The `failConnections()` faults that have injections left, in call order. */
  readonly #pendingFaults: PendingFault[] = [];
  readonly #unmatchedCounters: Record<UnmatchedKind, ProblemCounter> = {
    excess: new ProblemCounter(
      formatExcessHeadline,
      (count) => `${count} more requests exceeded the expected count.`,
    ),
    variant: new ProblemCounter(formatUnmatchedHeadline, formatUnmatchedOverflow),
    stray: new ProblemCounter(formatUnmatchedHeadline, formatUnmatchedOverflow),
    'fixed-route': new ProblemCounter(
      (requestLabel, count) =>
        `No route matches ${requestLabel}${formatCountSuffix(count)}, so a fixed route answered it.`,
      (count) => `A fixed route answered ${count} more requests.`,
    ),
  };
  readonly #malformedCounter = new ProblemCounter(
    (requestLabel, count) => `The server could not read ${requestLabel}${formatCountSuffix(count)}.`,
    (count) => `The server could not read ${count} more requests.`,
  );
  /** The requests that a `'late-request'` disturbance is still delaying, by request id. */
  readonly #lateRequests = new Map<number, HeadData>();
  readonly #unsubscribedInterceptions = new Set<PendingInterception>();
  /** Whether a request has received the default 404 or a fixed route's response. */
  #hasUnroutedRequest = false;

  /** Whether a route is unused, or a scripted failure has not been injected. */
  get hasUnusedSetup(): boolean {
    return (
      this.#pendingFaults.some((pendingFault) =>
        classifyFault(pendingFault).includes('uninjected-failure'),
      ) ||
      this.#pendingRoutes
        .values()
        .some((pendingRoute) => pendingRoute.useCount === 0 || isFailureUninjected(pendingRoute))
    );
  }

  addRoute(pendingRoute: PendingRoute): void {
    this.hasExpectations ||= pendingRoute.kind === 'expectation';
    if (pendingRoute.expectedCount > 0) this.#pendingRoutes.set(pendingRoute.route.id, pendingRoute);
  }

  removeRoute(id: number): void {
    this.#pendingRoutes.delete(id);
  }

  recordRouteUse(id: number, record: ExchangeRecord): void {
    const pendingRoute = this.#pendingRoutes.get(id);
    if (!pendingRoute) return;
    record.wasExpected ||= pendingRoute.kind === 'expectation';
    if (++pendingRoute.useCount >= pendingRoute.expectedCount) this.#pendingRoutes.delete(id);
  }

  addFault(pendingFault: PendingFault): void {
    this.#pendingFaults.push(pendingFault);
  }

  /**
   * Counts an injection of the oldest fault that is not at `'lookup'`. The engine injects only those, in call order.
   */
  recordSocketFault(): void {
    this.#recordInjection(this.#pendingFaults.findIndex(({ fault }) => fault.at !== 'lookup'));
  }

  /** Returns the next fault if it has `at: 'lookup'`, and counts it as injected. */
  takeLookupFault(): LookupFault | undefined {
    const fault = this.#pendingFaults[0]?.fault;
    if (fault?.at !== 'lookup') return undefined;
    this.#recordInjection(0);
    return fault;
  }

  updateLateRequest(head: HeadData, isWaiting: boolean): void {
    if (isWaiting) this.#lateRequests.set(head.id, head);
    else this.#lateRequests.delete(head.id);
  }

  addUnmatched(record: ExchangeRecord, reasons: readonly string[], unmatchedKind: UnmatchedKind): void {
    const { method, target } = record.head;
    record.isUnmatched = unmatchedKind !== 'fixed-route';
    if (unmatchedKind === 'stray' || unmatchedKind === 'fixed-route')
      this.#hasUnroutedRequest ||= !isAutomaticBrowserRequest(record);
    this.#unmatchedCounters[unmatchedKind].add(sanitizeLine(`${method} ${target}`), reasons);
  }

  /** `requestLine` is undefined if the request's first line is unknown. */
  addMalformedRequest(requestLine: string | undefined, reason: string): void {
    this.#malformedCounter.add(requestLine === undefined ? 'a request' : `"${sanitizeLine(requestLine)}"`, [
      sanitizeLine(reason),
    ]);
  }

  /** Tracks `interception` as unsubscribed, and returns the function to call when it gets a subscriber. */
  addInterception(interception: PendingInterception): () => void {
    const interceptions = this.#unsubscribedInterceptions.add(interception);
    return () => void interceptions.delete(interception);
  }

  /**
   * Returns a paragraph for each problem that `isReported` selects. `requests` is searched for the nearest match of an
   * unused route.
   */
  describeProblems(isReported: ProblemFilter, requests: History<unknown>): string[] {
    const { excess, variant, stray, 'fixed-route': fixed } = this.#unmatchedCounters;
    const routes = this.#pendingRoutes
      .values()
      .filter((pendingRoute) => this.#classifyRoute(pendingRoute).some(isReported))
      .toArray();
    const isMistyped =
      isReported('mistyped-path') && routes.some((pendingRoute) => this.#isMistyped(pendingRoute));
    const shouldListUnmatched = isMistyped || isReported('unmatched-request');
    // Exclude the unmatched requests that are listed separately: their paragraphs already name the nearest route.
    const candidates = (routes.length === 0 ? [] : requests.records.slice(-MAX_CANDIDATE_COUNT)).filter(
      ({ isUnmatched }) => !(isUnmatched && shouldListUnmatched),
    );
    const lateRequests = isReported('pending-late-request') ? [...this.#lateRequests.values()] : [];
    const interceptions = isReported('unsubscribed-intercept') ? [...this.#unsubscribedInterceptions] : [];
    const faults = this.#pendingFaults.filter((pendingFault) => classifyFault(pendingFault).some(isReported));
    return [
      ...(isReported('extra-request') ? [...excess.formatParagraphs(), ...variant.formatParagraphs()] : []),
      ...(shouldListUnmatched ? stray.formatParagraphs() : []),
      // Requests that a fixed route answered are not failures. They are listed only as the evidence for a
      // `'mistyped-path'` problem.
      ...(isMistyped && !isReported('remaining-uses') ? fixed.formatParagraphs() : []),
      ...(isReported('malformed-request') ? this.#malformedCounter.formatParagraphs() : []),
      ...describeFirstItems(lateRequests, 'late requests', describeLateRequest),
      ...describeFirstItems(routes, 'routes', (pendingRoute) =>
        describePendingRoute(pendingRoute, candidates),
      ),
      ...describeFirstItems(interceptions, 'interceptions', describePendingInterception),
      ...describeFirstItems(faults, 'faults', describePendingFault),
    ];
  }

  /** Whether `optional: true` would resolve a problem that `isReported` selects. */
  hasOptionalProblem(isReported: ProblemFilter): boolean {
    return (
      this.#pendingFaults.some((pendingFault) => classifyFault(pendingFault).some(isReported)) ||
      this.#pendingRoutes
        .values()
        .some(
          (pendingRoute) =>
            pendingRoute.kind !== 'expectation' && this.#classifyRoute(pendingRoute).some(isReported),
        )
    );
  }

  #classifyRoute(pendingRoute: PendingRoute): ProblemKind[] {
    if (pendingRoute.kind === 'expectation') return ['unmet-expectation'];
    const kinds: ProblemKind[] = ['remaining-uses'];
    if (isFailureUninjected(pendingRoute)) kinds.push('uninjected-failure');
    if (this.#isMistyped(pendingRoute)) kinds.push('mistyped-path');
    return kinds;
  }

  #isMistyped({ kind, useCount }: PendingRoute): boolean {
    return kind === 'route' && useCount === 0 && this.#hasUnroutedRequest;
  }

  #recordInjection(index: number): void {
    const pendingFault = this.#pendingFaults[index];
    if (pendingFault && ++pendingFault.injectionCount === pendingFault.times)
      this.#pendingFaults.splice(index, 1);
  }
}

/**
 * Whether this is a favicon request or a CORS preflight. A browser sends those automatically, so they do not indicate a
 * mistyped path in the client under test.
 */
function isAutomaticBrowserRequest({ request }: ExchangeRecord): boolean {
  return request.path === '/favicon.ico' || isPreflight(request);
}

function classifyFault({ times, injectionCount, isOptional }: PendingFault): ProblemKind[] {
  if (isOptional) return [];
  if (injectionCount === 0) return ['uninjected-failure'];
  return times === Infinity ? [] : ['remaining-uses'];
}

function formatCountSuffix(count: number): string {
  return count > 1 ? ` (${count} requests)` : '';
}

function formatExcessHeadline(requestLabel: string, count: number): string {
  const repeatText = count === 2 ? 'once' : `${count - 1} times`;
  return `${requestLabel} was received once more than expected${count > 1 ? `, and then ${repeatText} more` : ''}.`;
}

function formatUnmatchedHeadline(requestLabel: string, count: number): string {
  return `No route matches ${requestLabel}${formatCountSuffix(count)}.`;
}

function formatUnmatchedOverflow(count: number): string {
  return `No route matches ${count} more requests.`;
}
