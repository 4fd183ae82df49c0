// The pending calls of `nextRequest()` or `nextExchange()`, and their timeouts.
import { type PathParams, getLiteralPrefix, getPathSegments } from '../../model/pattern/path.ts';
import type { Matcher } from '../../model/pattern/pattern.ts';
import { PrefixTree } from '../../model/pattern/prefix-tree.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { CallSite, setErrorMessage } from '../../platform/caller.ts';
import { scheduleAt, keepProcessAlive, now } from '../../platform/clock.ts';

/** The validated arguments of a wait. If `matcher` is undefined, every request matches, including CONNECT. */
export interface WaitCriteria {
  readonly method: 'nextRequest' | 'nextExchange';
  /** The public method that the test called, used to find the call site. */
  readonly callee: () => unknown;
  readonly matcher: Matcher | undefined;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly isEarly: boolean;
  /** Returns the captured `params` if `request` matches. Never throws. */
  readonly matchRequest: (request: RecordedRequest) => PathParams | undefined;
}

/** A wait that is not yet resolved or rejected, with its call site. */
export interface PendingWait extends WaitCriteria {
  readonly site: CallSite;
}

interface QueuedWait<Item> extends PendingWait {
  readonly sequenceNumber: number;
  resolve(item: Item): void;
  /** `shouldMarkHandled` prevents an unhandled rejection if the promise is no longer awaited. */
  reject(error: Error, shouldMarkHandled: boolean): void;
}

/** The pending waits for one type of item, which are resolved in call order. */
export class WaitQueue<Item> {
  readonly #waits = new Set<QueuedWait<Item>>();
  readonly #waitsByPath = new PrefixTree<QueuedWait<Item>[]>();
  /** A second index with only the `early` waits, which are the only ones matched against a request head. */
  readonly #earlyWaitsByPath = new PrefixTree<QueuedWait<Item>[]>();
  #lastSequenceNumber = 0;
  #releaseKeepAlive: (() => void) | undefined;

  /**
   * Adds a wait, and returns its promise. At the timeout, the promise rejects with the message that `onTimeout`
   * returns, unless `onTimeout` itself causes the wait to resolve.
   */
  add(criteria: WaitCriteria, onTimeout: () => string): Promise<Item> {
    const { matcher, signal, timeoutMs } = criteria;
    const prefix = getLiteralPrefix(matcher?.path);
    const trees = criteria.isEarly ? [this.#waitsByPath, this.#earlyWaitsByPath] : [this.#waitsByPath];
    // Create the error here, so that its stack trace includes the test's call.
    const timeoutError = new Error();
    const promise = new Promise<Item>((resolve, reject) => {
      const removeWait = (): void => {
        if (!this.#waits.delete(wait)) return;
        cancelTimer();
        signal?.removeEventListener('abort', onAbort);
        for (const tree of trees) {
          const bucket = tree.getOrCreate(prefix, () => []);
          bucket.splice(bucket.indexOf(wait), 1);
          if (bucket.length === 0) tree.remove(prefix);
        }
        if (this.#waits.size === 0) this.#releaseKeepAlive?.();
      };
      const wait: QueuedWait<Item> = {
        ...criteria,
        site: new CallSite(criteria.callee),
        sequenceNumber: ++this.#lastSequenceNumber,
        resolve(item) {
          removeWait();
          resolve(item);
        },
        reject(error, shouldMarkHandled) {
          removeWait();
          if (shouldMarkHandled) promise.catch(() => undefined);
          reject(error);
        },
      };
      const onAbort = (): void => wait.reject(signal?.reason as Error, false);
      const cancelTimer = scheduleAt(now() + timeoutMs, () =>
        wait.reject(setErrorMessage(timeoutError, onTimeout()), false),
      );
      for (const tree of trees) tree.getOrCreate(prefix, () => []).push(wait);
      // Keep the process alive while any wait is pending, because neither the wait's timer nor an offline server does.
      if (this.#waits.add(wait).size === 1) this.#releaseKeepAlive = keepProcessAlive();
      signal?.addEventListener('abort', onAbort);
    });
    return promise;
  }

  get pendingWaits(): PendingWait[] {
    return [...this.#waits];
  }

  get hasFiniteTimeout(): boolean {
    return this.#waits.values().some(({ timeoutMs }) => timeoutMs < Infinity);
  }

  get isEmpty(): boolean {
    return this.#waits.size === 0;
  }

  /**
   * Finds the oldest wait that matches `request`, and resolves it with the result of `createItem`. Returns whether a
   * wait matched.
   */
  resolveOldestMatch(
    request: RecordedRequest,
    isHeadOnly: boolean,
    createItem: (params: PathParams) => Item,
  ): boolean {
    let oldestMatch: { wait: QueuedWait<Item>; params: PathParams } | undefined;
    for (const bucket of (isHeadOnly ? this.#earlyWaitsByPath : this.#waitsByPath).collectAlongPath(
      getPathSegments(request.path),
    )) {
      for (const wait of bucket) {
        if (oldestMatch && wait.sequenceNumber > oldestMatch.wait.sequenceNumber) break;
        const params = wait.matchRequest(request);
        if (params) oldestMatch = { wait, params };
      }
    }
    oldestMatch?.wait.resolve(createItem(oldestMatch.params));
    return oldestMatch !== undefined;
  }

  rejectAll(createError: (criteria: WaitCriteria) => Error): void {
    for (const wait of [...this.#waits]) wait.reject(createError(wait), true);
  }
}
