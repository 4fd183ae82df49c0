// Finds what handlers have changed in the worker's copy of `state`, by comparing it with the last scan. A Proxy could
// not detect a change through a reference that the handler held before it stored the object.
import { toCloneableValue, packError } from '../errors.ts';
import { type ContainerKind, getContainerKind, readEntries, createByteView } from './containers.ts';
import type { ContainerChange, EncodedValue, StateChanges } from './state-messages.ts';

/** In `valueCount`, this many compared bytes count as one value. */
const BYTES_PER_VALUE = 1024;

/** A container as it was at the last scan. */
interface ContainerSnapshot {
  readonly id: number;
  readonly kind: ContainerKind;
  /** Undefined until the container has been sent to the test's thread. */
  entries: unknown[] | undefined;
  bytes: Uint8Array | undefined;
  /**
   * Whether the container is a frozen object, whose `entries` are read only once. The getters of a frozen request
   * return a new object at each read, which would count as a change.
   */
  isFrozen: boolean;
  scanId: number;
}

/** Whether `entries` starts with all the keys of `prefix`, in order. Both alternate keys and values. */
function startsWithKeys(entries: readonly unknown[], prefix: readonly unknown[]): boolean {
  for (let index = 0; index < prefix.length; index += 2)
    if (!Object.is(entries[index], prefix[index])) return false;
  return entries.length >= prefix.length;
}

function isDetached(container: object): boolean {
  return ((ArrayBuffer.isView(container) ? container.buffer : container) as ArrayBuffer).detached;
}

export class StateDiffer {
  /** How many values the last scan compared. */
  valueCount = 0;
  readonly #root: object | undefined;
  readonly #snapshots = new Map<object, ContainerSnapshot>();
  #queue: [object, ContainerSnapshot][] = [];
  #nextId = 0;
  #scanId = 0;

  /** `containers` are those that the test's thread already has, indexed by id. The first is `state` itself. */
  constructor(containers: readonly object[]) {
    this.#root = containers[0];
    for (const container of containers) {
      // Default to `'object'`, because the structured clone of a class instance is a plain object.
      const snapshot = this.#addSnapshot(container, getContainerKind(container) ?? 'object');
      snapshot.entries = readEntries(container, snapshot.kind);
      if (snapshot.kind === 'bytes') snapshot.bytes = createByteView(container).slice();
    }
  }

  /** Returns the changes since the last scan, or undefined if there are none. */
  scanChanges(): StateChanges | undefined {
    this.#scanId++;
    this.valueCount = 0;
    this.#visitValue(this.#root);
    const changes: ContainerChange[] = [];
    // The queue grows during the loop.
    for (const [container, snapshot] of this.#queue) {
      const change =
        snapshot.kind === 'bytes'
          ? this.#diffAndUpdateByteSnapshot(container, snapshot)
          : this.#compareEntries(container, snapshot, snapshot.kind);
      if (change) changes.push(change);
    }
    this.#queue = [];
    return changes.length === 0 ? undefined : { changes, removedIds: this.#removeUnreachable() };
  }

  #diffAndUpdateByteSnapshot(container: object, snapshot: ContainerSnapshot): ContainerChange | undefined {
    const bytes = createByteView(container);
    this.valueCount += bytes.length / BYTES_PER_VALUE;
    if (snapshot.bytes && Buffer.compare(bytes, snapshot.bytes) === 0) return undefined;
    snapshot.bytes = bytes.slice();
    const isBuffer = Buffer.isBuffer(container);
    // For a Buffer, post the copy in `snapshot.bytes`: a clone of the Buffer would include the whole pool that it is a
    // slice of.
    return {
      id: snapshot.id,
      kind: 'bytes',
      value: isBuffer || isDetached(container) ? snapshot.bytes : container,
      isBuffer,
    };
  }

  #compareEntries(
    container: object,
    snapshot: ContainerSnapshot,
    kind: Exclude<ContainerKind, 'bytes'>,
  ): ContainerChange | undefined {
    const previous = snapshot.entries;
    const current = snapshot.isFrozen && previous ? previous : readEntries(container, kind);
    snapshot.entries = current;
    if (!previous) snapshot.isFrozen = kind === 'object' && Object.isFrozen(container);
    this.valueCount += current.length / 2;
    for (const member of current) if (typeof member === 'object') this.#visitValue(member);
    const replacesAll = !previous || !startsWithKeys(current, previous);
    const baseline = replacesAll ? [] : previous;
    const entries: EncodedValue[] = [];
    for (let index = 0; index < current.length; index += 2) {
      if (index >= baseline.length || !Object.is(baseline[index + 1], current[index + 1]))
        entries.push(this.#encodeValue(current[index]), this.#encodeValue(current[index + 1]));
    }
    return replacesAll || entries.length > 0 ? { id: snapshot.id, kind, entries, replacesAll } : undefined;
  }

  /** Queues `value` if it is a container that this scan has not reached yet. */
  #visitValue(value: unknown): void {
    let snapshot = this.#snapshots.get(value as object);
    if (!snapshot) {
      const kind = getContainerKind(value);
      if (!kind) return;
      snapshot = this.#addSnapshot(value as object, kind);
    }
    if (snapshot.scanId === this.#scanId) return;
    snapshot.scanId = this.#scanId;
    this.#queue.push([value as object, snapshot]);
  }

  #addSnapshot(container: object, kind: ContainerKind): ContainerSnapshot {
    const snapshot = {
      id: this.#nextId++,
      kind,
      entries: undefined,
      bytes: undefined,
      isFrozen: false,
      scanId: 0,
    };
    this.#snapshots.set(container, snapshot);
    return snapshot;
  }

  #removeUnreachable(): number[] {
    const removedIds = [];
    for (const [container, { id, scanId }] of this.#snapshots)
      if (scanId !== this.#scanId && this.#snapshots.delete(container)) removedIds.push(id);
    return removedIds;
  }

  #encodeValue(value: unknown): EncodedValue {
    if (value === null || !['object', 'function', 'symbol'].includes(typeof value))
      return value as EncodedValue;
    const snapshot = this.#snapshots.get(value as object);
    if (snapshot) return { id: snapshot.id };
    return value instanceof Error ? { error: packError(value) } : { value: toCloneableValue(value) };
  }
}
