/** Buffers the body chunks that a producer pushes, until they are sent. */
export class ChunkQueue<Chunk extends Buffer | string> {
  /** The number of buffered bytes. */
  byteCount = 0;
  /** Called once, when a reader finds the queue empty or the queue is cancelled. */
  onEmpty: (() => void) | undefined;
  #incoming: Chunk[] = [];
  #outgoing: Chunk[] = [];
  #endState: { readonly error: unknown } | 'complete' | undefined;
  #wakeReader: (() => void) | undefined;

  get hasEnded(): boolean {
    return this.#endState !== undefined;
  }

  /** Whether the queue has ended without an error: the producer completed the body, or `cancel` was called. */
  get isComplete(): boolean {
    return this.#endState === 'complete';
  }

  push(chunk: Chunk): void {
    if (this.#endState) return;
    this.#incoming.push(chunk);
    this.byteCount += chunk.length;
    this.#wakeReader?.();
  }

  /**
   * Ends the queue. If `endState` has an `error`, `next` throws it after returning the buffered chunks. Later calls are
   * ignored.
   */
  end(endState: { readonly error: unknown } | 'complete'): void {
    this.#endState ??= endState;
    this.#wakeReader?.();
  }

  /** Returns the next chunk, `undefined` at the end, or a promise if no chunk is available yet. */
  next(): Chunk | undefined | Promise<Chunk | undefined> {
    if (this.#outgoing.length === 0 && this.#incoming.length > 0) {
      this.#outgoing = this.#incoming.reverse();
      this.#incoming = [];
    }
    const chunk = this.#outgoing.pop();
    this.byteCount -= chunk?.length ?? 0;
    if (chunk !== undefined || this.#endState === 'complete') return chunk;
    if (this.#endState) throw this.#endState.error;
    const nextChange = new Promise<void>((resolve) => (this.#wakeReader = resolve));
    this.#notifyEmpty();
    return nextChange.then(() => this.next());
  }

  /** Discards the buffered chunks and all later chunks. */
  cancel(): void {
    this.#incoming = [];
    this.#outgoing = [];
    this.byteCount = 0;
    this.end('complete');
    this.#notifyEmpty();
  }

  #notifyEmpty(): void {
    const { onEmpty } = this;
    this.onEmpty = undefined;
    onEmpty?.();
  }
}
