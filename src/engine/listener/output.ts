// Converts the bytes that a listener writes for one request into a reply.
import { isInterruption, type DisturbanceSteps } from '../../model/disturbance/steps.ts';
import {
  findHeader,
  type Header,
  createHeader,
  toHeaders,
  mergeHeaders,
  parseHeaderLines,
} from '../../model/headers.ts';
import { EMPTY_CONTENT, type StreamContent } from '../../model/reply/content.ts';
import {
  EMPTY_RESPONSE,
  mergeResponses,
  type Payload,
  type ResponseSpec,
} from '../../model/reply/response-spec.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import type { OpenExchange } from '../../transport/exchange/open-exchange.ts';
import { ChunkQueue } from '../../transport/exchange/chunk-queue.ts';
import { DisconnectError, sendAnswer, handleReplyError } from '../../transport/exchange/sender.ts';
import {
  type ParseError,
  type BodyFraming,
  type ParserCallbacks,
  Http1Parser,
} from '../../transport/http1/parser.ts';
import { parseResponseHead } from '../../transport/http1/response-head.ts';
import { InformationalRelay } from '../informational-relay.ts';

/** The listener's write callback is delayed while more bytes than this are queued. */
const HIGH_WATER_MARK_BYTES = 64 * 1024;
const OMIT_DATE = createHeader('Date');
const OMIT_CONNECTION = createHeader('Connection');
const OMIT_CONTENT_LENGTH = createHeader('Content-Length');

/** How a listener ended its socket. */
export type SocketEndKind = 'end' | 'destroy' | 'reset';

/**
 * Parses the listener's head into a response spec. The bytes after the head are sent verbatim, unless HTTP/2 or the
 * reply's other fields change the body. In that case only the body's content is kept, and the writer frames it again.
 */
export class ListenerOutput implements ParserCallbacks {
  /** Whether the server adds its Date header to a head that has none. */
  shouldAddDate = false;
  readonly #exchange: OpenExchange;
  readonly #outerSpec: ResponseSpec;
  readonly #isVerbatim: boolean;
  readonly #informationalRelay: InformationalRelay;
  readonly #parser = new Http1Parser('response', this, Infinity);
  readonly #bodyQueue = new ChunkQueue<Buffer | string>();
  /**
   * The progress of the listener's response. In `'unframed'`, the body has no known length, and continues until the
   * listener ends it. In `'after-response'`, the response is complete.
   */
  #phase: 'head' | 'body' | 'unframed' | 'after-response' = 'head';
  #pendingSpec: ResponseSpec<Payload> | undefined;
  #trailers = '';
  /** The length of the prefix of `#parser.pendingText` that is already in `#bodyQueue`. */
  #queuedPendingLength = 0;
  /** The number of bytes written after the end of the response, since backpressure was last applied. */
  #extraByteCount = 0;
  #isFinished = false;
  #finishCallback: (() => void) | undefined;

  /** `outerSpec` is the spec of the `listener` reply, which is overlaid on the listener's response. */
  constructor(exchange: OpenExchange, outerSpec: ResponseSpec) {
    this.#exchange = exchange;
    this.#outerSpec = outerSpec;
    this.#isVerbatim = !exchange.writer.isHttp2 && !isBodyModified(outerSpec, exchange.steps);
    this.#informationalRelay = new InformationalRelay(exchange);
    exchange.beginWait();
    exchange.onReplyFinished(() => this.#bodyQueue.cancel());
  }

  /** Whether the listener has written all of its response. */
  get isResponseComplete(): boolean {
    return this.#phase === 'after-response';
  }

  /** Whether a 'fault' or 'replace' step, and not the listener, determines how the exchange ends. */
  get #isEndedByStep(): boolean {
    return this.#exchange.steps.some(({ action }) => action === 'fault' || action === 'replace');
  }

