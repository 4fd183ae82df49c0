// Writes one HTTP/2 reply, and tracks its frames until they are sent.
import type { ServerHttp2Stream } from 'node:http2';
import { isHttp2Effect } from '../../model/disturbance/fault.ts';
import type { FaultStep } from '../../model/disturbance/steps.ts';
import type { Header, HeaderLines } from '../../model/headers.ts';
import { EMPTY_ARRAY } from '../../model/values.ts';
import type { CloseReason } from '../connection/connection.ts';
import { OpenExchange, type ParsedHead, type ExchangeContext } from '../exchange/open-exchange.ts';
import type { ReplyWriter, ResponseHead } from '../exchange/reply-writer.ts';
import { toHttp2Fields, toHttp2Head } from './headers.ts';
import { FRAME_FLAG, type Http2Frame, FRAME_TYPE, FRAME_HEADER_BYTES } from './outgoing-frames.ts';
import { StreamInput } from './stream-input.ts';

/** The interface of `Http2Session` that each `Http2Writer` on the connection uses. */
export interface Http2WriterSession {
  readonly context: ExchangeContext;
  sendBytes(bytes: Buffer): void;
  /** Discards all later output, on every stream. */
  muteOutput(): void;
  runAfterPreface(callback: () => void): void;
  /** Sends RST_STREAM immediately, even on a closed stream. */
  resetStream(stream: ServerHttp2Stream, streamId: number, code: number): void;
  /**
   * Sends GOAWAY, and closes the connection: immediately if `code` is not 0, and otherwise once the open streams
   * finish. The client may retry the request of `refusedWriter`.
   */
  sendGoaway(code: number, reason: CloseReason, message: string, refusedWriter?: Http2Writer): void;
  openTunnel(stream: ServerHttp2Stream, authority: string): void;
}

const NO_ERROR = 0;
const INTERNAL_ERROR = 2;

/** Writes the reply to one HTTP/2 request. */
export class Http2Writer implements ReplyWriter {
  readonly isHttp2 = true;
  readonly streamId: number;
  readonly exchange: OpenExchange;
  readonly #session: Http2WriterSession;
  readonly #stream: ServerHttp2Stream;
  #head: ResponseHead | undefined;
  /** The header lines of `#head` that HTTP/2 can carry. */
  #lines: HeaderLines = EMPTY_ARRAY;
  /** The number of heads, and of body bytes, that were passed to Node and are not sent yet. */
  #pendingHeadCount = 0;
  #pendingBodyBytes = 0;
  /** How many more bytes of the final head may be sent. */
  #remainingHeadBytes = Infinity;
  #onFlushed: (() => void) | undefined;
  #onEnd: (() => void) | undefined;

  constructor(
    session: Http2WriterSession,
    stream: ServerHttp2Stream,
    parsedHead: ParsedHead,
    sequence: number,
  ) {
    this.#session = session;
    this.#stream = stream;
    this.streamId = stream.id ?? 0;
    this.exchange = new OpenExchange(session.context, this, new StreamInput(stream), parsedHead, sequence);
  }

  get isPersistent(): boolean {
    return this.exchange.keepAlive ?? this.exchange.server.settings.keepAlive;
  }

  get isReady(): boolean {
    return !this.#stream.writableNeedDrain && !this.#stream.closed && !this.#stream.destroyed;
  }

  get hasUnsentBytes(): boolean {
    return this.#pendingHeadCount > 0 || this.#pendingBodyBytes > 0;
  }

  callWhenReady(callback: () => void): void {
    if (this.isReady) callback();
    else this.#stream.once('drain', callback);
  }

