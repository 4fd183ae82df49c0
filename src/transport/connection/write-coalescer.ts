import { EMPTY_CONTENT } from '../../model/reply/content.ts';

/** Enough for most heads with a short body. */
const INITIAL_BUFFER_BYTES = 384;
const MAX_COALESCED_BYTES = 4096;

/**
 * Copies small writes into one `Buffer`, which is cheaper to send than a list of buffers or a string. Deno also
 * mishandles a string write.
 */
export class WriteCoalescer {
  #buffer = EMPTY_CONTENT.bytes;
  #byteCount = 0;

  get isEmpty(): boolean {
    return this.#byteCount === 0;
  }

  /**
   * Appends bytes or Latin-1 text. Returns false, and appends nothing, if the total would exceed `MAX_COALESCED_BYTES`.
   */
  tryAppend(data: Buffer | string): boolean {
    const start = this.#byteCount;
    const end = start + data.length;
    if (end > MAX_COALESCED_BYTES) return false;
    if (end > this.#buffer.length) {
      const grownBuffer = Buffer.allocUnsafe(Math.max(INITIAL_BUFFER_BYTES, end + start));
      if (start > 0) grownBuffer.set(this.#buffer.subarray(0, start));
      this.#buffer = grownBuffer;
    }
    if (typeof data === 'string') this.#buffer.write(data, start, 'latin1');
    else this.#buffer.set(data, start);
    this.#byteCount = end;
    return true;
  }

  /** Returns the buffered bytes, and empties the buffer. */
  takeBytes(): Buffer {
    const bytes = this.#buffer.subarray(0, this.#byteCount);
    this.#buffer = EMPTY_CONTENT.bytes;
    this.#byteCount = 0;
    return bytes;
  }
}
