import { constants } from 'node:buffer';
import type { Readable } from 'node:stream';
import type { HeaderLines } from '../../model/headers.ts';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import { type BodyData, NO_BODY } from '../../model/request/request.ts';
import { EMPTY_ARRAY } from '../../model/values.ts';
import { createTransitionError, UPLOAD_TRANSITIONS, type UploadEvent, type UploadState } from './states.ts';
import { UploadReader } from './upload-reader.ts';

/** The maximum to allocate from Content-Length alone, before the bytes have arrived. */
const MAX_PREALLOCATED_BYTES = Math.min(2 ** 28, constants.MAX_LENGTH);

/** Controls how a protocol session reads from the client. */
export interface ClientInput {
  /** Stops or resumes reading the request's body. */
  setPaused(isPaused: boolean): void;
  /** Ignores the rest of the request's body. With `shouldStall`, reading stops soon afterwards. */
  discardBody(shouldStall: boolean): void;
  /** Called when the reply starts to wait for something other than the client. */
  onWaitStart(): void;
}

/** The operations of an exchange that its upload uses. */
export interface UploadOwner {
  readonly input: ClientInput;
  sendContinue(): void;
  onUploadEnd(body: BodyData): void;
  reportError(error: unknown): void;
}

/** Limits the rate at which an upload is read. */
export interface UploadPacer {
  /** The number of body bytes that the throttle or pause has allowed so far. `Upload.byteCount` may be larger. */
  readonly allowedByteCount: number;
  onChunk(): void;
  /**
   * Returns true if the end of the body must wait for unread bytes. In that case, the first `endBody` that was deferred
   * is called once those bytes count as read.
   */
  tryDeferEnd(endBody: () => void): boolean;
}

/** A request body that is being received. All of it is stored, whether or not a handler reads it. */
export class Upload {
  /** The request's Content-Length. */
  readonly declaredLength: number | undefined;
  /** Whether the request has `Expect: 100-continue`. */
  readonly expectsContinue: boolean;
  /** Whether a `100 Continue` has been sent or queued. */
  isContinueSent = false;
  byteCount = 0;
  /** Set when the body has ended, complete or not. */
  body: BodyData | undefined;
  pacer: UploadPacer | undefined;
  readonly #owner: UploadOwner;
  #state: UploadState = 'receiving';
  #buffer = EMPTY_CONTENT.bytes;
  #endCallbacks: (() => void)[] | undefined;
  /** The byte offset at which a fault ends the body. */
  #faultLimit: { readonly bytes: number; readonly shouldStall: boolean } | undefined;
  /** The readers that `createReadStream` has created, newest first. Only the newest applies backpressure. */
  #readers: readonly UploadReader[] = EMPTY_ARRAY;

  constructor(owner: UploadOwner, declaredLength: number | undefined, expectsContinue: boolean) {
    this.#owner = owner;
    this.declaredLength = declaredLength;
    this.expectsContinue = expectsContinue;
  }

  get state(): UploadState {
    return this.#state;
  }

  get hasReachedDeclaredLength(): boolean {
    return this.byteCount === this.declaredLength;
  }

  /** Whether the client may be waiting for `100 Continue` before it sends the rest. */
  get isAwaitingContinue(): boolean {
    return this.expectsContinue && !this.isContinueSent && !this.body;
  }

  /** Whether the newest stream from `createReadStream` sends `100 Continue` when it is read. */
  get shouldSendContinueOnRead(): boolean {
    return this.#readers[0]?.shouldSendContinue === true;
  }