  writeInformational(status: number, headers: readonly Header[]): void {
    if (this.#stream.closed || this.#stream.destroyed) return;
    this.#stream.additionalHeaders({ ':status': status, ...toHttp2Fields(headers) });
    this.#pendingHeadCount++;
  }

  writeHead(head: ResponseHead, headCutoffOffset = Infinity): void {
    if (this.#stream.closed || this.#stream.destroyed) return this.exchange.forceEnd('aborted');
    const { fields, lines } = toHttp2Head(head);
    // Without a body, set END_STREAM on the head: gRPC reads its status from a head only if that frame ends the stream.
    const endStream = (head.isBodiless || head.isEmpty) && !head.isTunnel;
    // If the reply may still be aborted, `waitForTrailers` keeps Node from sending END_STREAM just before the
    // RST_STREAM.
    const options = { endStream, waitForTrailers: !head.isBodiless && !head.isComplete, sendDate: false };
    this.#stream.respond(fields, options);
    this.exchange.onResponseStart();
    this.#head = head;
    this.#lines = lines;
    this.#remainingHeadBytes = headCutoffOffset;
    this.#pendingHeadCount++;
  }

  write(bytes: Buffer): void {
    if (bytes.length === 0 || !this.#stream.writable) return;
    this.#pendingBodyBytes += bytes.length;
    this.#stream.write(bytes);
  }

  end(trailers: readonly Header[], onEnd: () => void): void {
    const { exchange } = this;
    const stream = this.#stream;
    if (this.#head?.isTunnel) {
      this.#session.openTunnel(stream, exchange.head.target);
      return this.#runAfterFlush(onEnd);
    }
    this.#onEnd = onEnd;
    if (this.#head?.isComplete) return void stream.end();
    stream.once('wantTrailers', () => {
      try {
        if (!exchange.isReplyFinished) stream.sendTrailers(toHttp2Fields(trailers));
      } catch (error) {
        exchange.reportError(error);
        this.abortReply('error');
      }
    });
    stream.end();
  }

  injectFault(fault: FaultStep, delayMs: number): void {
    const { at, effect, code } = fault;
    const session = this.#session;
    const { connection } = this.exchange;
    this.#runAfterFlush(() => {
      if (!isHttp2Effect(effect)) {
        session.muteOutput();
        return connection.injectFault(fault, delayMs);
      }
      connection.callAfterFlush(delayMs, () => {
        if (at === 'end' && effect === 'reset-stream') return this.#resetAfterEnd(code ?? NO_ERROR);
        if (effect === 'reset-stream') return this.endWithReset('fault', code ?? INTERNAL_ERROR);
        const refusedWriter = this.#head ? undefined : this;
        session.sendGoaway(
          code ?? NO_ERROR,
          'fault',
          `A fault was injected: goaway at '${at}'.`,
          refusedWriter,
        );
        if (at !== 'end') this.exchange.forceEnd('fault');
      });
    });
  }

  abortReply(outcome: 'error' | 'fault'): void {
    this.#runAfterFlush(() => this.endWithReset(outcome, INTERNAL_ERROR));
  }

  /** Ends the exchange with `outcome` and sends RST_STREAM, unless the reply has already ended. */
  endWithReset(outcome: 'error' | 'fault', code: number): void {
    if (this.exchange.isReplyFinished) return;
    this.exchange.forceEnd(outcome);
    this.#session.resetStream(this.#stream, this.streamId, code);
  }

  /** Forwards an outgoing frame of this stream to the connection, and records the progress in the exchange. */
  onFrame({ type, flags, bytes }: Http2Frame): void {
    const { exchange } = this;
    const head = this.#head;
    const isHead =
      (type === FRAME_TYPE.headers || type === FRAME_TYPE.continuation) && this.#pendingHeadCount > 0;
    const isFinalHead = isHead && head !== undefined && this.#pendingHeadCount === 1;
    this.#session.sendBytes(
      isFinalHead && this.#remainingHeadBytes < bytes.length
        ? bytes.subarray(0, this.#remainingHeadBytes)
        : bytes,
    );
    if (isFinalHead) this.#remainingHeadBytes -= bytes.length;
    if (isHead && (flags & FRAME_FLAG.endHeaders || (isFinalHead && this.#remainingHeadBytes <= 0))) {
      this.#pendingHeadCount--;
      const isHeadComplete = isFinalHead && this.#remainingHeadBytes >= 0 && flags & FRAME_FLAG.endHeaders;
      if (isHeadComplete) exchange.onHeadSent(head.status, this.#lines, head.contentLength);
    }
    if (type === FRAME_TYPE.data && exchange.response) {
      this.#pendingBodyBytes -= bytes.length - FRAME_HEADER_BYTES;
      exchange.onBodySent(bytes.length - FRAME_HEADER_BYTES);
    }
    if (type <= FRAME_TYPE.headers && flags & FRAME_FLAG.endStream) this.#onEndStreamSent();
    if (this.#onFlushed) this.#runAfterFlush(this.#onFlushed);
  }

  #onEndStreamSent(): void {
    const { exchange } = this;
    this.#onEnd?.();
    // RFC 9113 section 8.1: RST_STREAM with NO_ERROR requests that the client stop sending its body.
    const shouldStopUpload = exchange.upload.body
      ? !exchange.upload.body.complete
      : exchange.upload.isAwaitingContinue;
    if (shouldStopUpload) this.#stream.close();
  }

  #runAfterFlush(callback: () => void): void {
    const isFlushed = !this.hasUnsentBytes;
    this.#onFlushed = isFlushed ? undefined : callback;
    if (isFlushed) this.#session.runAfterPreface(callback);
  }

  #resetAfterEnd(code: number): void {
    this.exchange.forceEnd('fault');
    this.#session.resetStream(this.#stream, this.streamId, code);
  }
}
