// Parses the frame headers that an HTTP/2 client sends, to obtain what Node does not report. Node's streams end in the
// same way whether the client finished or cancelled its body, and emit no event for a cancellation while they are
// paused.
import type { Readable } from 'node:stream';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import { countHeaderFields } from './header-block.ts';
import { FRAME_FLAG, type Http2Frame, FRAME_TYPE, FRAME_HEADER_BYTES } from './outgoing-frames.ts';

const PREFACE_BYTES = 24;
const PRIORITY_FIELDS_BYTES = 5;

/**
 * `waitUntilConsumed()` stops after this many event loop iterations without progress. Node's session does not read
 * while it writes, and a write takes a few iterations unless the client has stopped reading.
 */
const MAX_IDLE_ITERATION_COUNT = 5;

/** Scans the incoming bytes of one connection, and tracks the state of its streams. */
export class IncomingFrameScanner {
  /** The ids of the streams that the client has opened and not ended. */
  readonly openStreamIds = new Set<number>();
  readonly #onCancel: (streamId: number) => void;
  readonly #header = Buffer.alloc(FRAME_HEADER_BYTES);
  #scannedBytes = 0;
  #headerOffset = 0;
  /** The number of payload bytes that the current frame still lacks. */
  #remainingBytes = PREFACE_BYTES;
  /** The payload so far, if the current frame carries a fragment of a header block. */
  #payloadChunks: Buffer[] | undefined;
  readonly #blockFragments: Buffer[] = [];
  /** By stream id, the field counts of the header blocks that Node has not delivered yet. */
  readonly #fieldCounts = new Map<number, number[]>();

  constructor(onCancel: (streamId: number) => void) {
    this.#onCancel = onCancel;
  }

  /**
   * Resolves one event loop iteration after Node's session has read all bytes scanned so far from `socket`, or has
   * stalled.
   */
  async waitUntilConsumed(socket: Readable): Promise<void> {
    const targetBytes = this.#scannedBytes;
    // Wait one microtask, because the caller pushes the current bytes to `socket` only after `scanBytes()` returns.
    await Promise.resolve();
    let consumedBytes = -1;
    for (
      let idleCount = 0;
      consumedBytes < targetBytes && idleCount < MAX_IDLE_ITERATION_COUNT;
      idleCount++
    ) {
      const previousBytes = consumedBytes;
      consumedBytes = this.#scannedBytes - socket.readableLength;
      if (consumedBytes > previousBytes) idleCount = 0;
      await waitForIoPoll();
    }
  }

  /** Returns the number of fields that the client sent in the next header block of this stream: its head, then its trailers. */
  takeFieldCount(streamId: number): number {
    return this.#fieldCounts.get(streamId)?.shift() ?? 0;
  }

  /** Releases the state of a stream that has ended. */
  deleteStream(streamId: number): void {
    this.openStreamIds.delete(streamId);
    this.#fieldCounts.delete(streamId);
  }

  scanBytes(bytes: Buffer): void {
    this.#scannedBytes += bytes.length;
    for (let offset = 0; offset < bytes.length;) {
      if (this.#remainingBytes > 0) {
        const end = Math.min(bytes.length, offset + this.#remainingBytes);
        this.#payloadChunks?.push(bytes.subarray(offset, end));
        this.#remainingBytes -= end - offset;
        offset = end;
      } else {
        this.#header[this.#headerOffset++] = bytes[offset++] ?? 0;
        if (this.#headerOffset === FRAME_HEADER_BYTES) this.#beginFrame();
      }
      if (this.#remainingBytes === 0 && this.#payloadChunks) this.#addBlockFragment(this.#payloadChunks);
    }
  }

  #parseFrameHeader(): Omit<Http2Frame, 'bytes'> {
    const header = this.#header;
    return {
      type: header.readUInt8(3),
      flags: header.readUInt8(4),
      streamId: header.readUInt32BE(5) % 2 ** 31,
    };
  }

  #beginFrame(): void {
    const { type, flags, streamId } = this.#parseFrameHeader();
    this.#headerOffset = 0;
    this.#remainingBytes = this.#header.readUIntBE(0, 3);
    if (type === FRAME_TYPE.headers || type === FRAME_TYPE.continuation) this.#payloadChunks = [];
    if (type === FRAME_TYPE.reset) this.#onCancel(streamId);
    else if (type <= FRAME_TYPE.headers && flags & FRAME_FLAG.endStream) this.openStreamIds.delete(streamId);
    else if (type === FRAME_TYPE.headers) this.openStreamIds.add(streamId);
  }

  /**
   * Stores the frame's header block fragment, without the padding and priority fields of a HEADERS frame (RFC 9113
   * section 6.2). If the block is complete, records its field count.
   */
  #addBlockFragment(payloadChunks: readonly Buffer[]): void {
    const { type, flags, streamId } = this.#parseFrameHeader();
    const payload = joinChunks(payloadChunks);
    this.#payloadChunks = undefined;
    const isPadded = type === FRAME_TYPE.headers && flags & FRAME_FLAG.padded;
    const hasPriority = type === FRAME_TYPE.headers && flags & FRAME_FLAG.priority;
    const start = (isPadded ? 1 : 0) + (hasPriority ? PRIORITY_FIELDS_BYTES : 0);
    this.#blockFragments.push(payload.subarray(start, payload.length - (isPadded ? (payload[0] ?? 0) : 0)));
    if (!(flags & FRAME_FLAG.endHeaders)) return;
    const fieldCount = countHeaderFields(joinChunks(this.#blockFragments.splice(0)));
    this.#fieldCounts.set(streamId, [...(this.#fieldCounts.get(streamId) ?? []), fieldCount]);
  }
}

/** Concatenates `chunks`. A single chunk, which is the usual case, is returned without a copy. */
function joinChunks(chunks: readonly Buffer[]): Buffer {
  return chunks.length === 1 && chunks[0] ? chunks[0] : Buffer.concat(chunks);
}
