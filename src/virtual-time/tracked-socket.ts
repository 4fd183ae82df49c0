// One socket of this thread: whose it is, and whether it waits for an answer.
import type { Socket } from 'node:net';
import { type NativeSocketHandle, isAcceptedSocket } from '../idle-detection/handles.ts';
import type { SocketState } from '../model/activity.ts';
import { now } from '../platform/clock.ts';
import type { VirtualClock, ResourceOwner } from './virtual-clock.ts';

const REQUEST_LINE = /^([A-Z-]+) \S+ HTTP\/1\.[01]\r\n/;
const UPGRADE_HEADER = /^upgrade:/im;

/** As much of a write as is searched for those. */
const MAX_SCANNED_HEAD_LENGTH = 16 * 1024;

/** A peer that is out of sight gets this many milliseconds for the next piece of its answer. */
const CHUNK_GAP_TIMEOUT_MS = 25;

/** What a link needs of the others. */
export interface TrackedSocketContext {
  readonly sharedOwner: ResourceOwner;
  findPeer(trackedSocket: TrackedSocket): TrackedSocket | undefined;
}

/** A client's end belongs to the call that last wrote on it, and a server's end to its client's. */
export class TrackedSocket implements ResourceOwner {
  /** The system's handle, and the socket and the TLS on it. */
  readonly handle: NativeSocketHandle;
  readonly layers = new Set<Socket>();
  /** The other end, once that has been found on this thread. */
  peer: TrackedSocket | undefined;
  readonly #context: TrackedSocketContext;
  #writerClock: VirtualClock | undefined;
  #isReserved = false;
  #isAccepted = false;
  #hasSearchedForPeer = false;
  /** The layer that was last written on, and how much it had read by then. */
  #lastWrite: { readonly socket: Socket; readonly bytesRead: number } | undefined;
  /** `handle.bytesWritten` before the first write of the latest HTTP/1 request. */
  #bytesWrittenBeforeRequest = 0;
  #isHttp = false;
  #lastBytesRead = 0;
  #lastReadAt = -Infinity;

  constructor(
    handle: NativeSocketHandle,
    writerClock: VirtualClock | undefined,
    context: TrackedSocketContext,
  ) {
    this.handle = handle;
    this.#writerClock = writerClock;
    this.#context = context;
  }

  get isAccepted(): boolean {
    return this.#isAccepted;
  }

  /** The clock of the call that last wrote on a client's end. Unlike `clock`, it has no default. */
  get writerClock(): VirtualClock | undefined {
    return this.#writerClock;
  }

  get clock(): VirtualClock | undefined {
    if (this.#isAccepted) this.#resolvePeer();
    const client = this.#isAccepted ? this.peer : this;
    return (client && client.#writerClock?.clock) ?? this.#context.sharedOwner.clock;
  }

  /** Whether a request on it may still be getting its answer. Every pool lets go of a socket that is idle. */
  get isInUse(): boolean {
    return this.#isUnanswered || (this.#isHttp && this.#isRequestSent && this.handle.hasRef?.() === true);
  }

  get #isUnanswered(): boolean {
    const lastWrite = this.#lastWrite;
    return (
      lastWrite !== undefined && this.#isRequestSent && lastWrite.socket.bytesRead === lastWrite.bytesRead
    );
  }

  /** False for a request that nock or msw has taken from the socket, which the peer will never answer. */
  get #isRequestSent(): boolean {
    return (this.handle.bytesWritten ?? 0) > this.#bytesWrittenBeforeRequest;
  }

  addLayer(socket: Socket): void {
    this.layers.add(socket);
    this.#isAccepted ||= isAcceptedSocket(socket);
  }

  /** Its client has said whose request comes next. From now on, that counts in place of who writes. */
  reserveForClock(writerClock: VirtualClock | undefined): void {
    this.#writerClock = writerClock;
    this.#isReserved = true;
  }

  /** A client has written on this layer. */
  recordWrite(socket: Socket, writerClock: VirtualClock | undefined, data: unknown): void {
    if (!this.#isReserved) this.#writerClock = writerClock;
    if (!socket.connecting) this.#resolvePeer();
    const isFirstWrite = !this.#isUnanswered;
    this.#lastWrite = { socket, bytesRead: socket.bytesRead };
    if (!isFirstWrite) return;
    const text = Buffer.isBuffer(data)
      ? data.toString('latin1', 0, MAX_SCANNED_HEAD_LENGTH)
      : String(data).slice(0, MAX_SCANNED_HEAD_LENGTH);
    const [, method] = REQUEST_LINE.exec(text) ?? [];
    if (!method) return;
    this.#bytesWrittenBeforeRequest = this.handle.bytesWritten ?? 0;
    this.#isHttp = method !== 'CONNECT' && !UPGRADE_HEADER.test(text.split('\r\n\r\n', 1)[0] ?? '');
  }

  /** For a peer that is a forked server, which tells of its open requests itself. */
  isAwaitingResponse(socketState: SocketState): boolean {
    return !socketState.isReadEnded && (socketState.isHandshaking || this.#isUnanswered);
  }

  /** For a peer that is out of sight. Some, such as MySQL, speak first. */
  isAwaitingExternalPeer(socketState: SocketState): boolean {
    if (socketState.bytesRead !== this.#lastBytesRead)
      [this.#lastBytesRead, this.#lastReadAt] = [socketState.bytesRead, now()];
    if (socketState.isReadEnded) return false;
    const isAwaitingGreeting =
      socketState.bytesRead === 0 && this.#writerClock !== undefined && this.handle.hasRef?.() === true;
    const isAwaitingMoreData =
      (socketState.isReading && socketState.bufferedBytes === 0 && this.isInUse) ||
      now() - this.#lastReadAt < CHUNK_GAP_TIMEOUT_MS;
    return this.isAwaitingResponse(socketState) || isAwaitingGreeting || isAwaitingMoreData;
  }

  #resolvePeer(): void {
    if (this.peer || this.#hasSearchedForPeer) return;
    this.#hasSearchedForPeer = true;
    this.peer = this.#context.findPeer(this);
    if (this.peer) this.peer.peer = this;
  }
}
