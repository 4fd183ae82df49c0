// A call of `fastForward`, and the clock that it shares with the calls inside it.
import { checkTimeout, formatDuration } from '../model/duration.ts';
import { now } from '../platform/clock.ts';
import type { ClockOffset } from '../platform/virtual-time.ts';

/** What a timer, a socket or a promise belongs to. */
export interface ResourceOwner {
  /** Undefined if no call that is under way answers for it. */
  readonly clock: VirtualClock | undefined;
}

/** How long a call may take. */
export interface VirtualTimeLimit {
  /** In milliseconds, and as the user wrote it. */
  readonly limitMs: number;
  readonly limitText: string;
}

/** What a call is started with. */
export interface FastForwardSettings extends VirtualTimeLimit {
  /** How many real milliseconds it gets before it is rejected, in case something unseen is at work. */
  readonly gracePeriodMs: number;
  /** Made at the call, for its stack. */
  readonly error: Error;
  /** Whether a timeout also fails the servers that the call has used. */
  readonly shouldFailServers?: boolean;
}

/** The grace of a call of `fastForward`. */
export const DEFAULT_GRACE_PERIOD_MS = 1000;

/** Checks the option `limit`. */
export function checkTimeLimit(value: unknown = '10m'): VirtualTimeLimit {
  const limitMs = checkTimeout('limit', value);
  return { limitMs, limitText: typeof value === 'string' ? value : formatDuration(limitMs) };
}

/** One call. */
export interface FastForwardCall extends FastForwardSettings {
  /** The real time at which it began, and how far its clock had skipped by then. */
  readonly startedAt: number;
  readonly startOffsetMs: number;
  /** Whether it is inside no other call. */
  readonly isOutermost: boolean;
  /** The real time at which its limit was found to have passed. */
  limitExceededAt?: number;
  reject(error: Error): void;
}

/**
 * A runner gives up on a test without telling it. What shows is a timer from outside that fires, or a stray error,
 * which makes a clock `'possibly-abandoned'`. If code outside then starts a request, a child process or another call,
 * that is taken for the next test, and the clock is `'abandoned'`. It still skips its own timers, but makes way for all
 * that is not its own.
 */
export type ClockStatus = 'active' | 'possibly-abandoned' | 'abandoned';

/** Real time, plus what has been skipped. */
export class VirtualClock implements ResourceOwner, ClockOffset {
  readonly calls = new Set<FastForwardCall>();
  offsetMs = 0;
  status: ClockStatus = 'active';
  /** How many turns of the event loop have ended since its code last ran. */
  idleIterationCount = 0;
  /** The real time at which it last got any further. */
  idleSince = now();
  /** The real time at which nothing last kept it from skipping. */
  lastUnblockedAt = -Infinity;
  /** Asked whenever nothing is in flight. While it returns true, the clock does not skip. */
  shouldPause: (() => boolean) | undefined;
  #successor: VirtualClock | undefined;
  readonly #predecessors: VirtualClock[] = [];

  get clock(): VirtualClock | undefined {
    return this.calls.size > 0 ? this : this.#successor?.clock;
  }

  /** Its calls have ended. What they leave may serve a call that ran beside them, as a queue or a connection does. */
  transferResourcesTo(successor: VirtualClock): void {
    for (const clock of [this, ...this.#predecessors.splice(0)]) {
      clock.#successor = successor;
      successor.#predecessors.push(clock);
    }
  }

  advanceBy(durationMs: number): void {
    this.offsetMs += durationMs;
    for (const clock of this.#predecessors) clock.offsetMs += durationMs;
  }

  /** Whether work that goes by `other` keeps this clock from skipping. Work that goes by none keeps all. */
  isBlockedBy(other: VirtualClock | undefined): boolean {
    return other === this || other?.status !== 'abandoned';
  }

  /** Whether each of its calls allows it to skip this far. */
  canAdvanceBy(durationMs: number): boolean {
    return durationMs < Infinity && [...this.calls].every((call) => durationMs <= this.getRemainingMs(call));
  }

  /** How many more milliseconds the call allows it to skip. */
  getRemainingMs({ limitMs, startOffsetMs }: FastForwardCall): number {
    return limitMs - (this.offsetMs - startOffsetMs);
  }
}

/** Real work, over which time must not skip. */
export interface Blocker {
  /** Such as `a child process was still running`. */
  readonly description: string;
  readonly clock: VirtualClock | undefined;
}
