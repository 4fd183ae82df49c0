// Sends a response's head and body, and applies the disturbance steps at 'head', 'body' and 'end'.
import {
  getByteOffset,
  findStep,
  isInterruption,
  type PauseStep,
  type DisturbanceStep,
  type DisturbanceSteps,
} from '../../model/disturbance/steps.ts';
import { createHeader, mergeHeaders } from '../../model/headers.ts';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import type { Payload, ResponseSpec } from '../../model/reply/response-spec.ts';
import { type PumpOptions, pumpBody } from './body-pump.ts';
import type { OpenExchange } from './open-exchange.ts';
import { isCutBetweenEvents, takeFirstChunk } from './partial-body.ts';
import type { ResponseHead } from './reply-writer.ts';
import { buildResponseHead, getContentLength, isBodilessResponse } from './response-head.ts';
import type { ChunkSource } from './chunk-source.ts';

/**
 * The length of a prefix that no client can mistake for a complete head: `HTTP/1.1 `, or an HTTP/2 frame header without
 * its payload.
 */
const PARTIAL_HEAD_BYTES = 9;

type ReplyBodySource = ChunkSource<Buffer | string>;

/** Sends the response, with the body from `source`. `bodySize` is undefined if the size is unknown. */
export async function sendResponse(
  exchange: OpenExchange,
  answer: ResponseSpec<Payload>,
  source: ReplyBodySource,
  bodySize: number | undefined,
): Promise<void> {
  const { content, status = 200 } = answer;
  const bodyLength = bodySize ?? getContentLength(answer.headers);
  const hasBody = status !== 101 && !isBodilessResponse(exchange, status);
  const isEventCut = isCutBetweenEvents(exchange.steps, answer);
  const steps = exchange.steps.map((step) =>
    resolveStepOffset(step, isEventCut ? undefined : bodyLength, hasBody),
  );
  const bodySteps = exchange.steps.filter(isInterruption).filter(({ at }) => at === 'body');
  const isPartial = hasBody && bodySteps.some(({ bytes }) => bytes === 'part');
  // For an event stream, take the whole chunk: the caller has already truncated `source` to its first event, before
  // encoding it.
  const body =
    isPartial && (isEventCut || bodyLength === undefined)
      ? takeFirstChunk(source, isEventCut ? 1 : 0.5)
      : source;
  // If a step is past the end of the body, add no Content-Length. With one, the body would have no terminator to
  // withhold, so the client would not notice the step.
  const isStepPastEnd =
    bodySize !== undefined &&
    bodySteps.some(
      (step) => (hasBody || step.bytes !== 'part') && (bodySize === 0 || bodySize < getByteOffset(step)),
    );
  const isPartOfEmptyBody = isPartial && bodyLength === 0;
  const spec = isPartOfEmptyBody
    ? { ...answer, headers: mergeHeaders(answer.headers, [createHeader('Content-Length')]) }
    : answer;
  const head = buildResponseHead(exchange, spec, isStepPastEnd ? undefined : bodySize);

  const [fault, pause] = [findStep(steps, 'fault', 'head'), findStep(steps, 'pause', 'head')];
  if (fault) {
    if (fault.bytes) exchange.writer.writeHead(head, getByteOffset(fault));
    return exchange.injectFault(fault, Boolean(fault.bytes));
  }
  if (pause) await sendHeadWithPause(exchange, head, pause);
  else exchange.writer.writeHead(head);
  // If the stream's length is exact, stop at the Content-Length, so that the exchange ends with the last byte and not
  // later when the stream ends.
  const isExact = content.kind !== 'bytes' && content.hasExactLength && Number.isInteger(head.contentLength);
  const maxBytes = head.isBodiless
    ? 0
    : isExact && !findStep(steps, 'fault', 'body')
      ? (head.contentLength ?? 0)
      : Infinity;
  return sendBody(exchange, spec, body, steps, {
    maxBytes,
    declaredLength: head.contentLength,
    shouldSeparateChunks: false,
  });
}

/** Sends a `raw` response. For its steps, the head is everything up to the first blank line. */
export async function sendRawResponse(
  exchange: OpenExchange,
  spec: ResponseSpec<Payload>,
  items: object,
  source: ReplyBodySource,
): Promise<void> {
  const pumpOptions = { maxBytes: Infinity, declaredLength: undefined, shouldSeparateChunks: true };
  exchange.onResponseStart();
  if (!exchange.steps.some((step) => isInterruption(step) && (step.at === 'head' || step.at === 'body')))
    return sendBody(exchange, spec, source, exchange.steps, pumpOptions);
  const chunk = (await source.next()) ?? EMPTY_CONTENT.bytes;
  const firstChunk = typeof chunk === 'string' ? Buffer.from(chunk, 'latin1') : chunk;
  const knownBytes = Array.isArray(items) ? Buffer.concat(items as Buffer[]) : firstChunk;
  const headSize = knownBytes.includes('\r\n\r\n') ? knownBytes.indexOf('\r\n\r\n') + 4 : knownBytes.length;
  const steps = exchange.steps.map((originalStep): DisturbanceStep => {
    const step = resolveStepOffset(
      originalStep,
      knownBytes.length - headSize,
      knownBytes.length > headSize || !Array.isArray(items),
    );
    if (!isInterruption(step) || (step.at !== 'head' && step.at !== 'body')) return step;
    const bytes =
      step.at === 'head' ? Math.min(getByteOffset(step), headSize) : headSize + getByteOffset(step);
    return { ...step, at: 'body', bytes };
  });
  const unsentChunks = [firstChunk];
  return sendBody(
    exchange,
    spec,
    { next: () => unsentChunks.pop() ?? source.next(), cancel: () => source.cancel() },
    steps,
    pumpOptions,
  );
}

