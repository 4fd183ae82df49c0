// The clocks that a server uses for its scripted delays and for the dates that it sends.
import { startTimer, now, clampTimerDelay } from './clock.ts';
import { runAsServer, getClockOffset, serverWaits } from './virtual-time.ts';

/** A time source, selected by the `clock` option. */
export interface Clock {
  /**
   * Converts `time`, a value of `getVirtualTime()`, to the timestamp to send to a client, in milliseconds since the
   * epoch.
   */
  getTimestamp(time: number): number;
  /**
   * Calls `callback` after `delayMs`. Does not keep the process alive. Returns a cancel function.
   * A callback that needs real time to complete must return a promise.
   */
  scheduleAfter(delayMs: number, callback: () => Promise<void> | void): () => void;
}

/** Returns real time plus the `fastForward` clock offset. Unlike `now()`, it moves backward when `fastForward` ends. */
export function getVirtualTime(): number {
  return now() + (getClockOffset()?.offsetMs ?? 0);
}

/** The clock of `clock: 'real'`. Fake timers do not affect it, but `fastForward` does. */
export const REAL_CLOCK: Clock = {
  getTimestamp: (time) => time,
  scheduleAfter: (delayMs, callback) =>
    scheduleServerWait(delayMs, callback, (_delayMs, getRemainingMs, onTimeout) =>
      startTimer(getRemainingMs, runAsServer, onTimeout),
    ),
};

/**
 * The clock of `clock: 'test'`. It reads the global timers and `Date` at each call, so fake timers control it. Fake
 * time can jump while an asynchronous callback is still running, so the callbacks that become due meanwhile are queued,
 * and run in order after it.
 */
class TestClock implements Clock {
  readonly #dueCallbacks: (() => Promise<void> | void)[] = [];
  #isBlocked = false;

  getTimestamp(): number {
    return new Date().getTime();
  }

  scheduleAfter(delayMs: number, callback: () => Promise<void> | void): () => void {
    let isCancelled = false;
    const enqueueCallback = (): void => {
      this.#dueCallbacks.push(() => (isCancelled ? undefined : callback()));
      this.#runDueCallbacks();
    };
    const cancelWait = scheduleServerWait(
      delayMs,
      enqueueCallback,
      (timerDelayMs, _getRemainingMs, onTimeout) =>
        runAsServer(() => startGlobalTimer(timerDelayMs, onTimeout)),
    );
    return () => {
      isCancelled = true;
      cancelWait();
    };
  }

  #runDueCallbacks(): void {
    while (!this.#isBlocked && this.#dueCallbacks.length > 0) {
      const promise = this.#dueCallbacks.shift()?.();
      if (!promise) continue;
      this.#isBlocked = true;
      void promise.finally(() => {
        this.#isBlocked = false;
        this.#runDueCallbacks();
      });
    }
  }
}

export function createClock(option: 'real' | 'test'): Clock {
  return option === 'test' ? new TestClock() : REAL_CLOCK;
}

/** Resolves after `delayMs` on `clock`, or as soon as `signal` aborts. */
export function sleepOnClock(delayMs: number, signal: AbortSignal, clock = REAL_CLOCK): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    const finishSleep = (): void => {
      cancelWait();
      signal.removeEventListener('abort', finishSleep);
      resolve();
    };
    const cancelWait = clock.scheduleAfter(delayMs, finishSleep);
    signal.addEventListener('abort', finishSleep);
  });
}

/**
 * Starts a timer and registers it in `serverWaits`, so that a later `fastForward` can restart the remaining delay in
 * virtual time.
 */
function scheduleServerWait(
  delayMs: number,
  callback: () => unknown,
  armTimer: (timerDelayMs: number, getRemainingMs: () => number, onTimeout: () => void) => () => void,
): () => void {
  if (delayMs === Infinity) return () => undefined;
  const clockOffset = getClockOffset();
  const dueTime = now() + (clockOffset?.offsetMs ?? 0) + delayMs;
  const getRemainingMs = (): number => dueTime - now() - (clockOffset?.offsetMs ?? 0);
  const restartTimer = (): void => {
    cancelWait();
    cancelWait = scheduleServerWait(Math.max(getRemainingMs(), 0), callback, armTimer);
  };
  const wait = { clockOffset, restartTimer };
  const cancelTimer = armTimer(delayMs, getRemainingMs, () => void (serverWaits.delete(wait) && callback()));
  let cancelWait = (): void => {
    serverWaits.delete(wait);
    cancelTimer();
  };
  serverWaits.add(wait);
  return () => cancelWait();
}

function startGlobalTimer(delayMs: number, callback: () => void): () => void {
  const { setTimeout: setGlobalTimeout, clearTimeout: clearGlobalTimeout } = globalThis;
  let timer: NodeJS.Timeout | undefined;
  const armTimer = (remainingMs: number): void => {
    const timerDelayMs = clampTimerDelay(remainingMs);
    timer = setGlobalTimeout(() => {
      timer = undefined;
      if (remainingMs > timerDelayMs) armTimer(remainingMs - timerDelayMs);
      else callback();
    }, timerDelayMs);
    // Under jsdom, `setTimeout` returns a number, which has no `unref`.
    if (typeof timer === 'object') timer.unref();
  };
  armTimer(delayMs);
  return () => {
    // Do not clear a fake timer of `node:test`: its `clearTimeout` removes a timer by queue index, which after
    // `mock.timers.reset()` can refer to one of the test's own timers. The timer then fires, and the caller ignores it.
    if (timer !== undefined && !('priorityQueuePosition' in Object(timer))) clearGlobalTimeout(timer);
  };
}
