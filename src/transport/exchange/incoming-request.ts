// Request handling that HTTP/1 and HTTP/2 share: emits the events, enforces the size limits and starts routing.
import { createHeader, formatHead } from '../../model/headers.ts';
import { redactText } from '../../model/redaction.ts';
import { createTextResponse } from '../../model/reply/response-spec.ts';
import type { Connection } from '../connection/connection.ts';
import type { OpenExchange, ExchangeContext } from './open-exchange.ts';
import { sendErrorReply } from './sender.ts';

/**
 * Matches the excerpt of a malformed request that is quoted in messages. Input that does not start like a method is not
 * HTTP, and does not match.
 */
const REQUEST_LINE_EXCERPT = /^[a-z-].{0,79}/i;

/** Why a request is rejected. */
export interface RequestRejection {
  readonly status: 400 | 413 | 431;
  readonly message: string;
  readonly bytes: Buffer;
}

/**
 * Creates the 431 rejection for exceeding `limits.head`. `subjectAndVerb` names the oversized part, such as "head is".
 */
export function createHeadLimitRejection(
  subjectAndVerb: string,
  limitBytes: number,
  text: string,
): RequestRejection {
  const message = `The request's ${subjectAndVerb} larger than limits.head, which is ${limitBytes} bytes.`;
  return { status: 431, message, bytes: Buffer.from(text, 'latin1') };
}

/**
 * Emits the 'head' event, then rejects or answers the request. `answerExchange` is undefined if the connection answers
 * no more requests.
 */
export function beginExchange(
  exchange: OpenExchange,
  isBodiless: boolean,
  answerExchange: ExchangeContext['answerExchange'] | undefined,
  rejection: RequestRejection | undefined,
): void {
  const { server, connection, head, upload } = exchange;
  // Flush the earlier replies now, because this request's handler may block the thread.
  connection.flush();
  server.eventSink.emit({ type: 'head', head });
  if (isBodiless) upload.end(true);
  if (rejection) rejectRequest(exchange, rejection);
  else if (!isBodiless && (upload.declaredLength ?? 0) > head.bodyLimit) rejectOversizedBody(exchange);
  else answerExchange?.(exchange);
}

/** Rejects the request if `byteCount` more bytes of its body would exceed `limits.body`. */
export function enforceBodyLimit(exchange: OpenExchange, byteCount: number): void {
  if (exchange.upload.byteCount + byteCount > exchange.head.bodyLimit) rejectOversizedBody(exchange);
}

/** Appends `bytes` to the request's body, or rejects the request if that would exceed `limits.body`. */
export function receiveBodyChunk(exchange: OpenExchange, bytes: Buffer): void {
  if (!exchange.upload.push(bytes, exchange.head.bodyLimit)) rejectOversizedBody(exchange);
}

/**
 * Reports `rejection` and discards the rest of the body. Sends an error response, unless an early reply was already
 * chosen.
 */
export function rejectRequest(exchange: OpenExchange, rejection: RequestRejection): void {
  const { server, connection, head, upload } = exchange;
  if (rejection.status === 400)
    reportMalformedRequest(connection, rejection, `${head.method} ${head.target}`, head.epoch);
  else {
    server.eventSink.emit({ type: 'bad-request', connection: head.connection, ...rejection });
    if (!exchange.hasRoute) server.reportIncompleteRequest(head, rejection.message);
  }
  upload.reject();
  if (!exchange.isUnanswered) return;
  sendErrorReply(
    exchange,
    createTextResponse(rejection.status, rejection.message, createHeader('Connection', 'close')),
  );
  exchange.abortHandlers();
}

/** Reports a malformed request, which no route can match. `text` starts with its request line, if it has one. */
export function reportMalformedRequest(
  { server, info }: Connection,
  rejection: RequestRejection,
  text: string,
  epoch = server.epoch,
): void {
  server.eventSink.emit({ type: 'bad-request', connection: info, ...rejection });
  if (server.settings.fallback) return;
  server.eventSink.emit({
    type: 'unreadable',
    epoch,
    requestLine: REQUEST_LINE_EXCERPT.exec(redactText(text))?.[0],
    reason: rejection.message,
  });
}

function rejectOversizedBody(exchange: OpenExchange): void {
  const { bodyLimit, raw } = exchange.head;
  const message = `The request's body is larger than limits.body, which is ${bodyLimit} bytes.`;
  rejectRequest(exchange, { status: 413, message, bytes: Buffer.from(formatHead(raw), 'latin1') });
}
