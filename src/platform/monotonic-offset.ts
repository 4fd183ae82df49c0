/**
 * The total time that `fastForward` calls have skipped, as an offset from real time that never decreases. A call's
 * clock offset is kept when the call ends, and a later call's is added to it. Using the maximum of the two instead
 * would hide the time that the later call skips until it exceeds the earlier offset.
 */
export class MonotonicOffset {
  #offsetMs = 0;
  /** The offset accumulated by earlier `fastForward` calls. */
  #carryMs = 0;

  /** Returns the new offset in milliseconds. `clockOffsetMs` is how far the current clock is ahead of real time. */
  updateOffset(clockOffsetMs: number): number {
    this.#offsetMs = Math.max(this.#offsetMs, clockOffsetMs + this.#carryMs);
    this.#carryMs = this.#offsetMs - clockOffsetMs;
    return this.#offsetMs;
  }
}
