// `reset()` is synchronous if the caller ignores its result. If the caller awaits the result, the current routes must
// remain until the requests in flight have arrived. So the call only prepares the reset. The reset is committed at the
// next use of the server or a few microtasks later, unless `then` is called first.
import type { EngineHandle, PreparedReset } from '../model/commands.ts';
import { isRequestInFlight } from '../platform/client-requests.ts';
import type { Recorder } from './journal/recorder.ts';
import type { RouteRegistry } from './route-registry.ts';
import type { TestServer } from './test-server.ts';
import type { Verifier } from './verification/verifier.ts';

/**
 * The number of microtasks to wait for a call of `then` before a reset is committed. `await` calls `then` in the first
 * microtask after `reset()` returns, but a wrapper around the caller can add a few more.
 */
const COMMIT_DELAY_MICROTASK_COUNT = 4;

const UNAWAITED_CONTEXT =
  'An earlier reset() detected this failure. It did not throw, because a request was in flight, and it was not awaited.';

/** The components of a server that `reset()` affects. */
export interface ResetTarget {
  readonly engine: EngineHandle;
  readonly recorder: Recorder;
  readonly routes: RouteRegistry;
  readonly verifier: Verifier;
  /** Waits for the requests in flight. Resolves with false if the server has started closing in the meantime. */
  drainRequests(): Promise<boolean>;
}

/** Implements `reset()` for one server. */
export class ResetController {
  readonly #target: ResetTarget;
  /** The latest reset, while it is prepared or draining. */
  #pendingReset: { readonly prepared: PreparedReset; isDraining: boolean } | undefined;

  constructor(target: ResetTarget) {
    this.#target = target;
  }

  /**
   * Prepares a reset, and returns its thenable. If there is a failure that no request in flight can resolve, resets
   * immediately and throws that failure.
   */
  reset(): ReturnType<TestServer['reset']> {
    if (this.#hasFailed()) this.#resetAndThrowIfFailed();
    const pending = (this.#pendingReset = {
      prepared: this.#target.engine.prepareReset(),
      isDraining: false,
    });
    void this.#commitUnlessAwaited(pending);
    let result: Promise<void> | undefined;
    const getResult = (): Promise<void> => (result ??= this.#drainAndReset(pending));
    return {
      then: (onFulfilled, onRejected) => getResult().then(onFulfilled, onRejected),
      catch: (onRejected) => getResult().catch(onRejected),
      finally: (onSettled) => getResult().finally(onSettled),
    };
  }

  /** Commits the prepared reset, unless it is draining. Call this before any other use of the server. Never throws. */
  commitPendingReset(): void {
    const pending = this.#pendingReset;
    if (!pending || pending.isDraining) return;
    pending.prepared.commit();
    const problems = this.#startNextEpoch();
    if (problems !== undefined) this.#target.recorder.errors.add(new Error(problems), UNAWAITED_CONTEXT);
  }

  async #commitUnlessAwaited(pending: object): Promise<void> {
    for (let count = 0; count < COMMIT_DELAY_MICROTASK_COUNT; count++) await Promise.resolve();
    if (this.#pendingReset === pending) this.commitPendingReset();
  }

  async #drainAndReset(pending: object): Promise<void> {
    if (this.#pendingReset !== pending) return;
    if (!this.#pendingReset.prepared.cancel()) return this.commitPendingReset();
    this.#pendingReset.isDraining = true;
    // Reset only if neither `close()` nor another `reset()` has superseded this reset during the drain.
    if ((await this.#target.drainRequests()) && this.#pendingReset === pending) this.#resetAndThrowIfFailed();
  }

  #hasFailed(): boolean {
    const { engine, recorder, verifier } = this.#target;
    recorder.flushEvents();
    if (!recorder.errors.isEmpty) return true;
    if (verifier.formatFinalProblems(recorder.journal) === undefined) return false;
    return (
      verifier.hasRejectedRequest(recorder.journal) ||
      !isRequestInFlight(engine.port, (clientPort) => recorder.getReceivedRequestCount(clientPort))
    );
  }

  #resetAndThrowIfFailed(): void {
    const { engine, recorder } = this.#target;
    recorder.flushEvents();
    engine.dispatchCommand({ type: 'reset' });
    recorder.errors.throwIfFailed(this.#startNextEpoch());
  }

  /**
   * Clears the journal and the interceptions. Returns the verification failure message of the previous epoch, if any.
   */
  #startNextEpoch(): string | undefined {
    const { recorder, routes, verifier } = this.#target;
    this.#pendingReset = undefined;
    const problems = verifier.formatFinalProblems(recorder.journal);
    recorder.reset();
    routes.completeInterceptions(false);
    return problems;
  }
}
