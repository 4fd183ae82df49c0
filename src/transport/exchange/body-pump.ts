// Writes a body from its source to the client, subject to backpressure, a throttle and a fault's byte offset.
import type { ThrottleStep } from '../../model/disturbance/steps.ts';
import { now } from '../../platform/clock.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import type { OpenExchange } from './open-exchange.ts';
import { isChunkPending, type ChunkSource } from './chunk-source.ts';

const MAX_WRITE_BYTES = 1024 * 1024;

/**
 * The size of the last write of a large body. It is small because a reply counts as sent as soon as its last write is
 * made.
 */
const LAST_WRITE_BYTES = 16 * 1024;

/** Yield after this time, or a fast source and a fast client would starve the event loop. */
const MAX_BLOCKING_MS = 10;

/** How much of a body `pumpBody` sends, and at what rate. */
export interface PumpOptions {
  /** Stop after this many bytes, even if the source has more. */
  readonly maxBytes: number;
  /** The Content-Length in the response head. */
  readonly declaredLength: number | undefined;
  readonly throttle: ThrottleStep | undefined;
  /** Whether each chunk should reach the client separately. */
  readonly shouldSeparateChunks: boolean;
}

/**
 * Resolves when earlier replies have finished and there is no backpressure. Never settles if the exchange ends first.
 */
export function waitForWriterReady({ writer }: OpenExchange): Promise<void> {
  return new Promise((resolve) => writer.callWhenReady(resolve));
}

/** Sends the body, and calls `onDone` synchronously after the last write, unless the exchange ends first. */
export async function pumpBody(
  exchange: OpenExchange,
  source: ChunkSource<Buffer | string>,
  options: PumpOptions,
  onDone: () => void,
): Promise<void> {
  const { writer } = exchange;
  const { maxBytes, declaredLength, throttle, shouldSeparateChunks } = options;
  let sentByteCount = 0;
  let remainingQuota = throttle?.bytes ?? Infinity;
  let lastYieldTime = now();
  while (sentByteCount < maxBytes && !exchange.isReplyFinished) {
    const next = source.next();
    const chunk = isChunkPending(next) ? await next : next;
    if (chunk === undefined) break;
    if (typeof chunk === 'string') {
      if (!exchange.isReplyFinished) writer.write(chunk);
      continue;
    }
    let offset = 0;
    do {
      if (remainingQuota === 0 && throttle && chunk.length > 0) {
        await (throttle.intervalMs > 0 ? exchange.waitForDelay(throttle.intervalMs) : waitForIoPoll());
        remainingQuota = throttle.bytes;
      } else if ((shouldSeparateChunks && sentByteCount > 0) || now() - lastYieldTime > MAX_BLOCKING_MS) {
        await waitForIoPoll();
        lastYieldTime = now();
      }
      if (!writer.isReady) await waitForWriterReady(exchange);
      if (exchange.isReplyFinished) return;
      let writeSize = Math.min(
        chunk.length - offset,
        MAX_WRITE_BYTES,
        remainingQuota,
        maxBytes - sentByteCount,
      );
      if (sentByteCount + writeSize === declaredLength && writeSize > 4 * LAST_WRITE_BYTES)
        writeSize -= LAST_WRITE_BYTES;
      writer.write(writeSize === chunk.length ? chunk : chunk.subarray(offset, offset + writeSize));
      offset += writeSize;
      sentByteCount += writeSize;
      remainingQuota -= writeSize;
    } while (offset < chunk.length && sentByteCount < maxBytes);
  }
  // If there is no declared length, `onDone` makes the last write by ending the body, so wait for backpressure to clear
  // first.
  if (
    declaredLength === undefined &&
    sentByteCount < maxBytes &&
    !exchange.isReplyFinished &&
    !writer.isReady
  )
    await waitForWriterReady(exchange);
  if (!exchange.isReplyFinished) onDone();
}
