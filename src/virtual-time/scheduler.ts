// Runs the calls of `fastForward`. After each turn of the event loop it skips, waits, or gives up.
import { getOpenServers } from '../idle-detection/open-servers.ts';
import { createErrorWithStack, setErrorMessage } from '../platform/caller.ts';
import { now } from '../platform/clock.ts';
import { waitForIoPoll } from '../platform/event-loop.ts';
import { type FastForwardCall, VirtualClock, type FastForwardSettings } from './virtual-clock.ts';
import { getNativeTimerFunctions } from './node-timers.ts';
import { SCHEDULER_OWNER } from './owner-registry.ts';
import { type Blockers, BlockerDetector } from './blocker-detector.ts';
import { checkVirtualTimeSupport } from './preconditions.ts';
import { diagnoseTimeout } from './timeout-diagnosis.ts';
import { AsyncResourceTracker } from './async-resource-tracker.ts';

/** What is sent within the process is heard of in the next turn, and its socket's close in the one after. */
const MIN_IDLE_ITERATION_COUNT = 3;

/** While real work goes on, the milliseconds between looks grow to this. Any callback of a call ends such a rest. */
const MAX_POLL_INTERVAL_MS = 20;

/** How many of undici's ticks may run in one turn. One that leads to something makes its clock wait again. */
const MAX_UNDICI_TICK_COUNT = 100;

const TIMEOUT_CONTEXT = 'fastForward() timed out with this error after its work had used this server.';

const NO_BLOCKERS: Blockers = { ownedBlockers: [], pendingOperation: undefined };
const BUSY_EVENT_LOOP: Blockers = { ownedBlockers: [], pendingOperation: 'the work never stopped running' };

let currentScheduler: VirtualTimeScheduler | undefined;

/** The driver for a call that is about to begin. Throws unless time can be skipped here. */
export function getScheduler(): VirtualTimeScheduler {
  checkVirtualTimeSupport();
  if (!currentScheduler || currentScheduler.isDone) currentScheduler = new VirtualTimeScheduler();
  return currentScheduler;
}

/** Closes the servers that were started on this clock, for work that will not get to its own cleaning up. */
export async function closeServersCreatedOnClock(clock: VirtualClock): Promise<void> {
  const remainingServers = getOpenServers().filter(({ creationClock }) => creationClock === clock);
  await Promise.allSettled(remainingServers.map((server) => server.shutDown()));
}

