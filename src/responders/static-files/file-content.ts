// Streams a file's bytes as the content of a reply.
import { promises as fs } from 'node:fs';
import type { StreamContent } from '../../model/reply/content.ts';
import { getErrorMessage } from '../../model/values.ts';
import { createFileError } from './file-error.ts';
import type { FileEntry } from './resolve-path.ts';

/** A range of byte offsets in a file. Both `start` and `end` are inclusive. */
export interface FileByteRange {
  readonly start: number;
  readonly end: number;
}

/** A part of a response body: a range to read from the file, or literal bytes. */
export type FileBodyPart = FileByteRange | Buffer;

/**
 * The size of each read. Node's default of 64 KiB would be slower, because each read is a round trip through the thread
 * pool.
 */
const READ_CHUNK_BYTES = 1024 * 1024;

/** Returns the total length of `parts` in bytes. */
export function sumPartLengths(parts: readonly FileBodyPart[]): number {
  return parts.reduce((sum, part) => sum + ('start' in part ? part.end - part.start + 1 : part.length), 0);
}

/** Creates content that streams `parts`. `file` is open only while the content is being iterated. */
export function createFileContent(file: FileEntry, parts: readonly FileBodyPart[]): StreamContent {
  return {
    kind: 'stream',
    items: { [Symbol.asyncIterator]: () => readParts(file, parts) },
    isServerIo: true,
    hasExactLength: true,
  };
}

async function* readParts(
  { path, stats }: FileEntry,
  parts: readonly FileBodyPart[],
): AsyncGenerator<Buffer> {
  const handle = await fs.open(path).catch((error: unknown) => {
    throw createFileError(path, `cannot be read: ${getErrorMessage(error)}`);
  });
  try {
    // Compare inodes: the response head describes the file in `stats`, and only that file was verified to be inside the
    // root.
    const { ino } = await handle.stat({ bigint: true });
    if (ino !== stats.ino) throw createFileError(path, 'was replaced while it was being sent');
    for (const part of parts) {
      if ('start' in part) yield* readByteRange(handle, path, part);
      else yield part;
    }
  } finally {
    await handle.close();
  }
}

async function* readByteRange(
  handle: fs.FileHandle,
  path: string,
  { start, end }: FileByteRange,
): AsyncGenerator<Buffer> {
  for (let position = start; position <= end;) {
    const chunk = Buffer.allocUnsafe(Math.min(READ_CHUNK_BYTES, end - position + 1));
    const { bytesRead } = await handle.read(chunk, 0, chunk.length, position);
    if (bytesRead === 0) throw createFileError(path, 'shrank while it was being sent');
    position += bytesRead;
    yield chunk.subarray(0, bytesRead);
  }
}
