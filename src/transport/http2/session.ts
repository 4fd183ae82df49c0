// Turns the streams of one HTTP/2 connection into exchanges. Node's session implements the protocol.
import type { ServerHttp2Session, ServerHttp2Stream } from 'node:http2';
import type { Duplex } from 'node:stream';
import { REFUSED_STREAM_CODE } from '../../model/disturbance/fault.ts';
import { findStep } from '../../model/disturbance/steps.ts';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import { getErrorMessage } from '../../model/values.ts';
import {
  type CloseReason,
  Connection,
  type ConnectionConsumer,
  type TunnelHandler,
} from '../connection/connection.ts';
import {
  beginExchange,
  receiveBodyChunk,
  rejectRequest,
  reportMalformedRequest,
} from '../exchange/incoming-request.ts';
import type { OpenExchange, ExchangeContext } from '../exchange/open-exchange.ts';
import { IncomingFrameScanner } from './incoming-frames.ts';
import { createNodeSession } from './node-session.ts';
import {
  createFrameTap,
  getFrameErrorCode,
  FRAME_FLAG,
  type Http2Frame,
  FRAME_TYPE,
  createGoawayFrame,
  createResetFrame,
} from './outgoing-frames.ts';
import { checkDroppedFields, checkStreamHead, parseStreamHead } from './stream-input.ts';
import { type Http2WriterSession, Http2Writer } from './writer.ts';

const FRAME_SIZE_ERROR = 6;
const MAX_STREAM_ID = 2 ** 31 - 1;
const SHUTDOWN_MESSAGE = 'The server closed the connection after its reply.';

/**
 * PROTOCOL_ERROR, FLOW_CONTROL_ERROR and STREAM_CLOSED: nghttp2 resets a stream with these for a protocol violation.
 */
const PROTOCOL_VIOLATION_CODES = [1, 3, 5];
const PROTOCOL_VIOLATION_MESSAGE = 'The client violated the HTTP/2 protocol';

/** INTERNAL_ERROR, COMPRESSION_ERROR and ENHANCE_YOUR_CALM: nghttp2 sends these for limits that Node cannot raise. */
const FIXED_LIMIT_CODES = [2, 9, 11];
const FIXED_LIMITS_MESSAGE =
  "The client may have exceeded a limit of Node's HTTP/2: 64 KiB for one encoded header, 144 KiB for a whole head, " +
  'or a burst of about 10,000 empty frames';

/** The HTTP/2 protocol handler of a connection. */
export class Http2Session implements ConnectionConsumer, Http2WriterSession {
  readonly context: ExchangeContext;
  readonly connection: Connection;
  readonly #enterTunnel: TunnelHandler;
  readonly #tap: Duplex;
  readonly #session: ServerHttp2Session;
  /** The writers by stream id. Each is removed when its exchange has ended. */
  readonly #writers = new Map<number, Http2Writer>();
  readonly #frameScanner = new IncomingFrameScanner((streamId) => void this.#onStreamCancel(streamId));
  /** The streams for which `resetStream()` has sent RST_STREAM. `#onFrame` drops Node's duplicate frame for each. */
  readonly #resetStreamIds = new Set<number>();
  #nextSequence = 0;
  #lastStreamId = 0;
  readonly #tunnels = new Set<Connection>();
  /** Set once a reply without keep-alive has announced the end of the connection. */
  #isShuttingDown = false;
  #isMuted = false;
  /** Set when an exchange has ended and the connection may have to close. `#checkShutdown()` clears it. */
  #isShutdownCheckDue = false;
  /** The reason and message for closing the connection. Set once a GOAWAY has named the last stream. */
  #pendingClose: { reason: CloseReason; message: string } | undefined;
  /** The callbacks that wait for the server's preface, which must be its first frame. Undefined once it is sent. */
  #prefaceCallbacks: (() => void)[] | undefined = [];
  #lastReceivedBytes = EMPTY_CONTENT.bytes;

