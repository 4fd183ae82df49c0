// Calls of `fastForward` that follow one another, as the runs of `explore` do, and must not disturb one another.
import { scheduleAt, now } from '../platform/clock.ts';
import { waitForIoPoll } from '../platform/event-loop.ts';
import { BlockedConnections } from './blocked-connections.ts';
import { VirtualClock, type VirtualTimeLimit } from './virtual-clock.ts';
import { closeServersCreatedOnClock, type VirtualTimeScheduler, getScheduler } from './scheduler.ts';
import { type NodeTimer, getNativeTimerFunctions } from './node-timers.ts';
import { catchUncaughtErrors } from './uncaught-errors.ts';

/** Work that is left over gets so many skipped milliseconds, timers and real milliseconds, and then so many turns. */
const DRAIN_LIMITS = { virtualMs: 60_000, timerCount: 50, realMs: 250, iterationCount: 8 };

const NO_LIMIT = { limitMs: Infinity, limitText: '', gracePeriodMs: Infinity };

/** Each call has a new clock, even inside a call of the user's. */
export class ClockSequence {
  #lastClock: VirtualClock | undefined;

  /** Runs `work` with no limit. Meanwhile `onUncaught` hears of its uncaught errors, in place of the test runner. */
  async runOnNewClock<Result>(
    work: (controller: ClockController) => Promise<Result>,
    onUncaught: (error: unknown, isOwn: boolean) => void,
  ): Promise<Result> {
    const scheduler = getScheduler();
    const { owners } = scheduler.tracker;
    const clock = new VirtualClock();
    // All calls are one test's. If its runner has given up on it, the later ones make way for the next test too.
    if (this.#lastClock) clock.status = this.#lastClock.status;
    else owners.claimCurrentClock();
    this.#lastClock = clock;
    const stopCatching = catchUncaughtErrors({ owners, clock, onError: onUncaught });
    try {
      const controller = new ClockController(scheduler, clock);
      return await scheduler.runCall(() => work(controller), { ...NO_LIMIT, error: new Error() }, clock);
    } finally {
      scheduler.discardCalls(clock);
      stopCatching();
    }
  }
}

/** What one call of a series can do with its clock. */
export class ClockController {
  readonly #scheduler: VirtualTimeScheduler;
  readonly #clock: VirtualClock;

  constructor(scheduler: VirtualTimeScheduler, clock: VirtualClock) {
    this.#scheduler = scheduler;
    this.#clock = clock;
  }

  /** As a call of `fastForward` inside this one. It rejects with `error` when the limit has passed. */
  runWithLimit(
    work: () => unknown,
    limit: VirtualTimeLimit,
    gracePeriodMs: number,
    error: Error,
  ): Promise<unknown> {
    return this.#scheduler.runCall(work, { ...limit, gracePeriodMs, error }, this.#clock);
  }

  /**
   * Lets the work that is left come to its end, and then clears the timers that would keep the process alive. It waits
   * for those alone, unless `shouldIncludeUnref` is set. Resolves with false if the work is still busy.
   */
  async drainTimers(shouldIncludeUnref: boolean): Promise<boolean> {
    const drainDeadline = now() + this.#clock.offsetMs + DRAIN_LIMITS.virtualMs;
    // An interval fires once more. That is all that RxJS's timers need, and a queue's that has run empty.
    const firstDueTimes = new Map<NodeTimer, number>();
    const shouldAwaitTimer = ([timer, dueTime]: [NodeTimer, number]): boolean => {
      if (!firstDueTimes.has(timer)) firstDueTimes.set(timer, dueTime);
      return (
        (shouldIncludeUnref || timer.hasRef()) &&
        dueTime <= drainDeadline &&
        dueTime === firstDueTimes.get(timer)
      );
    };
    const awaitedTimers = new Set<NodeTimer>();
    const isDrained = await this.#advanceWhile(() => {
      const [next] = this.#pendingTimers.filter(shouldAwaitTimer).sort(([, a], [, b]) => a - b);
      return next !== undefined && awaitedTimers.add(next[0]).size <= DRAIN_LIMITS.timerCount;
    });
    for (const [timer] of this.#pendingTimers)
      if (timer.hasRef()) getNativeTimerFunctions().clearTimeout(timer);
    return isDrained;
  }

  /** Stops work that has not ended, by blocking its next connection and clearing its timers. */
  async abortRemainingWork(): Promise<void> {
    const { owners } = this.#scheduler.tracker;
    const blockedConnections = new BlockedConnections(
      () => this.#clock.calls.size > 0 && owners.currentOwner?.clock === this.#clock,
    );
    await this.#advanceWhile(() => false);
    blockedConnections.release();
    // The timeout of a blocked request would restart the loop.
    for (const [timer] of this.#pendingTimers)
      if (blockedConnections.blockedSocketCount > 0 || timer.hasRef())
        getNativeTimerFunctions().clearTimeout(timer);
  }

  /** Closes the servers that were started in the call. */
  closeServers(): Promise<void> {
    return closeServersCreatedOnClock(this.#clock);
  }

  get #pendingTimers(): [NodeTimer, number][] {
    return this.#scheduler.tracker.timers.getPendingTimers(this.#clock);
  }

  /**
   * Calls `shouldAdvance` whenever nothing is in flight. Once it says no, or real time is up, the clock skips no more.
   * Resolves with false if it was real time that ended the wait.
   */
  async #advanceWhile(shouldAdvance: () => boolean): Promise<boolean> {
    const isDrained = await new Promise<boolean>((resolve) => {
      const cancelTimeout = scheduleAt(now() + DRAIN_LIMITS.realMs, () => resolve(false));
      this.#clock.shouldPause = () => {
        if (shouldAdvance()) return false;
        cancelTimeout();
        resolve(true);
        return true;
      };
    });
    this.#clock.shouldPause = () => true;
    // On a busy machine, all that time may have gone by in one turn of the event loop.
    if (!isDrained)
      for (let iteration = 0; iteration < DRAIN_LIMITS.iterationCount; iteration++) await waitForIoPoll();
    return isDrained;
  }
}
