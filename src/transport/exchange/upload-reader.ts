// A request's body as a Node stream, for a handler, a listener or a forward.
import { Readable } from 'node:stream';
import type { BodyData } from '../../model/request/request.ts';

/** How far a reader may fall behind before reading from the client is paused. */
const HIGH_WATER_MARK_BYTES = 64 * 1024;

/** The part of the body received so far. */
interface ReceivedBody {
  readonly byteCount: number;
  readonly body: BodyData | undefined;
  copyRange(start: number, end: number): Buffer;
}

/** One stream of an upload. It applies backpressure to the client from its first read until `releaseBackpressure`. */
export class UploadReader {
  readonly stream: Readable;
  readonly shouldSendContinue: boolean;
  readonly #upload: ReceivedBody;
  readonly #setPaused: (isPaused: boolean) => void;
  #backpressureState: 'unread' | 'active' | 'released' = 'unread';
  #pushedByteCount = 0;
  #isReadPending = false;

  constructor(
    upload: ReceivedBody,
    setPaused: (isPaused: boolean) => void,
    sendContinue: (() => void) | undefined,
  ) {
    this.#upload = upload;
    this.#setPaused = setPaused;
    this.shouldSendContinue = sendContinue !== undefined;
    // Apply no backpressure if the body has already ended, because pausing the input would affect the connection's next
    // request.
    if (upload.body) this.#backpressureState = 'released';
    const read = (): void => {
      sendContinue?.();
      if (this.#backpressureState === 'unread') this.#backpressureState = 'active';
      this.#isReadPending = true;
      this.pushAvailableBytes();
    };
    this.stream = new Readable({ read })
      .on('error', () => undefined)
      .on('close', () => this.releaseBackpressure());
  }

  /** Stops applying backpressure, so that the rest of the body is received as fast as the client sends it. */
  releaseBackpressure(): void {
    const wasActive = this.#backpressureState === 'active';
    // Change the state first, because `#setPaused(false)` delivers the buffered bytes synchronously.
    this.#backpressureState = 'released';
    if (wasActive) this.#setPaused(false);
  }

  /** Updates the backpressure, and pushes the next chunk or the end to `stream` if a read is pending. */
  pushAvailableBytes(): void {
    const upload = this.#upload;
    if (this.#backpressureState === 'active')
      this.#setPaused(
        upload.byteCount - this.#pushedByteCount >
          (this.#isReadPending ? 2 * HIGH_WATER_MARK_BYTES : HIGH_WATER_MARK_BYTES),
      );
    // Read these fields only after `#setPaused`, because resuming the input may re-enter this method.
    const { byteCount, body } = upload;
    const start = this.#pushedByteCount;
    if (!this.#isReadPending || (byteCount <= start && !body)) return;
    this.#isReadPending = false;
    this.#pushedByteCount = Math.min(byteCount, start + HIGH_WATER_MARK_BYTES);
    if (byteCount > start) this.stream.push(upload.copyRange(start, this.#pushedByteCount));
    else if (body?.complete) this.stream.push(null);
    else
      this.stream.destroy(
        Object.assign(new Error('The request body was interrupted.'), { name: 'AbortError' }),
      );
  }
}