  /** Consumes the `chunks` of one socket write, and calls `done` when the listener may write more. */
  write(chunks: readonly Buffer[], done: () => void): void {
    for (const bytes of chunks) {
      for (let offset = 0; offset < bytes.length;) offset = this.#consumeBytes(bytes, offset);
    }
    if (this.#phase === 'body') {
      // Queue the framing that the parser still buffers. It holds a chunk's trailing CRLF until the next size line, but
      // many clients wait for that CRLF.
      this.onChunkFraming(this.#parser.pendingText);
      this.#queuedPendingLength = this.#parser.pendingText.length;
    }
    const isQueueFull = this.#bodyQueue.byteCount > HIGH_WATER_MARK_BYTES;
    if (isQueueFull) this.#bodyQueue.onEmpty = done;
    this.#sendPendingResponse();
    if (isQueueFull) return;
    if (this.#phase === 'head' && this.#informationalRelay.needsDrain)
      return this.#informationalRelay.waitForDrain(done);
    if (this.#extraByteCount <= HIGH_WATER_MARK_BYTES) return done();
    this.#extraByteCount = 0;
    const { stream } = this.#exchange.connection;
    const resumeAfterDrain = (): unknown => (stream.writableNeedDrain ? stream.once('drain', done) : done());
    this.#exchange.onReplyFinished(() => void waitForIoPoll().then(resumeAfterDrain));
  }

  /** Fails a started but incomplete response with `error`, after the bytes that are already queued. */
  abortResponse(error: Error): void {
    if (this.#phase !== 'head') this.#bodyQueue.end({ error });
  }

  /** Called when the listener has ended its response, or when that response is no longer needed. */
  finishResponse(): void {
    if (this.#phase !== 'head' && !this.#exchange.isReplyFinished) this.onMessageEnd(this.#trailers);
    this.#isFinished = true;
    this.#finishCallback?.();
  }

  /** Ends the exchange as the listener ended its socket (`kind`), after the bytes written so far have been sent. */
  handleSocketEnd(kind: SocketEndKind): void {
    const exchange = this.#exchange;
    const { connection } = exchange;
    const isReset = kind === 'reset';
    const message = `The listener ${{ end: 'ended', destroy: 'destroyed', reset: 'reset' }[kind]} its socket.`;
    const { pendingText } = this.#parser;
    if (this.#isVerbatim && pendingText !== '' && !exchange.isReplyFinished)
      this.onParseError({ cause: 'it is truncated', text: pendingText });
    else if (this.#phase === 'unframed' && !isReset) this.onMessageEnd('');
    this.#bodyQueue.end({ error: new DisconnectError(message, isReset) });
    this.#sendPendingResponse();
    if (this.#phase === 'head' && !exchange.isReplyFinished)
      return handleReplyError(exchange, new DisconnectError(message, isReset));
    if (exchange.writer.isHttp2 || this.#isEndedByStep) return;
    exchange.onReplyFinished(() =>
      isReset ? connection.resetAfterClientRead(message) : connection.close('completed', message, 'fin'),
    );
  }

  /** Calls `callback` once `finishResponse()` has been called: immediately if it already was. */
  onFinished(callback: () => void): void {
    if (this.#isFinished) callback();
    else this.#finishCallback = callback;
  }

  onHead(text: string): BodyFraming {
    const exchange = this.#exchange;
    const { status, statusText, headers, framing } = parseResponseHead(text, exchange.head.method);
    if (status < 200) return this.#relayInformational(status, headers, text.length);
    const content: StreamContent = this.#isVerbatim
      ? { kind: 'stream', items: this.#bodyQueue, verbatim: this }
      : {
          kind: 'stream',
          items: this.#bodyQueue,
          getTrailers: () => toHeaders(parseHeaderLines(this.#trailers)),
        };
    const keptHeaders = headers.filter((field) => !this.#isSetByWriter(field));
    if (
      !this.shouldAddDate &&
      !findHeader(headers, 'date') &&
      !findHeader(exchange.server.settings.headers, 'date')
    )
      keptHeaders.push(OMIT_DATE);
    if (this.#isVerbatim && !findHeader(headers, 'connection')) keptHeaders.push(OMIT_CONNECTION);
    const innerSpec = { ...EMPTY_RESPONSE, status, statusText, headers: keptHeaders, content };
    this.#pendingSpec = mergeResponses(innerSpec, this.#outerSpec);
    this.#phase = framing === Infinity ? 'unframed' : 'body';
    return framing;
  }

  onBody(bytes: Buffer): void {
    this.#bodyQueue.push(bytes);
  }

  onChunkFraming(text: string): void {
    if (this.#isVerbatim && text.length > this.#queuedPendingLength)
      this.#bodyQueue.push(text.slice(this.#queuedPendingLength));
    this.#queuedPendingLength = 0;
  }

  onMessageEnd(trailers: string): void {
    if (this.#phase === 'head') return;
    this.#trailers = trailers;
    this.#phase = 'after-response';
    this.#bodyQueue.end('complete');
  }

  onParseError({ cause, text }: ParseError): void {
    if (!this.#isVerbatim) {
      const hint =
        'A malformed response can be sent only over HTTP/1, by a reply with no status, encoding, trailers or body fault.';
      return this.#failResponse(new Error(`The listener's response is malformed: ${cause}. ${hint}`));
    }
    if (this.#phase === 'head')
      this.#pendingSpec = { ...EMPTY_RESPONSE, content: { kind: 'raw', items: this.#bodyQueue } };
    this.#phase = 'unframed';
    this.onChunkFraming(text);
  }

  #consumeBytes(bytes: Buffer, offset: number): number {
    const exchange = this.#exchange;
    if (this.#phase === 'after-response') {
      this.#extraByteCount += bytes.length - offset;
      if (this.#isVerbatim && !this.#isEndedByStep)
        exchange.onReplyFinished(() => exchange.connection.write(bytes.subarray(offset)));
    } else if (this.#phase === 'unframed') this.#bodyQueue.push(bytes.subarray(offset));
    else if (!this.#bodyQueue.hasEnded) return this.#parser.parse(bytes, offset);
    return bytes.length;
  }

  #sendPendingResponse(): void {
    const spec = this.#pendingSpec;
    if (!spec) return;
    this.#pendingSpec = undefined;
    this.#exchange.endWait();
    const isEmpty = this.isResponseComplete && this.#bodyQueue.byteCount === 0 && this.#trailers === '';
    if (!isEmpty || !this.#exchange.writer.isHttp2) return sendAnswer(this.#exchange, spec);
    // Use empty content, so that the HEADERS frame ends the stream, as for any other empty reply.
    sendAnswer(this.#exchange, {
      ...spec,
      content: EMPTY_CONTENT,
      headers: mergeHeaders([OMIT_CONTENT_LENGTH], spec.headers),
    });
  }

  #relayInformational(status: number, headers: readonly Header[], byteCount: number): BodyFraming {
    if (status === 101)
      this.#failResponse(new TypeError('A listener cannot answer 101. Use a websocket or an upgrade reply.'));
    // Relay any other 1xx, except a `100 Continue` that the request expects: the server has already sent that one.
    else if (status !== 100 || !this.#exchange.upload.expectsContinue)
      this.#informationalRelay.sendResponse(status, headers, byteCount);
    return 0;
  }

  #failResponse(error: Error): void {
    this.#bodyQueue.end({ error });
    if (this.#phase === 'head') handleReplyError(this.#exchange, error);
  }

  /**
   * Whether the writer generates this header itself: `Connection: keep-alive`, or `Transfer-Encoding: chunked` unless
   * the body is verbatim.
   */
  #isSetByWriter({ key, values: [value] }: Header): boolean {
    if (key === 'connection') return value === 'keep-alive';
    return !this.#isVerbatim && key === 'transfer-encoding' && value === 'chunked';
  }
}

function isBodyModified(
  { status, encoding, trailers, headers }: ResponseSpec,
  steps: DisturbanceSteps,
): boolean {
  return (
    status !== undefined ||
    encoding.length + trailers.length > 0 ||
    headers.some(isFramingHeader) ||
    steps.some((step) =>
      step.action === 'headers'
        ? step.headers.some(isFramingHeader)
        : isInterruption(step) && step.at === 'body',
    )
  );
}

function isFramingHeader({ key }: Header): boolean {
  return key === 'content-length' || key === 'transfer-encoding';
}
