import type { Connection } from '../connection/connection.ts';
import { copyIfShared } from '../connection/shared-read-buffer.ts';
import { watchPeerDisconnect } from '../connection/peer-state.ts';

/**
 * The connection is paused only above this many buffered bytes, because a paused socket emits no event when the client
 * disconnects.
 */
const MAX_BUFFERED_BYTES = 64 * 1024;

/** Buffers received bytes until they are consumed. When it is full, it pauses the connection to apply backpressure. */
export class ReceiveBuffer {
  readonly #connection: Connection;
  readonly #consume: (bytes: Buffer, offset: number) => number;
  readonly #chunks: Buffer[] = [];
  #offset = 0;
  #bufferedBytes = 0;
  #isDraining = false;
  /** Set while the connection is paused. */
  #stopDisconnectPolling: (() => void) | undefined;
  #maxBufferedBytes = MAX_BUFFERED_BYTES;

  /** `consume` returns the offset that it reached, or `offset` unchanged if it cannot accept bytes at present. */
  constructor(connection: Connection, consume: (bytes: Buffer, offset: number) => number) {
    this.#connection = connection;
    this.#consume = consume;
    connection.onClose(() => this.#stopDisconnectPolling?.());
  }

  get isEmpty(): boolean {
    return this.#bufferedBytes === 0;
  }

  push(bytes: Buffer): void {
    this.#chunks.push(bytes);
    this.#bufferedBytes += bytes.length;
  }

  /** Copies the last chunk if it is not fully consumed and points into the shared read buffer. */
  copyLastChunkIfShared(): void {
    const lastChunk = this.#bufferedBytes > 0 ? this.#chunks.pop() : undefined;
    if (lastChunk) this.#chunks.push(copyIfShared(lastChunk));
  }

  /** Passes buffered bytes to `consume` until it accepts no more. A reentrant call does nothing and returns false. */
  drain(): boolean {
    if (this.#isDraining) return false;
    this.#isDraining = true;
    for (let chunk = this.#chunks[0]; chunk; chunk = this.#chunks[0]) {
      const start = this.#offset;
      const end = this.#consume(chunk, start);
      if (end === start) break;
      this.#bufferedBytes -= end - start;
      this.#offset = end < chunk.length ? end : 0;
      if (end === chunk.length) this.#chunks.shift();
    }
    this.#isDraining = false;
    this.#setPaused(this.#bufferedBytes > this.#maxBufferedBytes && !this.#connection.closed);
    return true;
  }

  /** Removes and returns all buffered bytes. Must not be called from within `consume`. */
  takeAll(): Buffer {
    const bytes = Buffer.concat(this.#chunks.splice(0)).subarray(this.#offset);
    this.#offset = this.#bufferedBytes = 0;
    this.#setPaused(false);
    return bytes;
  }

  #setPaused(isPaused: boolean): void {
    if (isPaused === (this.#stopDisconnectPolling !== undefined)) return;
    const { stream } = this.#connection;
    this.#stopDisconnectPolling?.();
    this.#stopDisconnectPolling = undefined;
    if (!isPaused) return void stream.resume();
    stream.pause();
    this.#stopDisconnectPolling = watchPeerDisconnect(this.#connection, () => {
      // The client has closed its side, so remove the limit: no more data can arrive, and the FIN can be read only
      // after the bytes in the kernel's buffer.
      this.#maxBufferedBytes = Infinity;
      this.#setPaused(false);
    });
  }
}
