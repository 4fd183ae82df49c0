// The test thread's end of the channel that carries the worker's messages.
import type { MessagePort } from 'node:worker_threads';
import { now } from '../platform/clock.ts';
import { loadModule } from '../platform/load.ts';
import { describeNonNodeRuntime } from '../platform/native.ts';
import { waitForIterationEnd } from '../platform/event-loop.ts';
import {
  type MessageBatch,
  type EventChannelData,
  type MessageFromWorker,
  POSTED_BYTES_INDEX,
  READ_BYTES_INDEX,
} from './messages.ts';
import { closeSpillFile, openSpillFile, readSpillValue } from './spill-file.ts';

/**
 * The lower bound of `maxUnreadBytes`, so that a small `history.bytes` does not spill the normal backlog of a busy
 * thread to disk.
 */
const MIN_UNREAD_BYTES = 4 * 1024 * 1024;
/**
 * `#onBatch` yields to the event loop after this duration. Node emits up to 1,000 messages per iteration, so slow
 * subscribers would otherwise starve timers and I/O.
 */
const MAX_DELIVERY_DURATION_MS = 50;

export class BatchReceiver {
  /** The data to pass to the worker. Its `port` must be transferred. */
  readonly workerEnd: EventChannelData;
  /** The test thread's port, which also carries commands to the worker. */
  readonly port: MessagePort;
  readonly #onMessage: (message: MessageFromWorker) => void;
  #isDelivering = false;
  #isClosed = false;
  /** The time spent in `#onBatch` since it last yielded to the event loop. */
  #deliveryDurationMs = 0;

  /** `historyBytes` limits the memory that unread messages use. */
  constructor(historyBytes: number, onMessage: (message: MessageFromWorker) => void) {
    const { port1, port2 } = new (loadModule('node:worker_threads').MessageChannel)();
    this.port = port1;
    this.#onMessage = onMessage;
    this.workerEnd = {
      port: port2,
      counters: new BigInt64Array(new SharedArrayBuffer(2 * BigInt64Array.BYTES_PER_ELEMENT)),
      maxUnreadBytes: Math.max(historyBytes, MIN_UNREAD_BYTES),
      spillFile: historyBytes === Infinity ? undefined : openSpillFile(),
    };
    this.#startListening();
  }

  /**
   * Delivers the messages that were posted before the call. Later messages stay queued, so a fast client cannot prolong
   * the call.
   */
  drain(): void {
    if (this.#isDelivering || this.#isClosed) return;
    const { counters } = this.workerEnd;
    const postedBytes = Atomics.load(counters, POSTED_BYTES_INDEX);
    while (Atomics.load(counters, READ_BYTES_INDEX) < postedBytes) {
      const received = loadModule('node:worker_threads').receiveMessageOnPort(this.port);
      if (!received) return;
      this.#deliverBatch(received.message as MessageBatch);
    }
  }

  /** Discards all later messages. */
  close(): void {
    this.#isClosed = true;
    this.port.close();
  }

  /**
   * Closes the port and the spill file. Call this once, when the worker is not running: it could otherwise write to
   * another file that reuses the descriptor.
   */
  dispose(): void {
    this.close();
    if (this.workerEnd.spillFile) closeSpillFile(this.workerEnd.spillFile);
  }

  #startListening(): void {
    if (!this.#isClosed) this.port.on('message', this.#onBatch).unref();
  }

  readonly #onBatch = (batch: MessageBatch): void => {
    if (this.#isClosed) return;
    const startTime = now();
    this.#deliverBatch(batch);
    this.#deliveryDurationMs += now() - startTime;
    // Yield by removing the listener, but only on Node: no other runtime is known to queue the messages meanwhile.
    if (this.#deliveryDurationMs < MAX_DELIVERY_DURATION_MS || describeNonNodeRuntime()) return;
    this.#deliveryDurationMs = 0;
    this.port.off('message', this.#onBatch);
    void waitForIterationEnd().then(() => this.#startListening());
  };

  #deliverBatch([byteCount, content]: MessageBatch): void {
    const { counters, spillFile } = this.workerEnd;
    const messages = 'position' in content ? spillFile && readSpillValue(spillFile, content) : content;
    Atomics.add(counters, READ_BYTES_INDEX, byteCount);
    this.#isDelivering = true;
    try {
      for (const message of messages as readonly MessageFromWorker[]) this.#onMessage(message);
    } finally {
      this.#isDelivering = false;
    }
  }
}