  /** Appends `bytes`. Returns false, and appends nothing, if the body would exceed `maxBytes`. */
  push(bytes: Buffer, maxBytes: number): boolean {
    if (this.body) return true;
    const newByteCount = Math.min(this.byteCount + bytes.length, this.#faultLimit?.bytes ?? Infinity);
    if (newByteCount > maxBytes) return false;
    if (newByteCount > this.#buffer.length) {
      const doubledCapacity = Math.min(this.#buffer.length * 2, constants.MAX_LENGTH);
      this.#resizeBuffer(
        Math.max(newByteCount, doubledCapacity, Math.min(this.declaredLength ?? 0, MAX_PREALLOCATED_BYTES)),
      );
    }
    if (newByteCount > this.byteCount)
      this.byteCount += bytes.copy(this.#buffer, this.byteCount, 0, newByteCount - this.byteCount);
    for (const reader of this.#readers) reader.pushAvailableBytes();
    this.pacer?.onChunk();
    this.#dropAtFaultLimit();
    return true;
  }

  /** Returns a copy of the received bytes from `start` to `end`, so that a reader cannot modify the journal's body. */
  copyRange(start: number, end: number): Buffer {
    return Buffer.from(this.#buffer.subarray(start, end));
  }

  /** Ends the body once it has `bytes` bytes. With `shouldStall`, reading stops soon afterwards. */
  dropAfterBytes(bytes: number, shouldStall: boolean): void {
    if (this.body) return;
    this.#applyTransition('cap');
    this.#faultLimit = { bytes, shouldStall };
    this.releaseBackpressure();
    if (this.byteCount < bytes && !this.hasReachedDeclaredLength) this.#owner.sendContinue();
    this.#dropAtFaultLimit();
  }

  /** Ends the body because the client will send no more of it. Later calls are ignored. */
  end(isComplete: boolean, trailers: HeaderLines = EMPTY_ARRAY): void {
    const isOpen = this.#state === 'receiving' || this.#state === 'capped';
    // A dropped or rejected body may still need finalizing here: `discardBody` can close the connection, which calls
    // this method synchronously.
    if (!isOpen) return this.#finalizeBody(EMPTY_ARRAY);
    if (isComplete && this.pacer?.tryDeferEnd(() => this.end(true, trailers))) return;
    this.#applyTransition(isComplete ? 'complete' : 'truncate');
    this.#finalizeBody(trailers);
  }

  /** Ends the body of a request that is malformed or too large, and discards the rest. */
  reject(): void {
    if (!this.body || this.body.complete) this.#applyTransition('reject');
    this.#owner.input.discardBody(false);
    this.#finalizeBody(EMPTY_ARRAY);
  }

  /** Calls `callback` when the body has ended, complete or not, or immediately if it has already ended. */
  callWhenEnded(callback: () => void): void {
    if (this.body) callback();
    else (this.#endCallbacks ??= []).push(callback);
  }

  /**
   * Returns a new stream of the body, from its first byte. The stream fails with an `AbortError` if the body is
   * truncated. With `shouldSendContinue`, reading it sends the `100 Continue` that the client is waiting for.
   */
  createReadStream(shouldSendContinue: boolean): Readable {
    this.releaseBackpressure();
    const owner = this.#owner;
    const reader = new UploadReader(
      this,
      (isPaused) => owner.input.setPaused(isPaused),
      shouldSendContinue ? () => owner.sendContinue() : undefined,
    );
    this.#readers = [reader, ...this.#readers];
    return reader.stream;
  }

  /** Stops applying backpressure, so that the rest of the body is received as fast as the client sends it. */
  releaseBackpressure(): void {
    this.#readers[0]?.releaseBackpressure();
  }

  #dropAtFaultLimit(): void {
    const faultLimit = this.#faultLimit;
    if (!faultLimit || this.body || this.hasReachedDeclaredLength || this.byteCount < faultLimit.bytes)
      return;
    if (this.pacer?.tryDeferEnd(() => this.#dropAtFaultLimit())) return;
    this.#applyTransition('drop');
    this.#owner.input.discardBody(faultLimit.shouldStall);
    this.#finalizeBody(EMPTY_ARRAY);
  }

  #finalizeBody(trailers: HeaderLines): void {
    if (this.body) return;
    if (this.pacer) this.byteCount = Math.min(this.byteCount, this.pacer.allowedByteCount);
    if (this.byteCount < this.#buffer.length) this.#resizeBuffer(this.byteCount);
    const complete = this.#state === 'complete';
    const isEmpty = complete && this.byteCount === 0 && trailers.length === 0;
    this.body = isEmpty ? NO_BODY : { bytes: this.#buffer, trailers, complete };
    this.#owner.onUploadEnd(this.body);
    // This must follow `onUploadEnd`: resuming the input may close the connection, and the 'body' event must precede
    // 'end'.
    this.releaseBackpressure();
    if (this.#endCallbacks) for (const callback of this.#endCallbacks.splice(0)) callback();
    for (const reader of this.#readers) reader.pushAvailableBytes();
  }

  #applyTransition(event: UploadEvent): void {
    const nextState = UPLOAD_TRANSITIONS[this.#state][event];
    if (nextState) this.#state = nextState;
    else this.#owner.reportError(createTransitionError(this.#state, event));
  }

  #resizeBuffer(capacity: number): void {
    // Avoid Node's buffer pool, where a small body in the journal would keep a whole slab alive.
    const resized = Buffer.allocUnsafeSlow(capacity);
    this.#buffer.copy(resized, 0, 0, this.byteCount);
    this.#buffer = resized;
  }
}
