// Sends the replies of one HTTP/1 connection in the order of their requests, and decides when the connection closes.
import type { Outcome } from '../../model/event.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import type { OpenExchange, ExchangeContext } from '../exchange/open-exchange.ts';
import type { UpgradeReceiver } from '../exchange/reply-writer.ts';
import type { ClientInput } from '../exchange/upload.ts';
import type { Http1RequestHead } from './request-head.ts';
import { type ConnectionDisposition, Http1Writer, type Http1WriterQueue } from './writer.ts';

/** The methods that `ReplyQueue` calls on the session, which reads the requests. */
export interface RequestReader extends ClientInput {
  /** Processes the buffered input, and closes the connection if no work remains on it. */
  processInput(): void;
  switchProtocol(receiver: UpgradeReceiver): void;
  /**
   * Called when a reply has ended and the connection stays open. `tunnelAuthority` is set after an accepted CONNECT.
   */
  onReplyEnd(tunnelAuthority: string | undefined): void;
}

/** The writers of the replies that have not ended, in request order. */
export class ReplyQueue implements Http1WriterQueue {
  readonly context: ExchangeContext;
  readonly input: RequestReader;
  readonly #writers: Http1Writer[] = [];
  /**
   * Which replies may still be sent: `'all'`, only those to requests that are already `'routed'`, or none after a
   * fault. With `'fault-imminent'`, unlike `'faulted'`, the client's FIN does not close the connection before the fault
   * does.
   */
  #outputState: 'all' | 'routed' | 'faulted' | 'fault-imminent' = 'all';
  #nextSequence = 0;
  #isInGracePeriod = false;

  constructor(context: ExchangeContext, reader: RequestReader) {
    this.context = context;
    this.input = reader;
  }

  get length(): number {
    return this.#writers.length;
  }

  get exchanges(): OpenExchange[] {
    return this.#writers.map(({ exchange }) => exchange);
  }

  /** Whether a new request is routed and answered. */
  get acceptsRequests(): boolean {
    return this.#outputState === 'all';
  }

  /** Whether a fault has been injected into the connection. */
  get isFaulted(): boolean {
    return this.#outputState === 'faulted' || this.#outputState === 'fault-imminent';
  }

  /** Creates and enqueues the writer for the reply to a new request. */
  addRequest(head: Http1RequestHead): Http1Writer {
    const writer = new Http1Writer(this, head, this.#nextSequence++);
    this.#writers.push(writer);
    return writer;
  }

  /** Ends every queued exchange with `outcome`. Call this when the connection has closed. */
  endAllExchanges(outcome: Outcome): void {
    for (const { exchange } of this.#writers.splice(0)) exchange.forceEnd(outcome);
  }

  isFirst(writer: Http1Writer): boolean {
    return this.#writers[0] === writer && !this.isFaulted;
  }

  switchProtocol(receiver: UpgradeReceiver): void {
    this.input.switchProtocol(receiver);
  }

  stopRouting(): void {
    if (this.#outputState === 'all') this.#outputState = 'routed';
  }

  markFaulted(isImminent: boolean): void {
    this.#outputState = isImminent ? 'fault-imminent' : 'faulted';
    this.input.processInput();
  }

  onReplyEnd({ exchange }: Http1Writer, disposition: ConnectionDisposition): void {
    this.#writers.shift();
    if (this.isFaulted) return this.input.processInput();
    if (disposition === 'close') return this.#closeAfterUpload(exchange);
    this.input.onReplyEnd(disposition === 'tunnel' ? exchange.head.target : undefined);
    this.#writers[0]?.onFirstInQueue();
    this.input.processInput();
  }

  /** Call this after the client's FIN. Closes the connection, unless the next reply can be sent without waiting. */
  checkClientDisconnect(): void {
    if (this.#outputState === 'fault-imminent') return;
    const { connection } = this.context;
    const exchange = this.#writers[0]?.exchange;
    const isAbandoned = exchange?.upload.body?.complete === false && exchange.isUnanswered;
    if (!exchange || exchange.isReplyFinished || this.isFaulted || isAbandoned)
      return connection.handleClientClose();
    if (!exchange.isBusy || this.#isInGracePeriod) return;
    // Wait for one I/O poll, so that an async handler that awaits nothing slow can still answer.
    this.#isInGracePeriod = true;
    void waitForIoPoll().then(() => {
      this.#isInGracePeriod = false;
      if (this.#writers[0]?.exchange !== exchange) this.checkClientDisconnect();
      else if (exchange.isBusy) connection.handleClientClose();
    });
  }

  #closeAfterUpload(exchange: OpenExchange): void {
    const { connection } = this.context;
    const closeConnection = (): void =>
      exchange.isErrorReply
        ? connection.close('error', 'The server closed the connection after an error.', 'fin')
        : connection.close('completed', 'The server closed the connection after its reply.', 'fin');
    if (exchange.upload.body || exchange.upload.isAwaitingContinue) return closeConnection();
    // The FIN may delimit the response body, so send it without waiting for the rest of the request body.
    connection.flush();
    connection.stream.end();
    exchange.upload.callWhenEnded(closeConnection);
    this.input.processInput();
  }
}
