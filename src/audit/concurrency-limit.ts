/** A counting semaphore with a FIFO queue. */
export class ConcurrencyLimit {
  #freeSlotCount: number;
  readonly #waiters: (() => void)[] = [];

  constructor(slotCount: number) {
    this.#freeSlotCount = slotCount;
  }

  /** Waits for a free slot, and resolves with an idempotent function that releases it. */
  async acquireSlot(): Promise<() => void> {
    if (this.#freeSlotCount > 0) this.#freeSlotCount--;
    else await new Promise<void>((resolve) => this.#waiters.push(resolve));
    let isHeld = true;
    return () => {
      if (!isHeld) return;
      isHeld = false;
      const resumeNextWaiter = this.#waiters.shift();
      if (resumeNextWaiter) resumeNextWaiter();
      else this.#freeSlotCount++;
    };
  }
}
