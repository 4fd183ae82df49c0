import type { FaultStep } from '../../model/disturbance/steps.ts';
import type { Header } from '../../model/headers.ts';
import type { StreamContent } from '../../model/reply/content.ts';

/** A response head, before the protocol adds its own framing headers. */
export interface ResponseHead {
  readonly status: number;
  readonly statusText: string;
  /** All headers to send, in order. */
  readonly headers: Header[];
  /** The headers that the reply and the server's options specify, including removals. */
  readonly explicitHeaders: readonly Header[];
  /** Whether only the head is sent. */
  readonly isBodiless: boolean;
  /** Whether the server adds no Content-Length or Transfer-Encoding: for 101, 204, 304 and a successful CONNECT. */
  readonly isUnframed: boolean;
  /** Whether this is a successful response to CONNECT, after which the bytes belong to another protocol. */
  readonly isTunnel: boolean;
  /** The Content-Length: `NaN` if it is not a single number, and `undefined` if it is absent. */
  readonly contentLength: number | undefined;
  /** Whether the whole body is available, and neither a fault nor trailers will follow. */
  readonly isComplete: boolean;
  /** Whether `isComplete` is true and the body has no bytes. */
  readonly isEmpty: boolean;
  readonly verbatim: StreamContent['verbatim'];
}

/**
 * Receives the client's bytes after a 101, and `undefined` at their end. Calls `resumeReading` when it can accept more.
 */
export type UpgradeReceiver = (bytes: Buffer | undefined, resumeReading: () => void) => void;

/** Writes the reply to one request, on HTTP/1 or HTTP/2, and notifies the exchange of what has been sent. */
export interface ReplyWriter {
  readonly isHttp2: boolean;
  /** Whether the request, the settings and the reply let another request follow on the connection. */
  readonly isPersistent: boolean;
  /** Whether the earlier replies have finished and there is no backpressure. */
  readonly isReady: boolean;
  /** Whether written bytes are buffered until the client reads. */
  readonly hasUnsentBytes: boolean;
  callWhenReady(callback: () => void): void;
  writeInformational(status: number, headers: readonly Header[]): void;
  /** Sends the head, or only its first `maxBytes` bytes. */
  writeHead(head: ResponseHead, maxBytes?: number): void;
  /** Sends the rest of a head that `maxBytes` truncated. Only HTTP/1 supports this. */
  finishHead?(): void;
  /**
   * Sends a chunk of the body. A string `chunk` is not body data, but the HTTP/1 chunk framing that a `verbatim` body
   * supplies itself.
   */
  write(chunk: Buffer | string): void;
  /** Ends the reply. `onDone` is called before the client can see the end. */
  end(trailers: readonly Header[], onDone: () => void): void;
  /** Applies the effect of `fault`, once all written bytes have been sent and `delayMs` has passed. */
  injectFault(fault: FaultStep, delayMs: number): void;
  /** Aborts a reply that cannot be finished. On HTTP/1 it sends FIN, or a TCP reset if `shouldReset`. */
  abortReply(outcome: 'error' | 'fault', message: string, shouldReset: boolean): void;
}
