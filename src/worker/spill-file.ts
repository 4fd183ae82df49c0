// A temporary file for the events that the test's thread has not read, so that they do not accumulate in memory.
import { join } from 'node:path';
import { loadModule } from '../platform/load.ts';
import { getNativeProcess } from '../platform/native.ts';

/** An open, unlinked file. The test's thread owns it, because a worker's descriptors close when the worker crashes. */
export interface SpillFile {
  readonly descriptor: number;
  readonly inode: number;
}

/** The location of one serialized value in the spill file. */
export interface SpillFileRange {
  readonly position: number;
  readonly length: number;
}

/** Creates the spill file. Returns undefined if the process may not write to the temporary directory. */
export function openSpillFile(): SpillFile | undefined {
  const { openSync, unlinkSync, fstatSync } = loadModule('node:fs');
  try {
    const name = `http-sparring-${getNativeProcess().pid}-${Math.random().toString(36).slice(2)}`;
    const path = join(loadModule('node:os').tmpdir(), name);
    const descriptor = openSync(path, 'wx+', 0o600);
    unlinkSync(path);
    return { descriptor, inode: fstatSync(descriptor).ino };
  } catch {
    return undefined;
  }
}

export function closeSpillFile({ descriptor }: SpillFile): void {
  loadModule('node:fs').closeSync(descriptor);
}

/**
 * Serializes `value`, writes it at `position`, and returns its range. Returns undefined if that fails, as when the disk
 * is full.
 */
export function writeSpillValue(
  { descriptor, inode }: SpillFile,
  position: number,
  value: unknown,
): SpillFileRange | undefined {
  const { fstatSync, writeSync } = loadModule('node:fs');
  try {
    // In a runtime whose threads do not share descriptors, `descriptor` may refer to another file.
    if (fstatSync(descriptor).ino !== inode) return undefined;
    // Use `Serializer`, because with `v8.serialize` each Buffer would be deserialized as a view that keeps the whole
    // batch in memory.
    const serializer = new (getNativeProcess().getBuiltinModule('node:v8').Serializer)();
    serializer.writeHeader();
    serializer.writeValue(value);
    const bytes = serializer.releaseBuffer();
    const length = writeSync(descriptor, bytes, 0, bytes.length, position);
    return length === bytes.length ? { position, length } : undefined;
  } catch {
    return undefined;
  }
}

export function readSpillValue({ descriptor }: SpillFile, { position, length }: SpillFileRange): unknown {
  const bytes = Buffer.allocUnsafe(length);
  loadModule('node:fs').readSync(descriptor, bytes, 0, length, position);
  const deserializer = new (getNativeProcess().getBuiltinModule('node:v8').Deserializer)(bytes);
  deserializer.readHeader();
  return deserializer.readValue();
}
