// Measures the memory and the file descriptors that this process uses. Requires --expose-gc.
import { readdirSync } from 'node:fs';
import { setTimeout } from 'node:timers/promises';

/**
 * Returns the bytes in use on this thread after a garbage collection. It uses only globals, because its source is also
 * run in a worker.
 */
export function measureLiveBytes() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  return heapUsed + external;
}

export async function measureFootprint() {
  // Wait for the sockets of clients that have just disconnected to close.
  await setTimeout(250);
  return {
    liveBytes: measureLiveBytes(),
    residentBytes: process.memoryUsage.rss(),
    descriptorCount: readdirSync('/dev/fd').length,
  };
}
