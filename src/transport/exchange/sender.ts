// Sends an answer on any protocol, and applies the exchange's steps at 'reply'.
import { ReadStream } from 'node:fs';
import { findStep } from '../../model/disturbance/steps.ts';
import type { Outcome } from '../../model/event.ts';
import { type Header, mergeHeaders } from '../../model/headers.ts';
import { createTextResponse, type Payload, type ResponseSpec } from '../../model/reply/response-spec.ts';
import { getErrorMessage } from '../../model/values.ts';
import { waitForWriterReady } from './body-pump.ts';
import { encodeBytes, encodeSource } from './encoder.ts';
import type { OpenExchange } from './open-exchange.ts';
import { isCutBetweenEvents, takeFirstEvent } from './partial-body.ts';
import { ChunkQueue } from './chunk-queue.ts';
import { finishResponse, sendRawResponse, sendResponse } from './reply-steps.ts';
import { buildResponseHead, getReasonPhrase } from './response-head.ts';
import { isChunkPending, openSequence, type ChunkSource, createBufferSource } from './chunk-source.ts';
import { injectUploadFault } from './upload-steps.ts';

/** A body up to this size is written synchronously. */
const MAX_SYNC_BODY_BYTES = 64 * 1024;

/** Thrown by a body's `ChunkSource` to close or reset the connection, at the request of user code. */
export class DisconnectError extends Error {
  readonly shouldReset: boolean;

  constructor(message: string, shouldReset: boolean) {
    super(message);
    this.shouldReset = shouldReset;
  }
}

/** Sends `answer` after the server's `latency`. Only the first answer of an exchange is sent. */
export function sendAnswer(exchange: OpenExchange, answer: ResponseSpec<Payload>): void {
  const { steps } = exchange;
  const { latency } = exchange.server.settings;
  if (steps.length === 0) return startReply(exchange, answer, 'completed', latency);
  injectUploadFault(exchange);
  let spec = answer;
  for (const step of steps) {
    if (step.action === 'headers') spec = { ...spec, headers: mergeHeaders(spec.headers, step.headers) };
    if (step.action !== 'replace') continue;
    openContent(exchange, spec.content).cancel();
    spec = createTextResponse(step.status, `${step.status} ${getReasonPhrase(step.status)}`);
  }
  startReply(exchange, spec, findStep(steps, 'fault') ? 'fault' : 'completed', latency);
}

/** Sends `spec` with the outcome 'error', without `latency` or steps. */
export function sendErrorReply(exchange: OpenExchange, spec: ResponseSpec<Payload>): void {
  startReply(exchange, spec, 'error', 0);
}

/** Sends a 1xx response from a listener or a backend, unless it repeats a `100 Continue` that was already sent. */
export function relayInformational(exchange: OpenExchange, status: number, headers: readonly Header[]): void {
  exchange.writer.callWhenReady(() => {
    try {
      const isRepeat = status === 100 && exchange.upload.expectsContinue && exchange.upload.isContinueSent;
      if (!exchange.hasResponseStarted && !isRepeat) exchange.sendInformational(status, headers);
    } catch (error) {
      handleReplyError(exchange, error);
    }
  });
}

/** Reports `error` to the test, then sends a 500 or aborts the reply. A `DisconnectError` only aborts the reply. */
export function handleReplyError(exchange: OpenExchange, error: unknown): void {
  if (!(error instanceof DisconnectError)) exchange.reportError(error);
  if (exchange.isReplyFinished || exchange.isErrorReply) return;
  if (error instanceof DisconnectError) exchange.abortReply('fault', error.message, error.shouldReset);
  else if (exchange.isUnanswered) sendErrorReply(exchange, createTextResponse(500, getErrorMessage(error)));
  else abortFailedReply(exchange, error);
}

function startReply(
  exchange: OpenExchange,
  spec: ResponseSpec<Payload>,
  outcome: Outcome,
  latencyMs: number,
): void {
  const { content } = spec;
  const { writer } = exchange;
  try {
    if (!exchange.claimReply(outcome)) return openContent(exchange, content).cancel();
    const isSimpleReply =
      latencyMs + exchange.steps.length + spec.encoding.length + spec.informational.length === 0;
    if (isSimpleReply && writer.isReady && trySendSync(exchange, spec)) return;
    sendAsync(exchange, spec, latencyMs).catch((error: unknown) => recoverFromSendError(exchange, error));
  } catch (error) {
    recoverFromSendError(exchange, error);
  }
}