  constructor(context: ExchangeContext, enterTunnel: TunnelHandler) {
    const { connection } = context;
    this.context = context;
    this.connection = connection;
    this.#enterTunnel = enterTunnel;
    this.#tap = createFrameTap(connection, (frames) => {
      for (const frame of frames) this.#onFrame(frame);
      this.#checkShutdown();
    });
    this.#session = createNodeSession(this.#tap, connection.server.settings.http2);
    this.#session.on('stream', (stream, _headers, flags, ...[fields]: string[][]) => {
      this.#onStream(stream, (flags & FRAME_FLAG.endStream) !== 0, fields ?? []);
    });
    this.#session.on('error', (error: Error) => this.#onError(error));
    this.#session.on('close', () => this.onEnd());
    // After a client's GOAWAY, Node ends its socket once the open streams are done.
    this.#tap.on('finish', () => this.#isMuted || this.onEnd());
    connection.onClose((outcome) => {
      for (const { exchange } of this.#writers.values()) exchange.forceEnd(outcome);
      this.#session.destroy();
      this.#tap.destroy();
    });
  }

  get exchanges(): OpenExchange[] {
    return [...this.#writers.values()]
      .map(({ exchange }) => exchange)
      .filter(({ isReplyFinished }) => !isReplyFinished);
  }

  get isWaitingForClient(): boolean {
    const writers = [...this.#writers.values()];
    // With `initialWindowSize: 0`, the server stalls the uploads, not the client.
    if (writers.length > 0 && this.connection.server.settings.http2?.initialWindowSize === 0) return false;
    return [...writers.map(({ exchange }) => exchange), ...this.#tunnels].every(
      (item) => item.isWaitingForClient,
    );
  }

  onData(bytes: Buffer): void {
    this.#lastReceivedBytes = bytes;
    this.#frameScanner.scanBytes(bytes);
    if (!this.#tap.push(bytes)) this.connection.stream.pause();
  }

  onEnd(): void {
    const isShutdownComplete =
      this.#isShuttingDown && this.exchanges.length === 0 && this.#tunnels.size === 0;
    if (isShutdownComplete) this.connection.close('completed', SHUTDOWN_MESSAGE, 'fin');
    else this.connection.handleClientClose();
  }

  sendBytes(bytes: Buffer): void {
    if (!this.#isMuted) this.connection.write(bytes);
  }

  muteOutput(): void {
    this.#isMuted = true;
  }

  runAfterPreface(callback: () => void): void {
    if (this.#prefaceCallbacks) this.#prefaceCallbacks.push(callback);
    else callback();
  }

  resetStream(stream: ServerHttp2Stream, streamId: number, code: number): void {
    this.sendBytes(createResetFrame(streamId, code));
    if (stream.closed || stream.destroyed) return;
    this.#resetStreamIds.add(streamId);
    stream.close(code);
  }

  sendGoaway(code: number, reason: CloseReason, message: string, refusedWriter?: Http2Writer): void {
    if (this.#isMuted) return;
    const isFirst = !this.#pendingClose;
    // A GOAWAY declares every stream after a given id unprocessed, which must not include a routed stream (RFC 9113
    // section 8.7). So it refuses the stream of `refusedWriter` only if that is the last one. Otherwise RST_STREAM
    // does.
    const excludesLastStream = isFirst && refusedWriter?.streamId === this.#lastStreamId;
    this.#pendingClose ??= { reason, message };
    if (isFirst)
      this.sendBytes(createGoawayFrame(Math.max(this.#lastStreamId - (excludesLastStream ? 2 : 0), 0), code));
    if (!excludesLastStream) refusedWriter?.endWithReset('fault', REFUSED_STREAM_CODE);
    // RFC 9113 section 5.4.1: a GOAWAY with an error ends the connection.
    if (code !== 0) this.connection.close(reason, message, 'fin');
    else this.#closeIfDone();
  }

  /**
   * Sends GOAWAY before the connection closes (RFC 9113 section 9.1). Does nothing while a stream is open, because its
   * truncated reply could appear complete.
   */
  announceClose(): void {
    if (this.#pendingClose || this.#writers.size > 0 || this.#tunnels.size > 0) return;
    this.sendBytes(createGoawayFrame(this.#lastStreamId, 0));
  }

  openTunnel(stream: ServerHttp2Stream, authority: string): void {
    const { connection } = this;
    const tunnel = new Connection(connection.server, stream, connection.info, connection);
    this.#tunnels.add(tunnel);
    stream.on('close', () => {
      this.#tunnels.delete(tunnel);
      this.#closeIfDone();
    });
    this.#enterTunnel(tunnel, authority);
  }

  #onStream(stream: ServerHttp2Stream, hasEndStream: boolean, fields: string[]): void {
    stream.on('error', () => undefined);
    const { connection } = this;
    if (connection.closed) return;
    const streamId = (this.#lastStreamId = stream.id ?? 0);
    const parsedHead = parseStreamHead(fields);
    const { method, declaredLength } = parsedHead;
    const writer = new Http2Writer(this, stream, parsedHead, this.#nextSequence++);
    const { exchange } = writer;
    this.#writers.set(streamId, writer);
    exchange.onReplyFinished(() => exchange.upload.callWhenEnded(() => this.#removeWriter(writer)));
    stream.on('close', () => {
      if (exchange.state === 'ended') return;
      // Wait one microtask, because the stream's last frames may not have reached `#onFrame` yet. A muted or faulted
      // reply is not aborted: Node also closes a stream whose frames were discarded.
      void Promise.resolve().then(
        () => this.#isMuted || exchange.state === 'faulted' || exchange.forceEnd('aborted'),
      );
    });
    stream.on('frameError', (_type, code) => {
      if (code !== FRAME_SIZE_ERROR) return;
      exchange.reportError(new RangeError("The reply's headers are larger than Node's HTTP/2 can send."));
      exchange.forceEnd('error');
    });
    const hasNoBody = hasEndStream || method === 'CONNECT';
    if (!hasNoBody) {
      stream.on('data', (bytes: Buffer) => receiveBodyChunk(exchange, bytes));
      let trailers: string[] | undefined;
      stream.on('trailers', (_headers, _flags, ...[trailerFields = []]: string[][]) => {
        trailers = trailerFields;
        const rejection = checkDroppedFields(
          'trailer',
          trailerFields,
          this.#frameScanner.takeFieldCount(streamId),
        );
        if (rejection && !exchange.upload.body) rejectRequest(exchange, rejection);
      });
      stream.on('end', () => {
        const { upload } = exchange;
        upload.end(
          !this.#frameScanner.openStreamIds.has(streamId) &&
            (declaredLength === undefined || upload.hasReachedDeclaredLength),
          trailers,
        );
      });
    } else if (method !== 'CONNECT') {
      // Pause the stream instead of ignoring or reading it. Node resets a stream that was neither read nor paused once
      // its reply is written, even before END_STREAM is sent. Node destroys a fully read stream before its last write
      // completes, and creates an Error for that write.
      stream.pause();
    }
    const maxHeadBytes = connection.server.settings.limits.head;
    const rejection = checkStreamHead(fields, this.#frameScanner.takeFieldCount(streamId), maxHeadBytes);
    const pendingClose = this.#pendingClose;
    beginExchange(
      exchange,
      hasNoBody,
      this.#isMuted || pendingClose ? undefined : this.context.answerExchange,
      rejection,
    );
    // The GOAWAY has already declared that this stream will not be answered.
    if (pendingClose) exchange.forceEnd(pendingClose.reason === 'fault' ? 'fault' : 'closed');
  }

  /**
   * Handles a client's RST_STREAM. Aborts the exchange only after Node has read that frame, because until then Node
   * still delivers earlier data and sends frames.
   */
  async #onStreamCancel(streamId: number): Promise<void> {
    await this.#frameScanner.waitUntilConsumed(this.#tap);
    this.#writers.get(streamId)?.exchange.forceEnd('aborted');
  }

  #removeWriter({ streamId, isPersistent }: Http2Writer): void {
    this.#writers.delete(streamId);
    this.#frameScanner.deleteStream(streamId);
    if (!this.#pendingClose && isPersistent) return;
    // Defer the check to a microtask: a fault at `'end'` may still be injected right after the exchange ends.
    this.#isShutdownCheckDue = true;
    void Promise.resolve().then(() => this.#checkShutdown());
  }

  #checkShutdown(): void {
    if (!this.#isShutdownCheckDue) return;
    this.#isShutdownCheckDue = false;
    if (this.#pendingClose) this.#closeIfDone();
    else this.#beginShutdown();
  }

  /**
   * Starts a graceful shutdown (RFC 9113 section 6.8): a GOAWAY that only stops new streams, a PING, and a final GOAWAY
   * after the PING's acknowledgement. Requests in flight arrive before that and are answered, because many clients
   * cannot resend a refused request that has a body.
   */
  #beginShutdown(): void {
    if (this.#isShuttingDown || this.#pendingClose || this.#isMuted || this.#session.destroyed) return;
    this.#isShuttingDown = true;
    this.sendBytes(createGoawayFrame(MAX_STREAM_ID, 0));
    // `error` needs no handling: after the client's own GOAWAY, Node cancels the PING and closes the session itself.
    this.#session.ping((error) => {
      if (!error) void Promise.resolve().then(() => this.sendGoaway(0, 'completed', SHUTDOWN_MESSAGE));
    });
  }

  #closeIfDone(): void {
    if (!this.#pendingClose || this.#writers.size > 0 || this.#tunnels.size > 0) return;
    this.connection.close(this.#pendingClose.reason, this.#pendingClose.message, 'fin');
  }

  #onFrame(frame: Http2Frame): void {
    if (this.#isMuted || this.connection.closed) return;
    const { type, streamId, bytes } = frame;
    const writer = this.#writers.get(streamId);
    if (type === FRAME_TYPE.reset && this.#resetStreamIds.delete(streamId)) return;
    // Node responds to a protocol error automatically, and its GOAWAY or RST_STREAM is the only evidence of the error.
    const code = getFrameErrorCode(frame);
    const isProtocolError = type === FRAME_TYPE.goaway ? code !== 0 : PROTOCOL_VIOLATION_CODES.includes(code);
    // Drop the GOAWAY with which Node answers a client's GOAWAY: it would override the one that `sendGoaway()` has
    // sent.
    if (type === FRAME_TYPE.goaway && this.#pendingClose && !isProtocolError) return;
    const message = isProtocolError
      ? this.#emitBadRequest(
          `${FIXED_LIMIT_CODES.includes(code) ? FIXED_LIMITS_MESSAGE : PROTOCOL_VIOLATION_MESSAGE} (error code ${code}).`,
        )
      : '';
    if (type === FRAME_TYPE.reset && !writer) this.#frameScanner.deleteStream(streamId);
    if (isProtocolError && type === FRAME_TYPE.reset) writer?.exchange.forceEnd('error');
    // Send GOAWAY first: a client that received END_STREAM first would send its next request on this connection.
    const endsStream = type <= FRAME_TYPE.headers && frame.flags & FRAME_FLAG.endStream;
    if (endsStream && writer?.isPersistent === false && !findStep(writer.exchange.steps, 'fault'))
      this.#beginShutdown();
    if (writer) writer.onFrame(frame);
    else this.sendBytes(bytes);
    if (isProtocolError && type === FRAME_TYPE.goaway) this.connection.close('error', message, 'fin');
    const callbacks = this.#prefaceCallbacks;
    this.#prefaceCallbacks = undefined;
    if (callbacks) for (const callback of callbacks) callback();
  }

  #onError(error: Error & { code?: string }): void {
    const { connection } = this;
    if (connection.closed) return;
    // `ERR_HTTP2_SESSION_ERROR` means that the client sent a GOAWAY with an error code.
    if (error.code === 'ERR_HTTP2_SESSION_ERROR') return connection.handleClientClose();
    connection.close(
      'error',
      this.#emitBadRequest(`${PROTOCOL_VIOLATION_MESSAGE}: ${getErrorMessage(error)}.`),
      'fin',
    );
  }

  #emitBadRequest(message: string): string {
    reportMalformedRequest(this.connection, { status: 400, message, bytes: this.#lastReceivedBytes }, '');
    return message;
  }
}
