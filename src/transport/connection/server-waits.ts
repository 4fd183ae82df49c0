// The state that orders a connection's scripted waits against its `timeout` and `idleTimeout`.
import type { Clock } from '../../platform/server-clock.ts';

/** The server's waits on one connection. A tunnel shares its parent's `timeoutCheck`. */
export class ServerWaits {
  /** The number of fault delays and hangs in progress. While it is above 0, `idleTimeout` does not apply. */
  faultWaitCount = 0;
  readonly #clock: Clock;
  readonly #parent: ServerWaits | undefined;
  #timeoutCheck: Promise<void> | undefined;

  constructor(clock: Clock, parent: ServerWaits | undefined) {
    this.#clock = clock;
    this.#parent = parent;
  }

  /**
   * The promise of the check that confirms an expired `timeout` or `idleTimeout`, while that check runs. A wait that
   * ends meanwhile has exceeded the timeout, so it must await this promise before it writes.
   */
  get timeoutCheck(): Promise<void> | undefined {
    return this.#parent?.timeoutCheck ?? this.#timeoutCheck;
  }

  /** Makes `check` the `timeoutCheck` until it settles. */
  trackTimeoutCheck(check: Promise<void>): Promise<void> {
    return (this.#timeoutCheck = check.finally(() => (this.#timeoutCheck = undefined)));
  }

  /**
   * Calls `callback` after `delayMs` on the connection's clock. If a `timeoutCheck` is then running, waits for that
   * too. Returns a cancel function.
   */
  scheduleCallback(delayMs: number, callback: () => void): () => void {
    let isCancelled = false;
    const cancelTimer = this.#clock.scheduleAfter(delayMs, () => {
      if (this.timeoutCheck) void this.timeoutCheck.then(() => isCancelled || callback());
      else callback();
    });
    return () => {
      isCancelled = true;
      cancelTimer();
    };
  }
}
