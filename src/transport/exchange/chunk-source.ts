// Adapts iterables, streams and observables to one pull interface, `ChunkSource`.
import type { Readable } from 'node:stream';
import { encodeItem, type StreamContent } from '../../model/reply/content.ts';
import type { Sequence } from '../../model/reply/reply.ts';
import { runAsServer } from '../../platform/virtual-time.ts';
import { ChunkQueue } from './chunk-queue.ts';

/** The chunks of a body. `next` returns `undefined` at the end, and a promise only if no chunk is available yet. */
export interface ChunkSource<Chunk = Buffer> {
  next(): Chunk | undefined | Promise<Chunk | undefined>;
  /** Releases the underlying stream, iterator or subscription. Safe to call after the end. */
  cancel(): void;
}

type Subscribable = Extract<Sequence<unknown>, { subscribe: unknown }>;
type StreamKind = StreamContent['kind'];

const consumedSequences = new WeakSet<object>();

/** Whether a `result` of `ChunkSource.next` is a promise. */
export function isChunkPending<Chunk>(
  result: ReturnType<ChunkSource<Chunk>['next']>,
): result is Promise<Chunk | undefined> {
  return typeof result === 'object' && result !== null && 'then' in result;
}

/** Returns a source whose only chunk is `bytes`. */
export function createBufferSource(bytes: Buffer): ChunkSource {
  const chunks = [bytes];
  return { next: () => chunks.pop(), cancel: () => undefined };
}

/**
 * Starts reading `items`. `onError` receives errors thrown during cleanup. Throws if a single-use sequence is reused.
 */
export function openSequence({ kind, items }: StreamContent, onError: (error: unknown) => void): ChunkSource {
  if (isSingleUse(items)) {
    if (consumedSequences.has(items)) {
      throw new TypeError(
        'This Response, stream or generator object has already been sent. ' +
          'To answer many requests, pass a function that creates a new one for each.',
      );
    }
    consumedSequences.add(items);
  }
  if ('getReader' in items) return readWebStream(kind, items as ReadableStream<unknown>);
  if (Symbol.asyncIterator in items) return readAsyncIterable(kind, items as AsyncIterable<unknown>, onError);
  if (Symbol.iterator in items) return readIterable(kind, items as Iterable<unknown>, onError);
  return readObservable(kind, items as Subscribable, onError);
}

function isSingleUse(items: object): boolean {
  // Exclude observables: an Observable also has `pipe`, and a Subject also has `next`.
  return !('subscribe' in items) && ('next' in items || 'pipe' in items || 'getReader' in items);
}

function encodeIteratorResult(
  kind: StreamKind,
  result: { done?: boolean; value?: unknown },
): Buffer | undefined {
  return result.done ? undefined : encodeItem(kind, result.value);
}

function readIterable(
  kind: StreamKind,
  items: Iterable<unknown>,
  onError: (error: unknown) => void,
): ChunkSource {
  const iterator = items[Symbol.iterator]();
  return {
    next: () => encodeIteratorResult(kind, iterator.next()),
    cancel: () => runCleanup(() => iterator.return?.(), onError),
  };
}

function runCleanup(cleanup: () => unknown, onError: (error: unknown) => void): void {
  try {
    cleanup();
  } catch (error) {
    onError(error);
  }
}

function readAsyncIterable(
  kind: StreamKind,
  items: AsyncIterable<unknown>,
  onError: (error: unknown) => void,
): ChunkSource {
  const stream = 'pipe' in items && 'destroy' in items ? (items as Readable) : undefined;

  const iterator = items[Symbol.asyncIterator]();
  let isCancelled = false;
  const readNextChunk = async (): Promise<Buffer | undefined> => {
    try {
      return encodeIteratorResult(kind, await runAsServer(() => iterator.next()));
    } catch (error) {
      if (stream && isCancelled) return undefined;
      throw error;
    }
  };
  const cancelIteration = (): void => {
    isCancelled = true;
    // Destroy a stream directly, because its iterator's `return()` would wait for a pending `next()`.
    if (stream) stream.destroy();
    else void (async () => iterator.return?.())().catch(onError);
  };
  return { next: readNextChunk, cancel: cancelIteration };
}

function readWebStream(kind: StreamKind, items: ReadableStream<unknown>): ChunkSource {
  const reader = items.getReader();
  // Ignore a rejection of `reader.cancel()`: it is the stream's own error, which `reader.read()` has already reported.
  return {
    next: async () => encodeIteratorResult(kind, await reader.read()),
    cancel: () => void reader.cancel().catch(() => undefined),
  };
}

function readObservable(
  kind: StreamKind,
  items: Subscribable,
  onError: (error: unknown) => void,
): ChunkSource {
  const queue = new ChunkQueue<Buffer>();
  const subscription = items.subscribe({
    next(item) {
      try {
        queue.push(encodeItem(kind, item));
      } catch (error) {
        queue.end({ error });
      }
    },
    error: (error) => queue.end({ error }),
    complete: () => queue.end('complete'),
  });
  return { next: () => queue.next(), cancel: () => runCleanup(() => subscription.unsubscribe(), onError) };
}
