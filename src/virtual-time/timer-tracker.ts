// The timers that skip, and when each is due on its clock.
//
// A timer stays in Node's care, and real time goes on bringing it nearer. Only when its clock has skipped to just before
// its end is it told to fire sooner.
import { now } from '../platform/clock.ts';
import type { ClockOffset } from '../platform/virtual-time.ts';
import type { VirtualClock, ResourceOwner } from './virtual-clock.ts';
import {
  rescheduleTimer,
  isTimerDestroyed,
  isUndiciTicker,
  isIntervalTimer,
  findRunningTickers,
  getTimerDelay,
  runTickerCallback,
  type NodeTimer,
} from './node-timers.ts';

/** A timer with fewer milliseconds left is told so. `rescheduleDueTimers` must be called more often than this. */
const RESCHEDULE_THRESHOLD_MS = 50;

interface TrackedTimer {
  readonly clock: ClockOffset & ResourceOwner;
  /** When it would fire if nothing were skipped. */
  readonly realDueTime: number;
  /** How far its clock had skipped when it started, and when Node was last told what it has left. */
  readonly startOffsetMs: number;
  offsetAtRescheduleMs: number;
}

/** The pending timers of all calls. */
export class TimerTracker {
  readonly #trackedTimers = new Map<NodeTimer, TrackedTimer>();
  /** undici's ticker serves all calls, and so skips whenever one does. */
  readonly #tickerClock = { offsetMs: 0, clock: undefined };

  /** Takes in the tickers that an earlier test has left running. */
  trackRunningTickers(): NodeTimer[] {
    return findRunningTickers().map(([timer, remainingMs]) => {
      this.#trackTimer(timer, this.#tickerClock, remainingMs);
      return timer;
    });
  }

  /** The timer has been made or refreshed. Without a clock it stays real, unless it is a ticker. */
  onTimerStarted(timer: NodeTimer, clock: VirtualClock | undefined): void {
    const timerClock = this.isTrackedTicker(timer) || isUndiciTicker(timer) ? this.#tickerClock : clock;
    if (timerClock) this.#trackTimer(timer, timerClock, getTimerDelay(timer));
    else this.#trackedTimers.delete(timer);
  }

  /** Its callback is about to run. */
  onTimerFired(timer: NodeTimer): void {
    const entry = this.#trackedTimers.get(timer);
    // A ticker refreshes itself, and is over if it does not.
    if (entry && (isIntervalTimer(timer) || entry.clock === this.#tickerClock))
      this.#trackTimer(timer, entry.clock, getTimerDelay(timer));
    else this.#trackedTimers.delete(timer);
  }

  isTrackedTicker(timer: NodeTimer): boolean {
    return this.#trackedTimers.get(timer)?.clock === this.#tickerClock;
  }

  /** The milliseconds until the next timer that this clock must stop at. Infinity if there is none. */
  getNextTimerDelay(clock: VirtualClock): number {
    const time = now();
    let minDelayMs = Infinity;
    for (const [timer, entry] of this.#trackedTimers) {
      if (isTimerDestroyed(timer)) this.#trackedTimers.delete(timer);
      else if (entry.clock.clock === clock || entry.clock === this.#tickerClock)
        minDelayMs = Math.min(minDelayMs, getRemainingMs(entry, time));
    }
    return minDelayMs;
  }

  /** Moves these clocks on by whole milliseconds. */
  advanceClocks(clocks: readonly VirtualClock[], durationMs: number): void {
    for (const clock of clocks) clock.advanceBy(durationMs);
    this.#tickerClock.offsetMs += durationMs;
    this.rescheduleDueTimers();
  }

  /** Tells the timers that are nearly due what they have left, in their order. */
  rescheduleDueTimers(): void {
    const time = now();
    const timersDueSoon: [NodeTimer, number][] = [];
    for (const [timer, entry] of this.#trackedTimers) {
      if (
        entry.offsetAtRescheduleMs === entry.clock.offsetMs ||
        getRemainingMs(entry, time) > RESCHEDULE_THRESHOLD_MS ||
        isTimerDestroyed(timer)
      )
        continue;
      entry.offsetAtRescheduleMs = entry.clock.offsetMs;
      timersDueSoon.push([timer, getRemainingMs(entry, time)]);
    }
    for (const [timer, remainingMs] of timersDueSoon.sort(([, a], [, b]) => a - b))
      rescheduleTimer(timer, roundUpDelay(remainingMs));
  }

  /**
   * If a ticker is due and no other timer is, runs it at once, which saves a turn of the event loop for each half second
   * of a timeout. Returns whether it did, and the ticker goes on.
   */
  runDueTicker(): boolean {
    const time = now();
    const dueTimers = [...this.#trackedTimers].filter(
      ([timer, entry]) => getRemainingMs(entry, time) <= 0 && !isTimerDestroyed(timer),
    );
    const [ticker, entry] = dueTimers[0] ?? [];
    if (!ticker || dueTimers.length > 1 || entry?.clock !== this.#tickerClock) return false;
    runTickerCallback(ticker);
    return this.#trackedTimers.get(ticker) !== entry;
  }

  /** This clock's timers, each with the time on the clock at which it is due. */
  getPendingTimers(clock: VirtualClock): [NodeTimer, number][] {
    return [...this.#trackedTimers]
      .filter(([timer, entry]) => entry.clock === clock && !isTimerDestroyed(timer))
      .map(([timer, { realDueTime, startOffsetMs }]) => [timer, realDueTime + startOffsetMs]);
  }

  /** Lets the process exit in spite of this clock's timers. */
  unrefTimers(clock: VirtualClock): void {
    for (const [timer] of this.getPendingTimers(clock)) timer.unref();
  }

  /** Gives the timers of calls that have ended back to real time. Each then ends as if nothing had skipped. */
  releaseTimers(shouldIncludeTickers: boolean): void {
    for (const [timer, entry] of this.#trackedTimers) {
      const isOnTickerClock = entry.clock === this.#tickerClock;
      if (isOnTickerClock ? !shouldIncludeTickers : entry.clock.clock) continue;
      this.#trackedTimers.delete(timer);
      if (isTimerDestroyed(timer) || entry.offsetAtRescheduleMs === entry.startOffsetMs) continue;
      // The next call looks for a ticker among the timers of its full span.
      rescheduleTimer(
        timer,
        isOnTickerClock ? getTimerDelay(timer) : roundUpDelay(entry.realDueTime - now()),
      );
    }
  }

  #trackTimer(timer: NodeTimer, clock: TrackedTimer['clock'], remainingMs: number): void {
    const { offsetMs } = clock;
    // To the end, so that timers which are due together fire in the order of their starts.
    this.#trackedTimers.delete(timer);
    this.#trackedTimers.set(timer, {
      clock,
      realDueTime: now() + remainingMs,
      startOffsetMs: offsetMs,
      offsetAtRescheduleMs: offsetMs,
    });
  }
}

function getRemainingMs({ clock, realDueTime, startOffsetMs }: TrackedTimer, time: number): number {
  return realDueTime - time - (clock.offsetMs - startOffsetMs);
}

/** Node's timers count whole milliseconds, and so may fire up to one early. */
function roundUpDelay(durationMs: number): number {
  return durationMs > 0 ? Math.ceil(durationMs) + 1 : 0;
}
