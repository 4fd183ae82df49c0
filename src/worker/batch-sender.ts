// The worker's end of the channel that carries its messages to the test's thread.
import { getHeadLength } from '../model/headers.ts';
import {
  type MessageBatch,
  type EventChannelData,
  type MessageFromWorker,
  POSTED_BYTES_INDEX,
  READ_BYTES_INDEX,
} from './messages.ts';
import { writeSpillValue } from './spill-file.ts';

/** A larger body is copied once and transferred; a structured clone would copy it twice. */
const MAX_CLONED_BODY_BYTES = 64 * 1024;
/** The estimated size of a message's fixed-size fields. */
const MESSAGE_OVERHEAD_BYTES = 256;

/** Batches messages, because a `postMessage` call costs far more than creating an event. */
export class BatchSender {
  readonly #channel: EventChannelData;
  #messages: MessageFromWorker[] = [];
  #transfers: ArrayBuffer[] = [];
  #byteCount = 0;
  #filePosition = 0;

  constructor(channel: EventChannelData) {
    this.#channel = channel;
  }

  get isEmpty(): boolean {
    return this.#messages.length === 0;
  }

  add(message: MessageFromWorker): void {
    this.#byteCount += MESSAGE_OVERHEAD_BYTES + getPayloadSize(message);
    if (message.type !== 'body' || message.body.bytes.length <= MAX_CLONED_BODY_BYTES)
      return void this.#messages.push(message);
    const copy = new Uint8Array(message.body.bytes);
    this.#transfers.push(copy.buffer);
    this.#messages.push({ ...message, body: { ...message.body, bytes: copy as Buffer } });
  }

  /**
   * Posts the queued messages as one batch. If more than `maxUnreadBytes` are unread, writes them to the spill file,
   * and posts only their range in it.
   */
  flush(): void {
    if (this.isEmpty) return;
    const { port, counters, spillFile, maxUnreadBytes } = this.#channel;
    const byteCount = BigInt(this.#byteCount);
    const unreadBytes =
      Atomics.add(counters, POSTED_BYTES_INDEX, byteCount) - Atomics.load(counters, READ_BYTES_INDEX);
    if (unreadBytes === 0n) this.#filePosition = 0;
    const range =
      unreadBytes > maxUnreadBytes &&
      spillFile &&
      writeSpillValue(spillFile, this.#filePosition, this.#messages);
    if (range) this.#filePosition += range.length;
    port.postMessage(
      [byteCount, range || this.#messages] satisfies MessageBatch,
      range ? [] : this.#transfers,
    );
    this.#messages = [];
    this.#transfers = [];
    this.#byteCount = 0;
  }
}

function getPayloadSize(message: MessageFromWorker): number {
  switch (message.type) {
    case 'head':
    case 'error':
      return getHeadLength(message.head.raw);
    case 'body':
      return message.body.bytes.length + getHeadLength(message.body.trailers);
    case 'end':
      return getHeadLength(message.response?.head ?? '');
    case 'message':
      return message.data.length;
    case 'bad-request':
      return message.bytes.length;
    default:
      return 0;
  }
}
