// Pipelined requests go to the backend on separate connections, where they could overtake one another. RFC 9112 section
// 9.3.2 allows parallel processing only among safe methods, so each client connection has a readers-writer lock.
import type { Connection } from '../../transport/connection/connection.ts';
import type { OpenExchange } from '../../transport/exchange/open-exchange.ts';

const SAFE_METHODS = ['GET', 'HEAD', 'OPTIONS', 'TRACE'];

/**
 * Starts forwarding a request. It must call the idempotent `releaseLock` when the backend has responded or the reply
 * has finished.
 */
type StartForward = (releaseLock: () => void) => void;

const locks = new WeakMap<Connection, PipelineLock>();

/** Calls `start` when no earlier request on the connection conflicts with this one: synchronously if none is pending. */
export function acquirePipelineLock(exchange: OpenExchange, start: StartForward): void {
  // HTTP/2 needs no lock, because its streams have no order.
  if (exchange.writer.isHttp2) return start(() => undefined);
  const lock = locks.get(exchange.connection) ?? new PipelineLock();
  locks.set(exchange.connection, lock);
  lock.acquire(exchange.head.sequence, SAFE_METHODS.includes(exchange.head.method), start);
}

class PipelineLock {
  readonly #waiters: { readonly isShared: boolean; readonly start: StartForward }[] = [];
  #holderCount = 0;
  #isShared = false;
  #lastSequence = -1;

  acquire(sequence: number, isShared: boolean, start: StartForward): void {
    // Skip the lock if a later request was queued first, because this one was delayed in routing. Waiting could
    // deadlock: the later exchange cannot end before this one.
    if (sequence < this.#lastSequence) return start(() => undefined);
    this.#lastSequence = sequence;
    this.#waiters.push({ isShared, start });
    this.#startWaiters();
  }

  #startWaiters(): void {
    for (let next = this.#waiters[0]; next; next = this.#waiters[0]) {
      if (this.#holderCount > 0 && !(this.#isShared && next.isShared)) return;
      this.#waiters.shift();
      this.#holderCount++;
      this.#isShared = next.isShared;
      next.start(this.#createReleaseCallback());
    }
  }

  #createReleaseCallback(): () => void {
    let isHeld = true;
    return () => {
      if (!isHeld) return;
      isHeld = false;
      this.#holderCount--;
      // Start the waiters in a microtask, so that a connection that is closing has ended all of its exchanges first.
      if (this.#waiters.length > 0) void Promise.resolve().then(() => this.#startWaiters());
    };
  }
}