/** Serves all calls that overlap in time, and is done with when the last has ended. */
export class VirtualTimeScheduler {
  readonly tracker = new AsyncResourceTracker(() => this.#wakeLoop?.());
  readonly #blockerDetector = new BlockerDetector(this.tracker);
  /** Taken now, since a later test may fake them while a call that was abandoned goes on. */
  readonly #nativeTimers = getNativeTimerFunctions();
  #wakeLoop: (() => void) | undefined;
  #isStarted = false;

  get isDone(): boolean {
    return this.#isStarted && this.tracker.owners.clocks.length === 0;
  }

  /** Runs `work` on this clock. By default that is the clock of the call that it is in, or else a new one. */
  runCall<Result>(
    work: () => Result,
    settings: FastForwardSettings,
    clock = this.tracker.owners.claimCurrentClock() ?? new VirtualClock(),
  ): Promise<Awaited<Result>> {
    const { owners } = this.tracker;
    const isOutermost = clock.calls.size === 0;
    return new Promise((resolve, reject) => {
      const call = { ...settings, startedAt: now(), startOffsetMs: clock.offsetMs, isOutermost, reject };
      clock.calls.add(call);
      if (isOutermost) this.tracker.addClock(clock);
      if (!this.#isStarted)
        void owners.runAsOwner(SCHEDULER_OWNER, () =>
          this.#runLoop().catch((error: Error) => this.#rejectAllCalls(error)),
        );
      this.#isStarted = true;
      const result = owners.runAsOwner(clock, async (): Promise<Awaited<Result>> => await work());
      const finishCall = (): void => void (this.#endCall(clock, call) && result.then(resolve, reject));
      result.then(finishCall, finishCall);
    });
  }

  /** Ends the calls that are left on this clock, and never settles them. */
  discardCalls(clock: VirtualClock): void {
    for (const call of [...clock.calls]) this.#endCall(clock, call);
  }

  /** False if the call had ended already. */
  #endCall(clock: VirtualClock, call: FastForwardCall): boolean {
    if (!clock.calls.delete(call)) return false;
    if (clock.calls.size === 0) this.tracker.removeClock(clock);
    this.#wakeLoop?.();
    return true;
  }

  async #runLoop(): Promise<void> {
    const { owners, timers } = this.tracker;
    let pollIntervalMs = 0;
    let callbackCountAtAdvance = -1;
    while (owners.clocks.length > 0) {
      const previousCallbackCount = this.tracker.callbackCount;
      await this.#waitForNextPoll(pollIntervalMs);
      for (const clock of owners.clocks) clock.idleIterationCount++;
      timers.rescheduleDueTimers();
      const shouldPoll = owners.clocks.some((clock) => this.#isClockIdle(clock));
      let blockers = shouldPoll ? NO_BLOCKERS : BUSY_EVENT_LOOP;
      // After a skip that has led to nothing, all is as the last look found it.
      if (shouldPoll && this.tracker.callbackCount !== callbackCountAtAdvance)
        blockers = await this.#blockerDetector.detectBlockers();
      const { callbackCount } = this.tracker;
      const hasAdvanced = this.#advanceToNextTimer(blockers);
      callbackCountAtAdvance = hasAdvanced && blockers.ownedBlockers.length === 0 ? callbackCount : -1;
      for (
        let tickCount = 0;
        tickCount < MAX_UNDICI_TICK_COUNT && this.tracker.callbackCount === callbackCountAtAdvance;
        tickCount++
      )
        if (
          !owners.runAsOwner(owners.sharedOwner, () => timers.runDueTicker()) ||
          !this.#advanceToNextTimer(blockers)
        )
          break;
      if (!hasAdvanced) await this.#rejectTimedOutCalls(blockers);
      const isWaiting = shouldPoll && !hasAdvanced && this.tracker.callbackCount === previousCallbackCount;
      // The first look at a socket that has changed is only what the second is compared with.
      pollIntervalMs = isWaiting ? Math.min(Math.max(2 * pollIntervalMs, 0.25), MAX_POLL_INTERVAL_MS) : 0;
    }
  }

  /** Lets the event loop poll for I/O, for no time if `delayMs` is below 1. */
  #waitForNextPoll(delayMs: number): Promise<void> {
    const {
      setImmediate: scheduleImmediate,
      setTimeout: scheduleTimeout,
      clearTimeout: cancelTimeout,
    } = this.#nativeTimers;
    return new Promise((resolve) => {
      if (delayMs < 1) return void scheduleImmediate(resolve);
      const timer = scheduleTimeout(() => this.#wakeLoop?.(), delayMs);
      this.#wakeLoop = () => {
        this.#wakeLoop = undefined;
        cancelTimeout(timer);
        this.tracker.owners.runAsOwner(SCHEDULER_OWNER, () => scheduleImmediate(resolve));
      };
    });
  }

  #isClockIdle(clock: VirtualClock): boolean {
    return this.tracker.owners.clocks.every(
      (other) => other.idleIterationCount >= MIN_IDLE_ITERATION_COUNT || !clock.isBlockedBy(other),
    );
  }

  /** What keeps the clock from skipping, if anything does. */
  #getBlockReason(clock: VirtualClock, { ownedBlockers, pendingOperation }: Blockers): string | undefined {
    const blocker = ownedBlockers.find((candidate) => clock.isBlockedBy(candidate.clock));
    if (blocker) clock.idleSince = now();
    return (
      blocker?.description ??
      pendingOperation ??
      (this.#isClockIdle(clock) ? undefined : BUSY_EVENT_LOOP.pendingOperation)
    );
  }

