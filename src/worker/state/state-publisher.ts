// Decides when the worker scans `state` and posts its changes.
import { setTimeout } from 'node:timers';
import { now } from '../../platform/clock.ts';
import { createByteView } from './containers.ts';
import { StateDiffer } from './state-differ.ts';
import {
  CALL_COUNT_INDEX,
  type ContainerChange,
  IS_DEFERRED_INDEX,
  POSTED_COUNT_INDEX,
  READ_COUNT_INDEX,
  SCAN_COUNT_INDEX,
  type StateChannelData,
} from './state-messages.ts';

/**
 * A `state` with more values than this is not scanned for each response, because the total time would be quadratic if
 * it keeps growing.
 */
const MAX_EAGER_VALUE_COUNT = 5000;
/** Bounds the changes that are queued while the test's thread is blocked. */
const MAX_UNREAD_BYTES = 16 * 1024 * 1024;
/** The estimated size of a change, or of one non-string value in it. */
const VALUE_SIZE_BYTES = 32;
const MIN_POLL_INTERVAL_MS = 20;
/** The ratio of the poll interval to the duration of a scan. */
const POLL_INTERVAL_FACTOR = 20;

export class StatePublisher {
  readonly #channel: Omit<StateChannelData, 'containers'>;
  readonly #differ: StateDiffer;
  #unreadBytes = 0;
  #scanDurationMs = 0;
  #isStarted = false;

  constructor({ port, counters, containers }: StateChannelData) {
    this.#channel = { port, counters };
    this.#differ = new StateDiffer(containers);
    port.on('message', () => this.publishChanges()).unref();
  }

  /** Call this before user code runs. The first call starts polling for the changes that a handler's timers make. */
  onUserCodeCall(): void {
    Atomics.add(this.#channel.counters, CALL_COUNT_INDEX, 1);
    if (!this.#isStarted) this.#schedulePoll();
    this.#isStarted = true;
  }

  /** Publishes if a scan is cheap. Otherwise the test's thread requests the changes when it reads `state`. */
  publishOrDeferChanges(): void {
    if (this.#differ.valueCount <= MAX_EAGER_VALUE_COUNT && this.#hasQueueCapacity()) this.publishChanges();
    else Atomics.store(this.#channel.counters, IS_DEFERRED_INDEX, 1);
  }

  publishChanges(): void {
    if (!this.#isStarted) return;
    const { port, counters } = this.#channel;
    const startTime = now();
    const changes = this.#differ.scanChanges();
    this.#scanDurationMs = now() - startTime;
    if (changes) {
      port.postMessage(changes);
      for (const change of changes.changes) this.#unreadBytes += estimateSize(change);
      Atomics.add(counters, POSTED_COUNT_INDEX, 1);
    }
    Atomics.store(counters, IS_DEFERRED_INDEX, 0);
    Atomics.add(counters, SCAN_COUNT_INDEX, 1);
    Atomics.notify(counters, SCAN_COUNT_INDEX);
  }

  #hasQueueCapacity(): boolean {
    const { counters } = this.#channel;
    if (Atomics.load(counters, READ_COUNT_INDEX) === Atomics.load(counters, POSTED_COUNT_INDEX))
      this.#unreadBytes = 0;
    return this.#unreadBytes <= MAX_UNREAD_BYTES;
  }

  #schedulePoll(): void {
    const poll = (): void => {
      if (this.#hasQueueCapacity()) this.publishChanges();
      else this.publishOrDeferChanges();
      this.#schedulePoll();
    };
    setTimeout(poll, Math.max(MIN_POLL_INTERVAL_MS, POLL_INTERVAL_FACTOR * this.#scanDurationMs)).unref();
  }
}

function estimateSize(change: ContainerChange): number {
  if (change.kind === 'bytes') return VALUE_SIZE_BYTES + createByteView(change.value).length;
  let size = VALUE_SIZE_BYTES;
  for (const value of change.entries)
    size += VALUE_SIZE_BYTES + (typeof value === 'string' ? value.length : 0);
  return size;
}
