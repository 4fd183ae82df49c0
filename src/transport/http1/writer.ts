// Writes one HTTP/1 reply: its head and its body framing. Also decides whether the connection stays open.
import type { FaultStep } from '../../model/disturbance/steps.ts';
import { findHeader, formatHeaders, type Header, createHeader, parseTokenList } from '../../model/headers.ts';
import { EMPTY_ARRAY } from '../../model/values.ts';
import type { Connection } from '../connection/connection.ts';
import { OpenExchange, type ExchangeContext } from '../exchange/open-exchange.ts';
import type { UpgradeReceiver, ReplyWriter, ResponseHead } from '../exchange/reply-writer.ts';
import { getReasonPhrase, memoizeHeadSerializer } from '../exchange/response-head.ts';
import type { ClientInput } from '../exchange/upload.ts';
import type { Http1RequestHead } from './request-head.ts';

/** What happens to the connection after a reply. */
export type ConnectionDisposition = 'keep' | 'close' | 'tunnel';

/** The interface of `ReplyQueue` that each `Http1Writer` on the connection uses. */
export interface Http1WriterQueue {
  readonly context: ExchangeContext;
  readonly input: ClientInput;
  /** Whether `writer` is first in the queue, and no fault has been injected. */
  isFirst(writer: Http1Writer): boolean;
  switchProtocol(receiver: UpgradeReceiver): void;
  /** Marks the current reply as the last, so later requests are only recorded (RFC 9112 section 9.6). */
  stopRouting(): void;
  /**
   * Records a fault, after which no later request is answered. Unless `isImminent`, a client's FIN closes the
   * connection even if the fault has not taken effect yet.
   */
  markFaulted(isImminent: boolean): void;
  onReplyEnd(writer: Http1Writer, disposition: ConnectionDisposition): void;
}

/**
 * The shortest timeout that a `Keep-Alive: timeout` header announces. Clients subtract a margin from the value, so a
 * shorter one could stop them from reusing connections at all. Without the header, fetch closes an idle connection
 * after 4 s.
 */
const MIN_KEEP_ALIVE_HINT_MS = 5000;
const MAX_KEEP_ALIVE_HINT_MS = 3_600_000;

const CHUNKED = createHeader('Transfer-Encoding', 'chunked');
const [KEEP_ALIVE, CLOSE] = [createHeader('Connection', 'keep-alive'), createHeader('Connection', 'close')];
let cachedKeepAliveHint = { timeoutMs: NaN, header: createHeader('Keep-Alive') };

const formatResponseHead = memoizeHeadSerializer(
  ({ status, statusText, headers }) => `HTTP/1.1 ${status} ${statusText}\r\n${formatHeaders(headers)}\r\n`,
);

/** Writes the reply to one HTTP/1 request. */
export class Http1Writer implements ReplyWriter {
  readonly isHttp2 = false;
  readonly exchange: OpenExchange;
  readonly request: Http1RequestHead;
  readonly #queue: Http1WriterQueue;
  readonly #connection: Connection;
  #readyCallbacks: (() => void)[] | undefined;
  #head: ResponseHead | undefined;
  /** The number of head bytes after which `writeHead()` stopped, or `Infinity`. */
  #headCutoffOffset = Infinity;
  #isChunked = false;
  /** `writeHead()` sets this. A raw reply has no head, so it closes the connection unless it sets `keepAlive`. */
  #disposition: ConnectionDisposition = 'close';

  constructor(queue: Http1WriterQueue, head: Http1RequestHead, sequence: number) {
    this.#queue = queue;
    this.#connection = queue.context.connection;
    this.request = head;
    this.exchange = new OpenExchange(queue.context, this, queue.input, head, sequence);
  }

  /** Whether the request allows another request to follow on the connection. */
  get isReusable(): boolean {
    const { state } = this.exchange.upload;
    return this.request.isPersistent && state !== 'dropped' && state !== 'rejected';
  }

