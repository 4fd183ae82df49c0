// Relays the 1xx responses of a listener or a backend, with backpressure.
import type { Header } from '../model/headers.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { relayInformational } from '../transport/exchange/sender.ts';

const HIGH_WATER_MARK_BYTES = 64 * 1024;

/** Relays the 1xx responses of one exchange. Their source must pause while `needsDrain` is true. */
export class InformationalRelay {
  readonly #exchange: OpenExchange;
  #bytesSinceDrain = 0;

  constructor(exchange: OpenExchange) {
    this.#exchange = exchange;
  }

  get needsDrain(): boolean {
    return this.#bytesSinceDrain > HIGH_WATER_MARK_BYTES;
  }

  /** Sends a 1xx response whose head is `byteCount` bytes long in HTTP/1. */
  sendResponse(status: number, headers: readonly Header[], byteCount: number): void {
    // The connection can be closed here, because a request that a disturbance has delayed is still handled after its
    // client has disconnected.
    if (this.#exchange.connection.closed) return;
    this.#bytesSinceDrain += byteCount;
    relayInformational(this.#exchange, status, headers);
  }

  /** Calls `callback` once, when the client's connection has been flushed or has closed, or the reply has finished. */
  waitForDrain(callback: () => void): void {
    const { connection, writer } = this.#exchange;
    this.#bytesSinceDrain = 0;
    if (connection.closed) return callback();
    let isPending = true;
    const finishWait = (): void => {
      if (!isPending) return;
      isPending = false;
      cancelCloseListener();
      callback();
    };
    const cancelCloseListener = connection.onClose(finishWait);
    this.#exchange.onReplyFinished(finishWait);
    // Also wait for the connection to flush: `callWhenReady` alone would not wait on HTTP/2, which has no flow control
    // for HEADERS frames.
    writer.callWhenReady(() => connection.callAfterFlush(0, finishWait));
  }
}
