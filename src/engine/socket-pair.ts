import type { Connection } from '../transport/connection/connection.ts';
import { MemorySocket } from './memory-socket.ts';

/** One of two connected in-memory sockets, each of which reads the bytes that the other writes. */
export class PairedSocket extends MemorySocket {
  #peer: PairedSocket = this;
  /** The peer's pending write callback, which `_read` calls to release backpressure. */
  #resumePeerWrite: (() => void) | undefined;

  /**
   * Creates the user's socket and the engine's socket. When either is destroyed, the other reads its remaining bytes
   * and then ends.
   */
  static createPair(connection: Connection): [userSocket: PairedSocket, engineSocket: PairedSocket] {
    const userSocket = new PairedSocket(connection, { allowHalfOpen: false });
    const engineSocket = new PairedSocket(connection, { allowHalfOpen: true });
    userSocket.#peer = engineSocket;
    engineSocket.#peer = userSocket;
    return [userSocket, engineSocket];
  }

  override _read(): void {
    const resume = this.#resumePeerWrite;
    this.#resumePeerWrite = undefined;
    resume?.();
  }

  override _write(bytes: Buffer, _encoding: string, done: () => void): void {
    const peer = this.#peer;
    this.restartIdleTimer();
    peer.restartIdleTimer();
    if (peer.destroyed || bytes.length === 0 || peer.push(bytes)) done();
    else peer.#resumePeerWrite = done;
  }

  override _final(done: () => void): void {
    this.#peer.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.restartIdleTimer();
    this._read();
    if (!this.#peer.destroyed) this.#peer.push(null);
    done(error);
  }
}
