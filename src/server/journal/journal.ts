// The requests and exchanges since the last `reset()`, and the pending calls of `nextRequest()` and `nextExchange()`.
import type { Exchange } from '../../model/event.ts';
import type { PathParams } from '../../model/pattern/pattern.ts';
import { NO_PARAMS } from '../../model/request/recorded-request.ts';
import type { ReceivedRequest } from '../../model/request/request.ts';
import { VerificationState } from '../verification/verification-state.ts';
import { BodyBudget } from './body-budget.ts';
import type { ExchangeRecord } from './exchange-record.ts';
import { History } from './history.ts';
import { createOverflowError, type HistoryLimits } from './history-limits.ts';
import { RouteRequests } from './route-requests.ts';
import { Timeline } from './timeline.ts';
import { describeFirstItems } from '../verification/unused-setup.ts';
import {
  describeWaitTarget,
  formatTimeoutMessage,
  MAX_LISTED_LINE_COUNT,
  formatPendingWait,
} from './wait-message.ts';
import { type PendingWait, WaitQueue, type WaitCriteria } from './wait-queue.ts';

/** The journal of one epoch: the period from the server's start or a `reset()` to the next `reset()`. */
export class Journal {
  readonly requests: History<ReceivedRequest>;
  readonly exchanges: History<Exchange>;
  readonly verificationState = new VerificationState();
  readonly timeline: Timeline;
  requestCount = 0;
  readonly #limits: HistoryLimits;
  readonly #bodyBudget = new BodyBudget((record) => this.#dropBody(record));
  readonly #routeRequests = new RouteRequests(() => [
    ...this.requests.records,
    ...this.#getOpenRecords().filter(({ body }) => !body),
  ]);
  readonly #flushEvents: () => void;
  readonly #getOpenRecords: () => ExchangeRecord[];
  readonly #requestWaits = new WaitQueue<ReceivedRequest>();
  readonly #exchangeWaits = new WaitQueue<Exchange>();
  /** The requests that an `early` wait has consumed and whose bodies have not arrived yet. */
  readonly #earlyConsumedRecords = new Set<ExchangeRecord>();
  readonly #diagnostics: string[] = [];
  /** Set by `end()`: the reason, and the waits that were pending at that time. */
  #endState:
    { readonly reason: string; readonly cause: unknown; readonly pendingWaits: PendingWait[] } | undefined;

  /** `getOpenRecords` returns the exchanges of this epoch that have started and not ended. */
  constructor(limits: HistoryLimits, flushEvents: () => void, getOpenRecords: () => ExchangeRecord[]) {
    this.requests = new History(
      'requests',
      limits,
      (record) => record.request,
      (record) => {
        for (const routeId of record.routeIds) this.#routeRequests.evictRecord(routeId, record);
      },
    );
    this.exchanges = new History(
      'exchanges',
      limits,
      (record) => record.exchange,
      (record) => this.#bodyBudget.releaseBody(record),
    );
    this.timeline = new Timeline(limits);
    this.#limits = limits;
    this.#flushEvents = flushEvents;
    this.#getOpenRecords = getOpenRecords;
  }

  /** Whether a call of `nextRequest()` or `nextExchange()` with a finite `timeout` is pending. */
  get hasWaitWithTimeout(): boolean {
    return this.#requestWaits.hasFiniteTimeout || this.#exchangeWaits.hasFiniteTimeout;
  }

  addHead(record: ExchangeRecord): void {
    this.timeline.addHead(record);
    if (this.#resolveRequestWait(record, true)) this.#earlyConsumedRecords.add(record);
  }

  addRequest(record: ExchangeRecord): void {
    const wasConsumedEarly = this.#earlyConsumedRecords.size > 0 && this.#earlyConsumedRecords.delete(record);
    record.requestIndex = this.requestCount++;
    this.#routeRequests.invalidateRecord(record);
    this.requests.add(record, wasConsumedEarly || this.#resolveRequestWait(record, false));
  }

  addExchange(record: ExchangeRecord): void {
    this.timeline.addExchangeEnd(record);
    const waits = this.#exchangeWaits;
    const isConsumed =
      !waits.isEmpty &&
      waits.resolveOldestMatch(record.request, false, (params) => getExchangeWithParams(record, params));
    this.exchanges.add(record, isConsumed);
    if (record.requestIndex !== undefined) this.requests.updateSize(record.requestIndex);
    if (this.#limits.overflow === 'drop') return;
    this.#bodyBudget.add(record);
    this.#bodyBudget.trimToSize(
      this.#limits.bytes - Math.max(this.requests.byteCount, this.exchanges.byteCount),
    );
  }

  /** Records that the route or disturbance `routeId` matched the request. */
  addMatch(routeId: number, record: ExchangeRecord): void {
    const isEvicted = (record.requestIndex ?? Infinity) < this.requests.evictedCount;
    if (isEvicted) this.#routeRequests.evictRecord(routeId, record);
    else this.#routeRequests.add(routeId, record);
  }

  /**
   * Returns the requests that route `routeId` matched. If `isEarly`, the list includes requests whose bodies have not
   * arrived.
   */
  getRouteRequests(routeId: number, isEarly: boolean): readonly ReceivedRequest[] {
    const evictedCount = this.#routeRequests.getEvictedCount(routeId);
    if (evictedCount > 0 && this.#limits.overflow === 'throw') {
      const subject = `route.requests is incomplete: the journal dropped the oldest ${evictedCount} of this route's requests`;
      throw createOverflowError(subject, this.#limits);
    }
    // Return a copy, because a test may sort the array in place.
    return [...this.#routeRequests.getRequests(routeId, isEarly)];
  }

  /** Records a connection error or fault, which the timeout message of a wait lists as a possible cause. */
  addDiagnostic(message: string): void {
    if (this.#diagnostics.push(message) > MAX_LISTED_LINE_COUNT) this.#diagnostics.shift();
  }

  waitForRequest(criteria: WaitCriteria): Promise<ReceivedRequest> {
    const match = this.requests.findOldestMatch(criteria);
    if (match && !('record' in match)) return Promise.reject(match);
    for (const record of criteria.isEarly ? this.#getOpenRecords() : []) {
      if (match && match.record.head.id < record.head.id) break;
      if (record.body || this.#earlyConsumedRecords.has(record)) continue;
      const { request } = record;
      const params = criteria.matchRequest(request);
      if (!params) continue;
      this.#earlyConsumedRecords.add(record);
      return Promise.resolve(request.withParams(params));
    }
    if (!match) return this.#addWait(this.#requestWaits, criteria);
    this.requests.markConsumed(match.record);
    return Promise.resolve(match.record.request.withParams(match.params));
  }

  waitForExchange(criteria: WaitCriteria): Promise<Exchange> {
    const match = this.exchanges.findOldestMatch(criteria);
    if (!match) return this.#addWait(this.#exchangeWaits, criteria);
    if (!('record' in match)) return Promise.reject(match);
    this.exchanges.markConsumed(match.record);
    return Promise.resolve(getExchangeWithParams(match.record, match.params));
  }

  /** Returns one line for each of the last `maxLineCount` events. */
  formatTimeline(maxLineCount = Infinity): string[] {
    const records = new Set([...this.requests.records, ...this.exchanges.records, ...this.#getOpenRecords()]);
    return this.timeline.formatLines(records, this.requests.evictedCount > 0, maxLineCount);
  }

  /** Returns a paragraph for each pending wait, including those that `end()` rejected. */
  describePendingWaits(): string[] {
    return describeFirstItems(this.#endState?.pendingWaits ?? this.#listPendingWaits(), 'waits', (wait) =>
      formatPendingWait(wait, wait.site.toString(), this.#selectHistory(wait)),
    );
  }

  /** Rejects the pending waits, and any later wait that matches no existing record. Only the first `reason` is kept. */
  end(reason: string, cause?: unknown): void {
    this.#endState ??= { reason, cause, pendingWaits: this.#listPendingWaits() };
    this.#requestWaits.rejectAll((criteria) => this.#createEndedError(criteria));
    this.#exchangeWaits.rejectAll((criteria) => this.#createEndedError(criteria));
  }

  #dropBody(record: ExchangeRecord): void {
    record.dropBody(this.#limits);
    for (const list of [this.requests, this.exchanges, this.#routeRequests]) list.invalidateRecord(record);
  }

  #resolveRequestWait(record: ExchangeRecord, isHeadOnly: boolean): boolean {
    if (this.#requestWaits.isEmpty) return false;
    const { request } = record;
    return this.#requestWaits.resolveOldestMatch(request, isHeadOnly, (params) => request.withParams(params));
  }

  #addWait<Item>(waits: WaitQueue<Item>, criteria: WaitCriteria): Promise<Item> {
    if (this.#endState) return Promise.reject(this.#createEndedError(criteria));
    return waits.add(criteria, () => {
      this.#flushEvents();
      const openRecords = this.#getOpenRecords().filter(
        ({ body }) => !body || criteria.method === 'nextExchange',
      );
      return formatTimeoutMessage(criteria, this.#selectHistory(criteria), openRecords, this.#diagnostics);
    });
  }

  #listPendingWaits(): PendingWait[] {
    return [...this.#requestWaits.pendingWaits, ...this.#exchangeWaits.pendingWaits];
  }

  #selectHistory({ method }: WaitCriteria): History<unknown> {
    return method === 'nextRequest' ? this.requests : this.exchanges;
  }

  #createEndedError(criteria: WaitCriteria): Error {
    const { reason, cause } = this.#endState ?? {};
    return new Error(
      `Waited for ${describeWaitTarget(criteria)}, but ${reason}`,
      cause === undefined ? {} : { cause },
    );
  }
}

function getExchangeWithParams({ exchange, request }: ExchangeRecord, params: PathParams): Exchange {
  return params === NO_PARAMS
    ? exchange
    : Object.freeze({ ...exchange, request: request.withParams(params) });
}
