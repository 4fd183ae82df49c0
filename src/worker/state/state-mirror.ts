// Applies the handlers' changes to the `state` object that the test passed.
import type { MessagePort } from 'node:worker_threads';
import { isObject, formatValue } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';
import { getNativeProcess, describeNonNodeRuntime } from '../../platform/native.ts';
import { unpackError } from '../errors.ts';
import { wrapAsBuffer } from '../messages.ts';
import { AppliedEntries } from './applied-entries.ts';
import { listContainers, createByteView, writeEntries } from './containers.ts';
import { installReadHooks, removeReadHooks } from './read-hooks.ts';
import {
  CALL_COUNT_INDEX,
  type ContainerChange,
  COUNTER_COUNT,
  type EncodedValue,
  IS_DEFERRED_INDEX,
  POSTED_COUNT_INDEX,
  READ_COUNT_INDEX,
  SCAN_COUNT_INDEX,
  type StateChanges,
  type StateChannelData,
} from './state-messages.ts';

const SCAN_TIMEOUT_MS = 5000;
const CONSTRUCTORS = { object: Object, array: Array, map: Map, set: Set, date: Date };

/** The open mirrors by `state` object, because several servers may share one object. */
const openMirrors = new WeakMap<object, Set<StateMirror>>();
/** True while changes are being written or compared, so that the read hooks do not apply later changes reentrantly. */
let isApplying = false;

export class StateMirror {
  readonly #state: object;
  readonly #containers: Map<number, object>;
  readonly #counters = new Int32Array(new SharedArrayBuffer(COUNTER_COUNT * Int32Array.BYTES_PER_ELEMENT));
  readonly #port: MessagePort;
  readonly #workerPort: MessagePort;
  readonly #onConflict: (error: Error) => void;
  readonly #removePromiseHook: (() => void) | undefined;
  /** Undefined once `onConflict` has been called for a write by the test. */
  #appliedEntries: AppliedEntries | undefined = new AppliedEntries();
  #checkedCallCount = 0;
  #hasChanges = false;
  #isClosed = false;

