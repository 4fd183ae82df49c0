// Requests that wait for the test: those held by `intercept()`, and those that match an interception whose removal is
// pending.
//
// With `forked`, requests arrive while the test's thread is in the middle of a tick, in which it may unsubscribe from
// `intercept()` and subscribe again. So an interception without a subscriber is removed only after that tick.
import type { PathParams } from '../model/pattern/path.ts';
import type { CheckedReply } from '../model/reply/response-spec.ts';
import { scheduleAt, now } from '../platform/clock.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { awaitCallback, type Coroutine } from './coroutine.ts';

/**
 * The longest that a removal stays pending. Without a limit, a request could wait forever for the end of a tick that is
 * itself waiting for the response, as with a synchronous client.
 */
const REMOVAL_TIMEOUT_MS = 250;

/** The engine's side of `intercept()`. */
export class Interceptions {
  /** The resume callback of each held request, by request ID. An undefined `reply` makes routing continue. */
  readonly #heldRequests = new Map<number, (reply: CheckedReply | undefined) => void>();
  /** The function that cancels the timeout of each pending removal, by route ID. */
  readonly #pendingRemovals = new Map<number, () => void>();
  readonly #routeChangeWaiters: (() => void)[] = [];

  /**
   * Suspends until the test responds to the request. Returns the test's reply, or undefined if routing must continue.
   */
  holdRequest(
    exchange: OpenExchange,
    routeId: number,
    params: PathParams,
  ): Coroutine<CheckedReply | undefined> {
    const { id } = exchange.head;
    return awaitCallback((resume) => {
      this.#heldRequests.set(id, (reply) => {
        this.#heldRequests.delete(id);
        exchange.endWait();
        resume(reply);
      });
      exchange.beginWait();
      exchange.onReplyFinished(() => this.#heldRequests.delete(id));
      exchange.server.eventSink.emit({ type: 'hold', id, routeId, params });
    });
  }

  resumeRequest(requestId: number, reply: CheckedReply | undefined): void {
    this.#heldRequests.get(requestId)?.(reply);
  }

  isPendingRemoval(routeId: number): boolean {
    return this.#pendingRemovals.size > 0 && this.#pendingRemovals.has(routeId);
  }

  /** Calls `onTimeout` unless the route is removed within `REMOVAL_TIMEOUT_MS`. */
  markPendingRemoval(routeId: number, onTimeout: () => void): void {
    this.#pendingRemovals.set(routeId, scheduleAt(now() + REMOVAL_TIMEOUT_MS, onTimeout));
  }

  completeRemoval(routeId: number): void {
    this.#pendingRemovals.get(routeId)?.();
    if (this.#pendingRemovals.delete(routeId)) this.notifyRouteChange();
  }

  /** Suspends until a route is added or a pending removal completes. */
  awaitRouteChange(): Coroutine<void> {
    return awaitCallback((resume) => void this.#routeChangeWaiters.push(resume));
  }

  notifyRouteChange(): void {
    for (const resume of this.#routeChangeWaiters.splice(0)) resume();
  }
}