/** Ends a response whose body has been written. */
export function finishResponse(exchange: OpenExchange, { content, trailers }: ResponseSpec<Payload>): void {
  const lateTrailers = content.kind === 'bytes' ? undefined : content.getTrailers?.();
  exchange.writer.end(lateTrailers ? [...lateTrailers, ...trailers] : trailers, () => {
    exchange.finishReply();
    const fault = findStep(exchange.steps, 'fault', 'end');
    if (fault) exchange.injectFault(fault, true);
  });
}

/**
 * Resolves the `bytes` of a fault or pause at 'body' to a number. For a 'part' of a body of unknown length, `bytes` is
 * `Infinity`, and the caller truncates the source. If there is no body, a 'part' step moves to 'head'.
 */
function resolveStepOffset(
  step: DisturbanceStep,
  bodyLength: number | undefined,
  hasBody: boolean,
): DisturbanceStep {
  if (!isInterruption(step) || step.at !== 'body' || typeof step.bytes === 'number') return step;
  if (step.bytes === 'part' && !hasBody) return { ...step, at: 'head', bytes: PARTIAL_HEAD_BYTES };
  return {
    ...step,
    bytes: step.bytes === 'part' && bodyLength === undefined ? Infinity : Math.floor((bodyLength || 0) / 2),
  };
}

function sendBody(
  exchange: OpenExchange,
  spec: ResponseSpec<Payload>,
  body: ReplyBodySource,
  steps: DisturbanceSteps,
  pumpOptions: Omit<PumpOptions, 'throttle'>,
): Promise<void> {
  let source = body;
  const { declaredLength, shouldSeparateChunks } = pumpOptions;
  let { maxBytes } = pumpOptions;
  let onDone = (): void => finishResponse(exchange, spec);
  for (const step of steps) {
    if (!isInterruption(step) || step.at !== 'body') continue;
    if (step.action === 'pause') {
      source = insertPause(exchange, source, step);
      continue;
    }
    maxBytes = Math.min(maxBytes, getByteOffset(step));
    onDone = () => exchange.injectFault(step, true);
  }
  return pumpBody(
    exchange,
    source,
    { maxBytes, declaredLength, shouldSeparateChunks, throttle: findStep(steps, 'throttle', 'body') },
    onDone,
  );
}

/** Sends the head, with a pause after its first bytes. Never settles if the exchange ends first. */
async function sendHeadWithPause(
  exchange: OpenExchange,
  head: ResponseHead,
  pause: PauseStep,
): Promise<void> {
  const { writer } = exchange;
  const pauseOffset = getByteOffset(pause);
  // On HTTP/2, pause before the head instead of inside it, because a partial frame would block every stream of the
  // connection.
  if (pauseOffset === 0 || (writer.isHttp2 && pauseOffset !== Infinity)) {
    await exchange.waitForDelay(pause.delay);
    return writer.writeHead(head);
  }
  writer.writeHead(head, pauseOffset);
  const isHeadSent = writer.isHttp2 || exchange.response !== undefined;
  if (isHeadSent && (head.isBodiless || head.contentLength === 0)) return;
  await exchange.waitForDelay(pause.delay);
  writer.finishHead?.();
}

/** Returns `source` with a pause after `step.bytes` bytes, or before its end if it is shorter. */
function insertPause(exchange: OpenExchange, source: ReplyBodySource, step: PauseStep): ReplyBodySource {
  let remainingByteCount = getByteOffset(step);
  /** The unsent part of the chunk in which the pause occurs. */
  let remainder = EMPTY_CONTENT.bytes;
  let hasResumed = false;
  const readUntilResumed = async (): Promise<Buffer | string | undefined> => {
    const chunk = remainingByteCount > 0 ? await source.next() : undefined;
    if (typeof chunk === 'string') return chunk;
    if (chunk) {
      const prefix = chunk.subarray(0, remainingByteCount);
      remainder = chunk.subarray(prefix.length);
      remainingByteCount -= prefix.length;
      return prefix;
    }
    await exchange.waitForDelay(step.delay);
    hasResumed = true;
    return remainder;
  };
  return { next: () => (hasResumed ? source.next() : readUntilResumed()), cancel: () => source.cancel() };
}