  get isPersistent(): boolean {
    return this.isReusable && (this.exchange.keepAlive ?? this.#connection.server.settings.keepAlive);
  }

  get isReady(): boolean {
    return this.#queue.isFirst(this) && !this.#connection.hasBackpressure;
  }

  get hasUnsentBytes(): boolean {
    return this.#connection.stream.writableLength > 0;
  }

  callWhenReady(callback: () => void): void {
    if (this.isReady) callback();
    else if (this.#queue.isFirst(this)) this.#connection.callAfterFlush(0, callback);
    else (this.#readyCallbacks ??= []).push(callback);
  }

  /** Called when the previous reply on the connection has ended. */
  onFirstInQueue(): void {
    for (const callback of this.#readyCallbacks?.splice(0) ?? []) this.callWhenReady(callback);
  }

  writeInformational(status: number, headers: readonly Header[]): void {
    // RFC 9110 section 15.2: HTTP/1.0 has no 1xx.
    if (this.exchange.head.httpVersion !== '1.1') return;
    this.#connection.write(`HTTP/1.1 ${status} ${getReasonPhrase(status)}\r\n${formatHeaders(headers)}\r\n`);
  }

  writeHead(head: ResponseHead, headCutoffOffset = Infinity): void {
    const { exchange } = this;
    this.#head = head;
    this.#headCutoffOffset = headCutoffOffset;
    if (head.isTunnel) this.#disposition = 'tunnel';
    else if (head.status !== 101) this.#addFramingHeaders(head);
    // RFC 9110 section 7.8: if the client expects a 100, it must be sent before the 101.
    else if (exchange.upload.expectsContinue && !exchange.upload.isContinueSent)
      exchange.sendInformational(100, EMPTY_ARRAY);
    const text = formatResponseHead(head);
    exchange.onResponseStart();
    this.#connection.write(headCutoffOffset < text.length ? text.slice(0, headCutoffOffset) : text);
    if (headCutoffOffset >= text.length) this.#onHeadSent(head, text);
  }

  finishHead(): void {
    if (!this.#head || this.exchange.response) return;
    const text = formatResponseHead(this.#head);
    this.#connection.write(text.slice(this.#headCutoffOffset));
    this.#onHeadSent(this.#head, text);
  }

  write(bytes: Buffer | string): void {
    if (typeof bytes === 'string') return this.#connection.write(bytes);
    if (bytes.length === 0) return;
    this.exchange.onBodySent(bytes.length);
    if (this.#isChunked) this.#connection.write(`${bytes.length.toString(16)}\r\n`);
    this.#connection.write(bytes);
    if (this.#isChunked) this.#connection.write('\r\n');
  }

  end(trailers: readonly Header[], onEnd: () => void): void {
    const head = this.#head;
    if (this.#isChunked) this.#connection.write(`0\r\n${formatHeaders(trailers)}\r\n`);
    if (!head && this.exchange.keepAlive && !this.exchange.upload.isAwaitingContinue)
      this.#disposition = 'keep';
    // An incorrect Content-Length closes the connection, because the client cannot determine where the next reply
    // starts.
    const hasLengthMismatch =
      head?.contentLength !== undefined &&
      !head.isBodiless &&
      !head.verbatim &&
      head.contentLength !== this.exchange.response?.bytes;
    onEnd();
    const disposition =
      this.#disposition === 'keep' && (hasLengthMismatch || !this.isPersistent) ? 'close' : this.#disposition;
    if (disposition === 'close' && head?.verbatim)
      head.verbatim.onFinished(() => this.#queue.onReplyEnd(this, disposition));
    else this.#queue.onReplyEnd(this, disposition);
  }

  injectFault(fault: FaultStep, delayMs: number): void {
    this.#queue.markFaulted(fault.effect !== 'hang' && !fault.delay);
    this.#connection.injectFault(fault, delayMs);
  }

  abortReply(outcome: 'error' | 'fault', message: string, shouldReset: boolean): void {
    this.callWhenReady(() => {
      if (!shouldReset) return this.#connection.close(outcome, message, 'fin');
      this.exchange.onFaultInjected();
      this.#queue.markFaulted(true);
      this.#connection.resetAfterClientRead(message);
    });
  }

  #onHeadSent({ status, contentLength }: ResponseHead, text: string): void {
    const { exchange } = this;
    exchange.onHeadSent(status, text, contentLength);
    if (status === 101 && exchange.upgradeReceiver) this.#queue.switchProtocol(exchange.upgradeReceiver);
  }

  /** Adds the `Transfer-Encoding`, `Connection` and `Keep-Alive` headers, and sets `#isChunked` and `#disposition`. */
  #addFramingHeaders({
    explicitHeaders,
    headers,
    contentLength,
    isUnframed,
    isBodiless,
    verbatim,
  }: ResponseHead): void {
    const { upload, head, server } = this.exchange;
    const transferEncoding = findHeader(explicitHeaders, 'transfer-encoding');
    const addsChunking =
      !verbatim &&
      !transferEncoding &&
      !isUnframed &&
      contentLength === undefined &&
      head.httpVersion === '1.1';
    if (addsChunking) headers.push(CHUNKED);
    this.#isChunked =
      !isBodiless &&
      !verbatim &&
      (transferEncoding ? parseTokenList(transferEncoding.values.join()).at(-1) === 'chunked' : addsChunking);

    const hasTransferCoding = transferEncoding !== undefined && transferEncoding.values.length > 0;
    const isDelimited = verbatim
      ? hasTransferCoding || contentLength !== undefined
      : this.#isChunked || (contentLength !== undefined && !hasTransferCoding);
    const connectionHeader = findHeader(explicitHeaders, 'connection');
    const keepsAlive =
      this.isPersistent &&
      (isBodiless || isDelimited) &&
      // A client that still awaits `100 Continue` may or may not send its body.
      !upload.isAwaitingContinue &&
      !(connectionHeader?.values.length && parseTokenList(connectionHeader.values.join()).includes('close'));
    this.#disposition = keepsAlive ? 'keep' : 'close';
    if (!keepsAlive) this.#queue.stopRouting();
    if (connectionHeader) return;
    // RFC 9110 section 7.8: a sender of `Upgrade` must also list it in `Connection`.
    const upgradeCount = findHeader(explicitHeaders, 'upgrade')?.values.length;
    if (upgradeCount)
      headers.push(createHeader('Connection', `${keepsAlive ? 'keep-alive' : 'close'}, Upgrade`));
    else headers.push(keepsAlive ? KEEP_ALIVE : CLOSE);
    const timeoutMs = Math.min(server.settings.timeout, server.settings.idleTimeout);
    if (keepsAlive && timeoutMs >= MIN_KEEP_ALIVE_HINT_MS && !findHeader(explicitHeaders, 'keep-alive'))
      headers.push(getKeepAliveHint(timeoutMs));
  }
}

function getKeepAliveHint(timeoutMs: number): Header {
  if (timeoutMs !== cachedKeepAliveHint.timeoutMs)
    cachedKeepAliveHint = {
      timeoutMs,
      header: createHeader(
        'Keep-Alive',
        `timeout=${Math.floor(Math.min(timeoutMs, MAX_KEEP_ALIVE_HINT_MS) / 1000)}`,
      ),
    };
  return cachedKeepAliveHint.header;
}
