// Tracks the asynchronous work of one exchange: what its reply waits for, and what to cancel when the reply finishes.
import type { Connection } from '../connection/connection.ts';
import type { ClientInput } from './upload.ts';

/** The part of an exchange that handlers, streams and timers use. It never changes the exchange's state. */
export abstract class PendingWork {
  abstract readonly connection: Connection;
  abstract readonly input: ClientInput;
  #waitCount = 0;
  #pauseCount = 0;
  #abortController: AbortController | undefined;
  #isAborted = false;
  #cleanups: (() => void)[] | undefined;

  /** Whether the reply has finished, with any outcome. */
  abstract get isReplyFinished(): boolean;

  /** Whether the reply is waiting for something other than the client. */
  get isBusy(): boolean {
    return this.#waitCount > 0;
  }

  /** Aborts when the exchange ends prematurely. */
  get signal(): AbortSignal {
    this.#abortController ??= new AbortController();
    if (this.#isAborted) this.#abortController.abort();
    return this.#abortController.signal;
  }

  /** Whether a scripted delay or pause is in progress. */
  protected get isPaused(): boolean {
    return this.#pauseCount > 0;
  }

  /** Whether `abortHandlers` has been called. */
  protected get isAborted(): boolean {
    return this.#isAborted;
  }

  /**
   * Marks the reply as waiting for user code, a backend or a scripted delay, until `endWait`. On HTTP/1, a FIN from the
   * client during the wait counts as a disconnect.
   */
  beginWait(): void {
    this.#waitCount++;
    this.input.onWaitStart();
  }

  endWait(): void {
    this.#waitCount--;
    this.connection.restartIdleTimer();
  }

  /** Awaits `promise` between `beginWait` and `endWait`. */
  async trackWait<Value>(promise: PromiseLike<Value>): Promise<Value> {
    this.beginWait();
    try {
      const value = await promise;
      if (this.connection.waits.timeoutCheck) await this.connection.waits.timeoutCheck;
      return value;
    } finally {
      this.endWait();
    }
  }

  /** Resolves after `delayMs` on the connection's clock. Never settles if the exchange ends first. */
  waitForDelay(delayMs: number): Promise<void> {
    this.#pauseCount++;
    return this.trackWait(
      new Promise<void>((resolve) => {
        const cancelTimer = this.connection.waits.scheduleCallback(delayMs, () => {
          this.#pauseCount--;
          this.#cleanups = this.#cleanups?.filter((cleanup) => cleanup !== cancelTimer);
          resolve();
        });
        this.onReplyFinished(cancelTimer);
      }),
    );
  }

  /** Calls `cleanup` when the reply finishes, or immediately if it has already finished. */
  onReplyFinished(cleanup: () => void): void {
    if (this.isReplyFinished) cleanup();
    else (this.#cleanups ??= []).push(cleanup);
  }

  /** Aborts `signal`, to notify handlers that their answer is no longer needed. */
  abortHandlers(): void {
    this.#isAborted = true;
    this.#abortController?.abort();
  }

  /** Calls the `onReplyFinished` callbacks. */
  protected runCleanups(): void {
    if (this.#cleanups) for (const cleanup of this.#cleanups.splice(0)) cleanup();
  }
}