/** Sends a response whose body is small and complete. For any other body, sends nothing and returns false. */
function trySendSync(exchange: OpenExchange, spec: ResponseSpec<Payload>): boolean {
  const { content } = spec;
  const { writer } = exchange;
  const bytes = content.kind === 'bytes' ? content.bytes : undefined;
  const items = content.kind === 'stream' ? content.items : undefined;
  const queue =
    items instanceof ChunkQueue && items.isComplete ? (items as ChunkQueue<Buffer | string>) : undefined;
  if ((bytes?.length ?? queue?.byteCount ?? Infinity) > MAX_SYNC_BODY_BYTES) return false;
  if (queue && exchange.upload.shouldSendContinueOnRead) exchange.sendContinue();
  const head = buildResponseHead(exchange, spec, bytes?.length);
  writer.writeHead(head);
  for (let chunk = bytes ?? queue?.next(); chunk !== undefined && !head.isBodiless; chunk = queue?.next())
    writer.write(chunk as Buffer | string);
  finishResponse(exchange, spec);
  return true;
}

function recoverFromSendError(exchange: OpenExchange, error: unknown): void {
  // If the error reply itself has failed, abort instead of sending another 500.
  if (exchange.isErrorReply && !exchange.isReplyFinished) return abortFailedReply(exchange, error);
  exchange.withdrawReply();
  handleReplyError(exchange, error);
}

function abortFailedReply(exchange: OpenExchange, error: unknown): void {
  exchange.abortReply('error', `The reply failed: ${getErrorMessage(error)}`);
}

async function sendAsync(
  exchange: OpenExchange,
  spec: ResponseSpec<Payload>,
  latencyMs: number,
): Promise<void> {
  const { writer } = exchange;
  const { content, encoding } = spec;
  if (content.kind === 'raw' && writer.isHttp2) {
    throw new TypeError(
      'raw is for HTTP/1, but this request was received over HTTP/2. Use a fault, or an HTTP/1 client.',
    );
  }
  // Open the source before any delay, so that a Subject's first values are not lost.
  let source = openContent(exchange, content);
  exchange.onReplyFinished(() => source.cancel());
  if (latencyMs > 0) await exchange.waitForDelay(latencyMs);
  if (!writer.isReady) await waitForWriterReady(exchange);
  if (exchange.isReplyFinished) return;
  for (const { status, headers } of spec.informational) exchange.sendInformational(status, headers);
  const waitStep = findStep(exchange.steps, 'wait', 'reply');
  if (waitStep) await exchange.waitForDelay(waitStep.delay);

  if (isCutBetweenEvents(exchange.steps, spec)) source = takeFirstEvent(source);
  let bodySize = content.kind === 'bytes' ? content.bytes.length : undefined;
  if (content.kind === 'bytes' && encoding.length > 0) {
    const bytes = await encodeBytes(content.bytes, encoding);
    [source, bodySize] = [createBufferSource(bytes), bytes.length];
  } else if (content.kind !== 'bytes' && content.kind !== 'raw') {
    for (const encodingName of encoding) source = encodeSource(source, encodingName, !content.isServerIo);
  }
  if (exchange.hasResponseStarted) return;
  return content.kind === 'raw'
    ? sendRawResponse(exchange, spec, content.items, source)
    : sendResponse(exchange, spec, source, bodySize);
}

function openContent(exchange: OpenExchange, content: Payload): ChunkSource<Buffer | string> {
  if (content.kind === 'bytes') return createBufferSource(content.bytes);
  // A reply that streams the request body would not read it until after the response head, so send `100 Continue` now.
  if (exchange.upload.shouldSendContinueOnRead) exchange.sendContinue();
  const { items } = content;
  const source: ChunkSource<Buffer | string> =
    items instanceof ChunkQueue ? items : openSequence(content, (error) => exchange.reportError(error));
  if (content.isServerIo || items instanceof ReadStream) return source;
  const readNextChunk: (typeof source)['next'] = () => {
    const chunk = source.next();
    return isChunkPending(chunk) ? exchange.trackWait(chunk) : chunk;
  };
  return { next: readNextChunk, cancel: () => source.cancel() };
}
