// Forwards a request to a backend, and relays the backend's response.
import type { Readable } from 'node:stream';
import { sanitizeLine } from '../../model/escape.ts';
import { formatHeaders, type Header, toHeaders, parseHeaderLines } from '../../model/headers.ts';
import type { Backend } from '../../model/reply/backend.ts';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import {
  EMPTY_RESPONSE,
  createTextResponse,
  mergeResponses,
  type Payload,
  type ResponseSpec,
} from '../../model/reply/response-spec.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { EMPTY_ARRAY } from '../../model/values.ts';
import type { OpenExchange } from '../../transport/exchange/open-exchange.ts';
import { ChunkQueue } from '../../transport/exchange/chunk-queue.ts';
import {
  DisconnectError,
  sendAnswer,
  handleReplyError,
  sendErrorReply,
} from '../../transport/exchange/sender.ts';
import {
  type ParseError,
  type BodyFraming,
  type ParserCallbacks,
  Http1Parser,
} from '../../transport/http1/parser.ts';
import { type ParsedResponseHead, parseResponseHead } from '../../transport/http1/response-head.ts';
import { InformationalRelay } from '../informational-relay.ts';
import { BackendConnection, type BackendConnectionHandler } from './backend-connection.ts';
import {
  findResponseDefect,
  type OutgoingHead,
  buildRequestHead,
  buildResponseHeaders,
  translateResponseHeaders,
} from './heads.ts';
import { parseConnectionOptions, removeHopByHop } from './hop-by-hop.ts';
import { createFinalRecipientResponse } from './max-forwards.ts';
import { acquirePipelineLock } from './pipeline-lock.ts';
import { UrlMapping } from './url-mapping.ts';

/** Reading from the backend pauses while more bytes than this are queued for the client. */
const HIGH_WATER_MARK_BYTES = 64 * 1024;
const MAX_HEAD_BYTES = 16 * 1024 * 1024;

const UNANNOUNCED_TRAILERS_REASON =
  'Its trailers were dropped, because HTTP/1.1 cannot send trailers after a body with a Content-Length. ' +
  'Announce them in a Trailer header, or omit Content-Length.';

/**
 * Forwards `request` to `backend` and sends the response, overlaid with `outerSpec`, the spec of the `forward` reply.
 */
export function forwardRequest(
  backend: Backend,
  exchange: OpenExchange,
  request: RecordedRequest,
  outerSpec: ResponseSpec,
): void {
  if (request.method === 'CONNECT')
    throw new TypeError(
      'A forward cannot answer CONNECT. Let the server open the tunnel, and forward the requests inside it.',
    );
  const ownResponse = createFinalRecipientResponse(request);
  if (ownResponse) return sendAnswer(exchange, mergeResponses(ownResponse, outerSpec));
  acquirePipelineLock(exchange, (releaseLock) => {
    exchange.onReplyFinished(releaseLock);
    try {
      if (!exchange.isReplyFinished)
        new RequestForwarder(backend, exchange, request, outerSpec, releaseLock).start();
    } catch (error) {
      handleReplyError(exchange, error);
    }
  });
}

class RequestForwarder implements BackendConnectionHandler, ParserCallbacks {
  readonly #exchange: OpenExchange;
  readonly #origin: string;
  readonly #outerSpec: ResponseSpec;
  readonly #releaseLock: () => void;
  readonly #mapping: UrlMapping;
  readonly #requestHead: OutgoingHead;
  readonly #informationalRelay: InformationalRelay;
  readonly #connection: BackendConnection;
  readonly #parser = new Http1Parser('response', this, MAX_HEAD_BYTES);
  readonly #responseBodyQueue = new ChunkQueue<Buffer>();
  /** How much of the request has been sent, and how much of the response has been received. */
  #requestProgress: 'none' | 'head' | 'complete' = 'none';
  #responseProgress: 'none' | 'head' | 'complete' | 'failed' = 'none';
  /** The request body, if it is being streamed to the backend as it arrives. */
  #requestBody: Readable | undefined;
  #responseHead: ParsedResponseHead | undefined;
  #isReusable = false;
  #trailers = '';

  constructor(
    backend: Backend,
    exchange: OpenExchange,
    request: RecordedRequest,
    outerSpec: ResponseSpec,
    releaseLock: () => void,
  ) {
    this.#exchange = exchange;
    this.#releaseLock = releaseLock;
    this.#origin = backend.origin;
    this.#outerSpec = outerSpec;
    this.#mapping = new UrlMapping(backend, request);
    this.#requestHead = buildRequestHead(backend, exchange, request, this.#mapping);
    this.#informationalRelay = new InformationalRelay(exchange);
    this.#connection = BackendConnection.acquire(backend, exchange.connection);
  }

