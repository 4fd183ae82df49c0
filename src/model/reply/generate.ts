// Bodies that are generated while they are sent, so that memory use does not depend on their size.
import { sleepOnClock } from '../../platform/server-clock.ts';
import type { ResponderContext } from './responder.ts';

/** The size of the block that `generateBlocks` reuses. It is large enough to make the overhead per write negligible. */
const BLOCK_BYTES = 512 * 1024;

/** A body above this size is generated lazily to save memory, because a connection may have many queued replies. */
const MAX_EAGER_BODY_BYTES = 64 * 1024;

/** The maximum chunk size that a client may request in a URL parameter, such as httpbin's `chunk_size`. */
export const MAX_REQUESTED_CHUNK_BYTES = 64 * 1024 * 1024;

/** The largest chunk that `generateChunks` creates. The transport would split a larger chunk to this size anyway. */
const MAX_GENERATED_CHUNK_BYTES = 1024 * 1024;

/**
 * Returns the Latin-1 text `unit`, repeated `repeatCount` times. The result is one `Buffer` if it fits in
 * `MAX_EAGER_BODY_BYTES`, and otherwise an iterable that reuses one block.
 */
export function createRepeatedBody(unit: string, repeatCount: number): Buffer | Iterable<Buffer> {
  if (unit.length * repeatCount > MAX_EAGER_BODY_BYTES)
    return generateBlocks(Buffer.from(unit, 'latin1'), repeatCount);
  return Buffer.from(unit.repeat(repeatCount), 'latin1');
}

function* generateBlocks(unit: Buffer, repeatCount: number): Generator<Buffer> {
  const unitsPerBlock = Math.min(Math.ceil(BLOCK_BYTES / unit.length), repeatCount);
  const block = Buffer.allocUnsafe(unit.length * unitsPerBlock).fill(unit);
  for (let remainingCount = repeatCount; remainingCount > 0; remainingCount -= unitsPerBlock) {
    yield remainingCount >= unitsPerBlock ? block : block.subarray(0, remainingCount * unit.length);
  }
}

/** Lazily yields `createItem(0)` to `createItem(count - 1)`. */
export function* generateItems<Item>(count: number, createItem: (index: number) => Item): Generator<Item> {
  for (let index = 0; index < count; index++) yield createItem(index);
}

/**
 * Lazily yields chunks of `chunkLength` that add up to `totalLength`. A chunk over `MAX_GENERATED_CHUNK_BYTES` is
 * split.
 */
export function* generateChunks<Chunk>(
  totalLength: number,
  chunkLength: number,
  createChunk: (length: number, offset: number) => Chunk,
): Generator<Chunk> {
  for (let offset = 0; offset < totalLength;) {
    const length = Math.min(
      totalLength - offset,
      chunkLength - (offset % chunkLength),
      MAX_GENERATED_CHUNK_BYTES,
    );
    yield createChunk(length, offset);
    offset += length;
  }
}

/** Yields the items of each group, and waits for `intervalMs` between groups. Stops when `context.signal` aborts. */
export function throttleGroups<Item>(
  groups: Iterable<Iterable<Item>>,
  intervalMs: number,
  context: ResponderContext,
): Iterable<Item> | AsyncIterable<Item> {
  return intervalMs === 0 ? flattenGroups(groups) : flattenGroupsWithDelay(groups, intervalMs, context);
}

function* flattenGroups<Item>(groups: Iterable<Iterable<Item>>): Generator<Item> {
  for (const group of groups) yield* group;
}

async function* flattenGroupsWithDelay<Item>(
  groups: Iterable<Iterable<Item>>,
  intervalMs: number,
  { signal, clock }: ResponderContext,
): AsyncGenerator<Item> {
  let isFirst = true;
  for (const group of groups) {
    if (!isFirst) await sleepOnClock(intervalMs, signal, clock);
    if (signal.aborted) return;
    isFirst = false;
    yield* group;
  }
}
