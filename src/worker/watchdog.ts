// Detects a worker whose event loop is blocked, while the test's thread waits for it.
import { scheduleAt, now } from '../platform/clock.ts';

export const BLOCKED_TIMEOUT_MS = 1000;

/**
 * `BLOCKED_TIMEOUT_MS` is counted in polls of this interval, so that a stall of the test's thread or of the whole
 * process counts as only one poll.
 */
const POLL_INTERVAL_MS = 100;
const MAX_POLL_COUNT = BLOCKED_TIMEOUT_MS / POLL_INTERVAL_MS;

export class Watchdog {
  /** Called when the worker has sent no message for `BLOCKED_TIMEOUT_MS`. */
  onBlocked: (() => void) | undefined;
  /** Called when the wait has lasted `BLOCKED_TIMEOUT_MS` although the worker responds. */
  onSlow: (() => void) | undefined;
  readonly #ping: () => number;
  #cancelTimer: () => void;
  #pollCount = 0;
  #silentPollCount = 0;
  #messageCount: number | undefined;

  /** `ping` requests a message from the worker, and returns the number of messages received so far. */
  constructor(ping: () => number) {
    this.#ping = ping;
    this.#cancelTimer = this.#schedulePoll();
  }

  stop(): void {
    this.#cancelTimer();
  }

  #schedulePoll(): () => void {
    return scheduleAt(now() + POLL_INTERVAL_MS, () => this.#poll());
  }

  #poll(): void {
    const messageCount = this.#ping();
    // `Infinity` makes the first poll count as unanswered, because no ping was sent before it.
    const hasResponded = messageCount > (this.#messageCount ?? Infinity);
    this.#messageCount = messageCount;
    this.#silentPollCount = hasResponded ? 0 : this.#silentPollCount + 1;
    if (this.#silentPollCount === MAX_POLL_COUNT) return this.onBlocked?.();
    this.#cancelTimer = this.#schedulePoll();
    if (++this.#pollCount >= MAX_POLL_COUNT && hasResponded) this.onSlow?.();
  }
}
