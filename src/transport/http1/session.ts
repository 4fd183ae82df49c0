// Parses the requests of one HTTP/1 connection as they arrive, and starts an exchange for each.
import { parseHeaderLines } from '../../model/headers.ts';
import type { Connection, ConnectionConsumer, TunnelHandler } from '../connection/connection.ts';
import { copyIfShared } from '../connection/shared-read-buffer.ts';
import {
  beginExchange,
  enforceBodyLimit,
  receiveBodyChunk,
  type RequestRejection,
  rejectRequest,
  reportMalformedRequest,
} from '../exchange/incoming-request.ts';
import type { OpenExchange, ExchangeContext } from '../exchange/open-exchange.ts';
import type { UpgradeReceiver } from '../exchange/reply-writer.ts';
import { formatBadRequestReply, createParseRejection, createIncompleteHeadRejection } from './bad-request.ts';
import { type ParseError, type BodyFraming, type ParserCallbacks, Http1Parser } from './parser.ts';
import { ReplyQueue, type RequestReader } from './reply-queue.ts';
import { parseRequestHead } from './request-head.ts';
import { ReceiveBuffer } from './receive-buffer.ts';
import type { Http1Writer } from './writer.ts';

/** Reading stops while this many pipelined requests are unanswered. */
const MAX_PIPELINED_REQUEST_COUNT = 1024;

/** The HTTP/1 protocol handler of a connection. */
export class Http1Session implements ConnectionConsumer, ParserCallbacks, RequestReader {
  readonly acceptsSharedBuffer = true;
  readonly #connection: Connection;
  readonly #enterTunnel: TunnelHandler;
  readonly #parser: Http1Parser;
  readonly #receiveBuffer: ReceiveBuffer;
  readonly #removeCloseListener: () => void;
  readonly #queue: ReplyQueue;
  /** The writer of the request whose body is being read. */
  #uploadingWriter: Http1Writer | undefined;
  /**
   * How incoming bytes are handled. `'wait'` buffers them until the reply shows whether they are another request or
   * belong to another protocol.
   */
  #inputMode: 'parse' | 'wait' | 'discard' | UpgradeReceiver = 'parse';
  #isPaused = false;
  #hasReceivedRequest = false;
  /** The rejection of a malformed head. It is sent after the replies to all earlier requests. */
  #headRejection: RequestRejection | undefined;
  /** The authority of an accepted CONNECT. */
  #tunnelAuthority: string | undefined;
  #hasReceivedFin = false;