  /** Moves the clocks that are free, together, to the next timer of any. Returns whether a timer is due. */
  #advanceToNextTimer(blockers: Blockers): boolean {
    const { owners, timers } = this.tracker;
    const unblockedClocks = owners.clocks.filter(
      (clock) => !this.#getBlockReason(clock, blockers) && !clock.shouldPause?.(),
    );
    const nextDelaysByClock = new Map<VirtualClock, number>();
    for (const clock of unblockedClocks) {
      clock.lastUnblockedAt = now();
      const delayMs = timers.getNextTimerDelay(clock);
      if (clock.canAdvanceBy(delayMs)) nextDelaysByClock.set(clock, delayMs);
    }
    if (nextDelaysByClock.size === 0) return false;
    const advanceMs = Math.min(...nextDelaysByClock.values());
    // A call with no timer of its own may be waiting for that of a call beside it.
    const advancingClocks = unblockedClocks.filter(
      (clock) =>
        clock.canAdvanceBy(advanceMs) &&
        [...nextDelaysByClock.keys()].some((timerClock) => clock.isBlockedBy(timerClock)),
    );
    for (const clock of advancingClocks) clock.idleSince = now();
    timers.advanceClocks(advancingClocks, Math.max(Math.ceil(advanceMs), 0));
    this.tracker.syncForkedServerClocks();
    return true;
  }

  async #rejectTimedOutCalls(blockers: Blockers): Promise<void> {
    const { owners, timers } = this.tracker;
    const time = now();
    for (const clock of [...owners.clocks]) {
      const blockReason = this.#getBlockReason(clock, blockers);
      // The innermost first, since the call around it may catch its error.
      const timedOutCall = [...clock.calls].findLast((call) => {
        const remainingMs = clock.getRemainingMs(call);
        if (time - call.startedAt >= remainingMs) call.limitExceededAt ??= time;
        const isStuck =
          !blockReason &&
          time - clock.idleSince >= call.gracePeriodMs &&
          timers.getNextTimerDelay(clock) >= remainingMs;
        return isStuck || time - (call.limitExceededAt ?? time) >= call.gracePeriodMs;
      });
      // The deadline of `nextRequest()` is sure to come, and its message says more.
      if (!timedOutCall || getOpenServers().some((server) => server.hasPendingWait())) continue;
      // What is in the way only at this instant is not to blame.
      await this.#rejectCall(
        clock,
        timedOutCall,
        time - clock.lastUnblockedAt < timedOutCall.gracePeriodMs ? undefined : blockReason,
      );
    }
  }

  async #rejectCall(
    clock: VirtualClock,
    call: FastForwardCall,
    blockReason: string | undefined,
  ): Promise<void> {
    const { isOutermost } = call;
    const { message, servers } = await diagnoseTimeout(this.tracker, clock, call, blockReason);
    if (!clock.calls.has(call)) return;
    const error = setErrorMessage(call.error, message);
    // The work will not get to its own cleaning up, and the process must be able to exit.
    if (isOutermost) {
      this.tracker.timers.unrefTimers(clock);
      clock.status = 'abandoned';
    }
    this.#endCall(clock, call);
    clock.idleSince = now();
    // Closing a server can end the work, whose own `close()` must not take the error that is added next.
    void (isOutermost ? closeServersCreatedOnClock(clock).then(waitForIoPoll) : Promise.resolve()).then(
      () => {
        // A test that expects its client to give up would otherwise pass by this very rejection.
        for (const server of call.shouldFailServers ? servers : [])
          server.addError(
            setErrorMessage(createErrorWithStack(error, { cause: error }), message),
            TIMEOUT_CONTEXT,
          );
        call.reject(error);
      },
    );
  }

  #rejectAllCalls(error: Error): void {
    for (const clock of [...this.tracker.owners.clocks])
      for (const call of [...clock.calls]) if (this.#endCall(clock, call)) call.reject(error);
  }
}
