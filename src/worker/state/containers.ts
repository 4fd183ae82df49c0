// Reads and writes the mutable objects in `state` ("containers") as flat lists of keys and values.
import { EventEmitter } from 'node:events';
import { types } from 'node:util';
import { isObject } from '../../model/values.ts';

export type ContainerKind = 'object' | 'array' | 'map' | 'set' | 'date' | 'bytes';

/**
 * Returns the kind of container that `value` is. Returns undefined for a value that is copied as a whole: a primitive,
 * shared memory or a built-in runtime object.
 */
export function getContainerKind(value: unknown): ContainerKind | undefined {
  if (!isObject(value)) return undefined;
  if (Array.isArray(value)) return 'array';
  if (Object.prototype.toString.call(value) === '[object Object]')
    return value instanceof EventEmitter || 'hasRef' in value ? undefined : 'object';
  if (types.isMap(value)) return 'map';
  if (types.isSet(value)) return 'set';
  if (types.isDate(value)) return 'date';
  return types.isArrayBuffer(ArrayBuffer.isView(value) ? value.buffer : value) ? 'bytes' : undefined;
}

/** A view of the memory of a container whose kind is `'bytes'`. */
export function createByteView(container: object): Uint8Array {
  const { buffer, byteOffset = 0, byteLength } = container as Partial<ArrayBufferView>;
  // A view of a detached buffer cannot be constructed.
  return byteLength
    ? new Uint8Array(buffer ?? (container as ArrayBuffer), byteOffset, byteLength)
    : new Uint8Array();
}

/** Returns alternating keys and values. A `'bytes'` container has no entries. */
export function readEntries(container: object, kind: ContainerKind): unknown[] {
  if (kind === 'bytes') return [];
  if (kind === 'date') return ['time', (container as Date).getTime()];
  const entries: unknown[] = kind === 'array' ? ['length', (container as unknown[]).length] : [];
  if (kind === 'object')
    for (const key of Object.keys(container)) entries.push(key, readProperty(container, key));
  else (container as Map<unknown, unknown>).forEach((value, key) => entries.push(key, value));
  return entries;
}

/** Returns the value that `readEntries` would return for `key`, or undefined. */
export function readEntry(container: object, key: unknown): unknown {
  if (types.isMap(container)) return container.get(key);
  if (types.isSet(container)) return container.has(key) ? key : undefined;
  return types.isDate(container) ? container.getTime() : readProperty(container, key as string);
}

/** Writes `entries`, which alternates keys and values. With `replacesAll`, removes the existing entries first. */
export function writeEntries(container: object, entries: readonly unknown[], replacesAll: boolean): void {
  if (replacesAll) {
    if (types.isMap(container) || types.isSet(container)) container.clear();
    else for (const key of Object.keys(container)) Reflect.deleteProperty(container, key);
  }
  for (let index = 0; index < entries.length; index += 2) {
    const [key, value] = [entries[index], entries[index + 1]];
    if (types.isMap(container)) container.set(key, value);
    else if (types.isSet(container)) container.add(key);
    else if (types.isDate(container)) container.setTime(value as number);
    else writeProperty(container, key as string, value);
  }
}

/** Every container that is reachable from `root`, starting with `root`. */
export function listContainers(root: unknown): object[] {
  const values = new Set([root]);
  const containers: object[] = [];
  for (const value of values) {
    const kind = getContainerKind(value);
    if (!kind) continue;
    containers.push(value as object);
    for (const member of readEntries(value as object, kind)) if (isObject(member)) values.add(member);
  }
  return containers;
}

function readProperty(container: object, key: string): unknown {
  try {
    return (container as Record<string, unknown>)[key];
  } catch {
    return '[a getter that throws]';
  }
}

function writeProperty(container: object, key: string, value: unknown): void {
  // Define a new key instead of assigning it, which would run an inherited setter, such as that of `__proto__`.
  if (Object.hasOwn(container, key)) Reflect.set(container, key, value);
  else
    Reflect.defineProperty(container, key, { value, writable: true, enumerable: true, configurable: true });
}