  /** `onConflict` is called if the handlers' changes conflict with those of another open server, or with the test's. */
  constructor(state: object, onConflict: (error: Error) => void) {
    this.#state = state;
    this.#containers = new Map(listContainers(state).entries());
    this.#onConflict = onConflict;
    const { port1, port2 } = new (loadModule('node:worker_threads').MessageChannel)();
    this.#port = port1.on('message', (changes: StateChanges) => {
      if (!this.#isClosed) this.#applyChanges(changes);
    });
    this.#port.unref();
    this.#workerPort = port2;
    openMirrors.set(state, (openMirrors.get(state) ?? new Set<StateMirror>()).add(this));
    this.#addReadHooks(Object.keys(state));
    // On Node, also apply the changes before each promise callback, because the event loop may handle a response before
    // the message that was posted ahead of it. The read hooks do not cover a new property, or a nested object that the
    // test reads through a variable of its own.
    if (describeNonNodeRuntime()) return;
    const { promiseHooks } = getNativeProcess().getBuiltinModule('node:v8');
    this.#removePromiseHook = promiseHooks.onBefore(() => this.drain()) as () => void;
  }

  /** Returns the data to pass to the worker. Its `port` must be transferred. */
  getWorkerEnd(): StateChannelData {
    return { port: this.#workerPort, counters: this.#counters, containers: [...this.#containers.values()] };
  }

  /** Applies the changes that were posted before the call. */
  drain(): void {
    if (this.#isClosed) return;
    this.#checkOverwrites();
    const counters = this.#counters;
    const unreadCount = Atomics.load(counters, POSTED_COUNT_INDEX) - Atomics.load(counters, READ_COUNT_INDEX);
    for (let index = 0; index < unreadCount && !isApplying; index++) {
      const received = loadModule('node:worker_threads').receiveMessageOnPort(this.#port);
      if (received) this.#applyChanges(received.message as StateChanges);
    }
  }

  /** Applies the last changes, and removes the read hooks unless another mirror shares `state`. Idempotent. */
  close(): void {
    const mirrors = openMirrors.get(this.#state);
    if (this.#isClosed || !mirrors) return;
    this.drain();
    this.#isClosed = true;
    mirrors.delete(this);
    this.#removePromiseHook?.();
    this.#port.close();
    this.#containers.clear();
    this.#appliedEntries = undefined;
    if (mirrors.size === 0) removeReadHooks(this.#state);
  }

  #addReadHooks(keys: readonly unknown[]): void {
    const state = this.#state;
    installReadHooks(state, keys, () => {
      if (!isApplying) for (const mirror of openMirrors.get(state) ?? []) mirror.#refreshState();
    });
  }

  /** Like `drain()`, but first blocks until the worker has run any deferred scan. */
  #refreshState(): void {
    const counters = this.#counters;
    const scanCount = Atomics.load(counters, SCAN_COUNT_INDEX);
    if (Atomics.load(counters, IS_DEFERRED_INDEX) === 1) {
      this.#port.postMessage('scan');
      if (Atomics.wait(counters, SCAN_COUNT_INDEX, scanCount, SCAN_TIMEOUT_MS) === 'timed-out')
        throw new Error(
          `Cannot read state: the server's worker thread did not respond within ${SCAN_TIMEOUT_MS} ms. A handler may be blocking it.`,
        );
    }
    this.drain();
  }

  #applyChanges({ changes, removedIds }: StateChanges): void {
    this.#checkOverwrites();
    Atomics.add(this.#counters, READ_COUNT_INDEX, 1);
    isApplying = true;
    try {
      for (const change of changes)
        if (!this.#containers.has(change.id)) this.#containers.set(change.id, createContainer(change));
      for (const change of changes) this.#applyChange(change);
      for (const id of removedIds) {
        this.#appliedEntries?.deleteContainer(this.#containers.get(id) as object);
        this.#containers.delete(id);
      }
    } finally {
      isApplying = false;
    }
    if (!this.#hasChanges) this.#checkServerConflict();
    this.#hasChanges = true;
  }

  #applyChange(change: ContainerChange): void {
    const container = this.#containers.get(change.id) as object;
    if (change.kind === 'bytes') {
      const target = createByteView(container);
      return target.set(createByteView(change.value).subarray(0, target.length));
    }
    const entries = change.entries.map((value) => this.#decodeValue(value));
    writeEntries(container, entries, change.replacesAll);
    this.#appliedEntries?.recordEntries(container, entries, change.replacesAll);
    if (container === this.#state) this.#addReadHooks(entries.filter((_, index) => index % 2 === 0));
  }

  #decodeValue(encoded: EncodedValue): unknown {
    if (!isObject(encoded)) return encoded;
    if ('id' in encoded) return this.#containers.get(encoded.id);
    return 'error' in encoded ? unpackError(encoded.error) : encoded.value;
  }

  /** Calls `onConflict` if the test has overwritten an entry. Such a write matters only if a handler runs after it. */
  #checkOverwrites(): void {
    const callCount = Atomics.load(this.#counters, CALL_COUNT_INDEX);
    if (isApplying || callCount === this.#checkedCallCount) return;
    this.#checkedCallCount = callCount;
    isApplying = true;
    const overwritten = this.#appliedEntries?.findOverwrittenEntry();
    isApplying = false;
    if (!overwritten) return;
    this.#appliedEntries = undefined;
    this.#onConflict(
      new Error(
        `The test changed ${formatValue(overwritten.key)} in state between two calls of a handler, but a forked server does not see the test's writes. Change it in a handler, or start a new server.`,
      ),
    );
  }

  #checkServerConflict(): void {
    if (
      !openMirrors
        .get(this.#state)
        ?.values()
        .some((mirror) => mirror.#hasChanges)
    )
      return;
    this.#onConflict(
      new Error(
        'The handlers of two forked servers changed their copies of the same state object, so it cannot reflect both sets of changes. Give each server its own state.',
      ),
    );
  }
}

/** Creates the container in this realm, so that `instanceof` works under Jest. */
function createContainer(change: ContainerChange): object {
  if (change.kind !== 'bytes') return Reflect.construct(CONSTRUCTORS[change.kind], []);
  return change.isBuffer ? wrapAsBuffer(change.value as Uint8Array) : change.value;
}