  constructor(context: ExchangeContext, enterTunnel: TunnelHandler) {
    const { connection } = context;
    this.#queue = new ReplyQueue(context, this);
    this.#connection = connection;
    this.#enterTunnel = enterTunnel;
    this.#parser = new Http1Parser('request', this, connection.server.settings.limits.head);
    this.#receiveBuffer = new ReceiveBuffer(connection, (bytes, offset) => this.#consumeBytes(bytes, offset));
    this.#removeCloseListener = connection.onClose((outcome) => {
      this.#inputMode = 'discard';
      this.#queue.endAllExchanges(outcome);
      this.#uploadingWriter?.exchange.forceEnd(outcome);
    });
  }

  get isBusy(): boolean {
    return this.#queue.length > 0;
  }

  get exchanges(): OpenExchange[] {
    return this.#queue.exchanges;
  }

  get isWaitingForClient(): boolean {
    return this.#queue.exchanges[0]?.isWaitingForClient ?? true;
  }

  onData(bytes: Buffer): void {
    this.#receiveBuffer.push(bytes);
    this.processInput();
    this.#receiveBuffer.copyLastChunkIfShared();
  }

  onEnd(): void {
    this.#hasReceivedFin = true;
    this.processInput();
  }

  onHead(text: string): BodyFraming {
    const head = parseRequestHead(text);
    if (typeof head === 'string') {
      this.onParseError({ cause: head, text });
      return 0;
    }
    const cause = head.framingError ?? head.protocolViolation;
    const rejection = cause === undefined ? undefined : this.#createRejection({ cause, text });
    const hasNoBody = head.framing === 0 && !rejection;
    const writer = this.#queue.addRequest(head);
    this.#hasReceivedRequest = true;
    if (hasNoBody) this.#updateInputMode(writer);
    else this.#uploadingWriter = writer;
    beginExchange(
      writer.exchange,
      hasNoBody,
      this.#queue.acceptsRequests ? this.#queue.context.answerExchange : undefined,
      rejection,
    );
    return head.framing;
  }

  onChunkSize(size: number): void {
    if (this.#uploadingWriter) enforceBodyLimit(this.#uploadingWriter.exchange, size);
  }

  onBody(bytes: Buffer): void {
    if (this.#uploadingWriter) receiveBodyChunk(this.#uploadingWriter.exchange, bytes);
  }

  onMessageEnd(trailers: string): void {
    const writer = this.#uploadingWriter;
    if (!writer) return;
    this.#uploadingWriter = undefined;
    this.#updateInputMode(writer);
    writer.exchange.upload.end(true, trailers === '' ? undefined : parseHeaderLines(trailers));
  }

  onParseError(error: ParseError): void {
    if (this.#uploadingWriter) rejectRequest(this.#uploadingWriter.exchange, this.#createRejection(error));
    else if (this.#inputMode === 'parse') this.#rejectHead(this.#createRejection(error));
  }

  setPaused(isPaused: boolean): void {
    if (isPaused === this.#isPaused) return;
    this.#isPaused = isPaused;
    if (!isPaused) this.processInput();
  }

  discardBody(shouldStall: boolean): void {
    const isReplyFinished = this.#uploadingWriter?.exchange.isReplyFinished;
    this.#uploadingWriter = undefined;
    this.#inputMode = shouldStall ? 'wait' : 'discard';
    // If the reply has already finished, it announced keep-alive. Close the connection anyway, because no further
    // request can be read after a discarded body.
    if (isReplyFinished) this.#connection.close('error', "The rest of a request's body was refused.", 'fin');
  }

  switchProtocol(receiver: UpgradeReceiver): void {
    this.#inputMode = receiver;
    this.processInput();
  }

  onWaitStart(): void {
    if (this.#hasReceivedFin) this.#queue.checkClientDisconnect();
  }

  onReplyEnd(tunnelAuthority: string | undefined): void {
    this.#tunnelAuthority = tunnelAuthority;
    if (tunnelAuthority === undefined && this.#inputMode === 'wait' && this.#queue.length === 0)
      this.#inputMode = 'parse';
  }

  #consumeBytes(bytes: Buffer, offset: number): number {
    const inputMode = this.#inputMode;
    if (inputMode === 'discard') return bytes.length;
    if (inputMode === 'wait' || this.#isPaused) return offset;
    if (inputMode === 'parse' || this.#uploadingWriter) {
      return this.#uploadingWriter || this.#queue.length < MAX_PIPELINED_REQUEST_COUNT
        ? this.#parser.parse(bytes, offset)
        : offset;
    }
    this.#isPaused = true;
    inputMode(copyIfShared(bytes.subarray(offset)), () => this.setPaused(false));
    return bytes.length;
  }

  #updateInputMode({ exchange, isPersistent, isReusable, request }: Http1Writer): void {
    if (this.#inputMode !== 'parse') return;
    // Buffer further input until the reply starts, because the reply may switch protocols, or keep the connection open
    // although the server's `keepAlive` option is false.
    if ((request.offersProtocolSwitch || (isReusable && !isPersistent)) && !exchange.hasResponseStarted)
      this.#inputMode = 'wait';
    else if (!isPersistent) this.#inputMode = 'discard';
  }

  processInput(): void {
    const connection = this.#connection;
    if (!this.#receiveBuffer.drain() || connection.closed) return;
    if (this.#tunnelAuthority !== undefined) return this.#switchToTunnel(this.#tunnelAuthority);
    if (this.#hasReceivedFin && this.#receiveBuffer.isEmpty) {
      if (this.#uploadingWriter && this.#queue.length <= 1) return connection.handleClientClose();
      const inputMode = this.#inputMode;
      const upload = this.#uploadingWriter?.exchange.upload;
      this.#inputMode = 'discard';
      this.#uploadingWriter = undefined;
      upload?.end(false);
      if (typeof inputMode === 'function') inputMode(undefined, () => undefined);
      if (inputMode === 'parse' && !upload && this.#parser.pendingText)
        this.#rejectHead(createIncompleteHeadRejection(this.#parser.pendingText));
    }
    if (this.#headRejection && this.#queue.length === 0 && !this.#queue.isFaulted)
      this.#sendHeadRejection(this.#headRejection);
    else if (this.#hasReceivedFin) this.#queue.checkClientDisconnect();
  }

  #switchToTunnel(authority: string): void {
    this.#removeCloseListener();
    this.#enterTunnel(this.#connection, authority, this.#receiveBuffer.takeAll());
    if (this.#hasReceivedFin) this.#connection.consumer.onEnd();
  }

  #rejectHead(rejection: RequestRejection): void {
    this.#inputMode = 'discard';
    this.#headRejection = rejection;
    reportMalformedRequest(this.#connection, rejection, rejection.bytes.toString('latin1'));
  }

  #sendHeadRejection(rejection: RequestRejection): void {
    this.#connection.write(formatBadRequestReply(rejection, this.#connection));
    this.#connection.close('error', rejection.message, 'fin');
  }

  #createRejection(error: ParseError): RequestRejection {
    const location = this.#uploadingWriter ? 'body' : this.#hasReceivedRequest ? 'later-head' : 'first-head';
    return createParseRejection(error, location, this.#connection.server.settings.limits.head);
  }
}
