// Long computations written as generators, so that the same code can run synchronously or yield to the event loop.
import { now } from './clock.ts';
import { waitForIoPoll } from './event-loop.ts';

/** A computation that yields wherever it may be paused. It must yield at least every few milliseconds. */
export type IncrementalTask<Result> = Generator<undefined, Result, undefined>;

/** The number of bytes that a task should process between two yields. */
export const TASK_SLICE_BYTES = 64 * 1024;

/** How long `runTimeSliced` may block the event loop. */
const MAX_TIME_SLICE_MS = 10;

/** Runs `task` to completion synchronously. */
export function runSync<Result>(task: IncrementalTask<Result>): Result {
  for (;;) {
    const result = task.next();
    if (result.done) return result.value;
  }
}

/** Runs `task` to completion, and lets timers and I/O run every `MAX_TIME_SLICE_MS`. */
export async function runTimeSliced<Result>(task: IncrementalTask<Result>): Promise<Result> {
  for (let sliceStartTime = now(); ;) {
    const result = task.next();
    if (result.done) return result.value;
    if (now() - sliceStartTime < MAX_TIME_SLICE_MS) continue;
    await waitForIoPoll();
    sliceStartTime = now();
  }
}

/** Yields consecutive views of `bytes`, each of at most `sliceLength` bytes. */
export function* splitBuffer(bytes: Buffer, sliceLength = TASK_SLICE_BYTES): Generator<Buffer> {
  for (let start = 0; start < bytes.length; start += sliceLength)
    yield bytes.subarray(start, start + sliceLength);
}