  /**
   * Whether a failed response must reset the client's connection. An HTTP/1.0 client receives a chunked body without
   * its framing, so after a normal close it would take a truncated body as complete.
   */
  get #needsReset(): boolean {
    return this.#exchange.head.httpVersion === '1.0' && this.#responseHead?.framing === 'chunked';
  }

  start(): void {
    const exchange = this.#exchange;
    this.#connection.attachHandler(this);
    exchange.beginWait();
    exchange.onReplyFinished(() => {
      // Abort only if the backend's response is incomplete. After an early complete response, keep sending the request
      // body.
      if (this.#responseProgress !== 'complete') this.#abortBackendRequest();
    });
  }

  handleConnect(): void {
    const { socket } = this.#connection;
    const { upload } = this.#exchange;
    const { text, isChunked } = this.#requestHead;
    const completeBody = upload.body?.complete ? upload.body.bytes : undefined;
    const hasBodyToWrite = completeBody !== undefined && (isChunked || completeBody.length > 0);
    this.#requestProgress = 'head';
    if (hasBodyToWrite) socket.cork();
    socket.write(Buffer.from(text, 'latin1'));
    if (completeBody) {
      this.#writeRequestBody(completeBody);
      this.#endRequestBody();
      if (hasBodyToWrite) socket.uncork();
      return;
    }
    // Pass false, so that reading the body does not send `100 Continue`: that is the backend's decision.
    const body = (this.#requestBody = upload.createReadStream(false));
    body.on('data', (bytes: Buffer) => this.#writeRequestBody(bytes) || body.pause());
    body.on('end', () => this.#endRequestBody());
    body.on('error', (error) => {
      this.#responseBodyQueue.end({ error });
      this.#abortBackendRequest();
    });
  }

  handleDrain(): void {
    this.#requestBody?.resume();
  }

  handleData(bytes: Buffer): void {
    const { socket } = this.#connection;
    const hadHead = this.#responseHead !== undefined;
    let offset = 0;
    while (offset < bytes.length && (this.#responseProgress === 'none' || this.#responseProgress === 'head'))
      offset = this.#parser.parse(bytes, offset);
    // Do not reuse a connection that has extra bytes after the response: they would be parsed as the next response.
    if (offset < bytes.length) this.#isReusable = false;
    if (this.#responseProgress === 'complete') this.#releaseConnectionIfDone();
    else if (this.#responseBodyQueue.byteCount > HIGH_WATER_MARK_BYTES) {
      socket.pause();
      this.#responseBodyQueue.onEmpty = () => void socket.resume();
    } else if (this.#responseProgress === 'none' && this.#informationalRelay.needsDrain) {
      socket.pause();
      this.#informationalRelay.waitForDrain(() => void socket.resume());
    }
    if (this.#responseHead && !hadHead) this.#sendResponse(this.#responseHead);
  }

  handleHalfClose(): boolean {
    if (this.#responseHead?.framing === Infinity && this.#responseHead.status !== 101) this.onMessageEnd('');
    if (this.#responseProgress !== 'complete') return false;
    this.#isReusable = false;
    this.#releaseConnectionIfDone();
    return true;
  }

  handleClose(isReset: boolean): void {
    const framing = this.#responseHead?.framing;
    this.#requestBody?.destroy();
    if (this.#responseProgress === 'complete' || (framing === Infinity && !isReset))
      return this.#responseBodyQueue.end('complete');
    const message = `The backend ${this.#origin} ${isReset ? 'reset' : 'closed'} the connection.`;
    this.#failResponse(new DisconnectError(message, isReset || this.#needsReset));
  }

  handleFailure(reason: string, cause?: unknown): void {
    this.#failResponse(this.#createError(reason, cause));
  }

  onHead(text: string): BodyFraming {
    const exchange = this.#exchange;
    const response = parseResponseHead(text, exchange.head.method);
    const { status, headers } = response;
    if (status < 200 && status !== 101) {
      this.#informationalRelay.sendResponse(
        status,
        translateResponseHeaders(response, this.#mapping),
        text.length,
      );
      return 0;
    }
    const cause = findResponseDefect(response, this.#requestHead.offersUpgrade, exchange.head.httpVersion);
    if (cause) {
      this.onParseError({ cause, text });
      return 0;
    }
    const framing = status === 101 ? Infinity : response.framing;
    this.#responseProgress = 'head';
    this.#responseHead = { ...response, framing };
    this.#isReusable =
      !this.#requestHead.closesConnection &&
      text.startsWith('HTTP/1.1') &&
      !parseConnectionOptions(headers).has('close');
    return framing;
  }

  onBody(bytes: Buffer): void {
    this.#responseBodyQueue.push(bytes);
  }

  onMessageEnd(trailers: string): void {
    if (this.#responseProgress !== 'head') return;
    this.#responseProgress = 'complete';
    this.#trailers = trailers;
    this.#responseBodyQueue.end('complete');
  }

  onParseError({ cause, isTooLarge }: ParseError): void {
    this.handleFailure(`Its response is malformed: ${isTooLarge ? `its ${cause} too large` : cause}.`);
  }

  #sendResponse(response: ParsedResponseHead): void {
    const exchange = this.#exchange;
    const { status, statusText, framing } = response;
    const { socket } = this.#connection;
    if (status === 101)
      exchange.upgradeReceiver = (bytes, onWritten) =>
        void (bytes ? socket.write(bytes, onWritten) : socket.end());
    const getTrailers = (): Header[] =>
      removeHopByHop(toHeaders(parseHeaderLines(this.#trailers)), parseConnectionOptions(response.headers));
    // After a 101, `isServerIo` keeps the client's FIN from aborting the exchange. The FIN is relayed to the backend,
    // and only the backend ends the exchange.
    const content: Payload =
      this.#responseProgress === 'complete' && framing !== 'chunked'
        ? {
            kind: 'bytes',
            bytes: (this.#responseBodyQueue.next() as Buffer | undefined) ?? EMPTY_CONTENT.bytes,
          }
        : {
            kind: 'stream',
            items: this.#responseBodyQueue,
            hasExactLength: true,
            isServerIo: status === 101,
            getTrailers,
          };
    exchange.endWait();
    this.#releaseLock();
    const headers = buildResponseHeaders(response, exchange, this.#mapping);
    sendAnswer(
      exchange,
      mergeResponses({ ...EMPTY_RESPONSE, status, statusText, headers, content }, this.#outerSpec),
    );
  }

  #writeRequestBody(bytes: Buffer): boolean {
    const { socket } = this.#connection;
    if (bytes.length === 0) return true;
    if (!this.#requestHead.isChunked) return socket.write(bytes);
    socket.cork();
    socket.write(`${bytes.length.toString(16)}\r\n`);
    socket.write(bytes);
    const canWriteMore = socket.write('\r\n');
    socket.uncork();
    return canWriteMore;
  }

  #endRequestBody(): void {
    const { isChunked, connectionOptions } = this.#requestHead;
    const trailers = removeHopByHop(
      toHeaders(this.#exchange.upload.body?.trailers ?? EMPTY_ARRAY),
      connectionOptions,
    );
    if (isChunked)
      this.#connection.socket.write(Buffer.from(`0\r\n${formatHeaders(trailers)}\r\n`, 'latin1'));
    else if (trailers.length > 0) this.#exchange.reportError(this.#createError(UNANNOUNCED_TRAILERS_REASON));
    this.#requestProgress = 'complete';
    if (this.#responseProgress === 'complete') this.#releaseConnectionIfDone();
  }

  /**
   * Returns the backend connection to the pool or closes it, if the request has been fully sent. Call it only once the
   * response is complete.
   */
  #releaseConnectionIfDone(): void {
    if (this.#requestProgress !== 'complete') return;
    if (this.#isReusable) this.#connection.returnToPool();
    else this.#connection.close();
  }

  /**
   * Ends the reply with `error`. If the backend's head has arrived, the error follows the body received so far.
   * Otherwise it replaces the response.
   */
  #failResponse(error: Error): void {
    const exchange = this.#exchange;
    this.#abortBackendRequest();
    if (this.#responseProgress === 'complete') return;
    this.#responseProgress = 'failed';
    if (this.#needsReset && !(error instanceof DisconnectError)) {
      exchange.reportError(error);
      return this.#responseBodyQueue.end({ error: new DisconnectError(error.message, true) });
    }
    if (this.#responseHead) return this.#responseBodyQueue.end({ error });
    if (error instanceof DisconnectError)
      return void (exchange.isUnanswered && handleReplyError(exchange, error));
    exchange.reportError(error);
    sendErrorReply(exchange, createTextResponse(502, error.message));
  }

  #createError(reason: string, cause?: unknown): Error {
    const { method, target } = this.#exchange.head;
    const message = `Cannot forward ${sanitizeLine(`${method} ${target}`)} to ${this.#origin}: ${reason}`;
    return new Error(message, cause === undefined ? {} : { cause });
  }

  #abortBackendRequest(): void {
    this.#connection.destroy();
    this.#requestBody?.destroy();
  }
}
