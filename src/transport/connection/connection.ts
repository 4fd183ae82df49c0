import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import type { SocketFault } from '../../model/disturbance/fault.ts';
import type { FaultStep } from '../../model/disturbance/steps.ts';
import type { ConnectionEvent, Outcome } from '../../model/event.ts';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import type { ConnectionInfo, HeadData } from '../../model/request/request.ts';
import { getErrorCode } from '../../model/values.ts';
import { type Clock, createClock } from '../../platform/server-clock.ts';
import { useSharedReadBuffer, copyIfShared } from './shared-read-buffer.ts';
import { callAfterPeerRead } from './peer-state.ts';
import type { ServerContext } from './server-context.ts';
import { ServerWaits } from './server-waits.ts';
import { WriteCoalescer } from './write-coalescer.ts';

/** Why a connection ended. */
export type CloseReason = Extract<ConnectionEvent, { type: 'connection-close' }>['reason'];

/**
 * How a connection is closed:
 * - `'fin'` sends pending bytes and a FIN, then discards further input, because destroying a socket with unread bytes
 *   sends a TCP reset.
 * - `'cut'` does the same below the TLS layer, if any, so no `close_notify` is sent.
 * - `'reset'` sends a TCP reset.
 * - `'destroy'` destroys the socket.
 * - `'deferred'` only stops serving. The caller destroys the connection later.
 */
export type CloseMode = 'fin' | 'cut' | 'reset' | 'destroy' | 'deferred';

/** The current reader of a connection's input, such as a protocol session. */
export interface ConnectionConsumer {
  /** True while the client could mistake a graceful close for the end of a reply. */
  readonly isBusy?: boolean;
  /** The exchanges whose replies are unfinished. `response` is set once a head has been sent. */
  readonly exchanges?: readonly { readonly head: HeadData; readonly response: unknown }[];
  /** True if `onData` calls `copyIfShared` itself on the bytes that it retains. */
  readonly acceptsSharedBuffer?: boolean;
  /** Whether `idleTimeout` applies. False while the server must act next, and treated as true if absent. */
  readonly isWaitingForClient?: boolean;
  onData(bytes: Buffer): void;
  /** Called when the client sends FIN. */
  onEnd(): void;
  /** Writes the protocol's shutdown message, before an idle connection is closed. */
  announceClose?(): void;
}

/** Restarts protocol detection on `connection`, inside the tunnel that a CONNECT to `authority` opened. */
export type TunnelHandler = (connection: Connection, authority: string, unreadData?: Buffer) => void;

const DISCARDING_CONSUMER: ConnectionConsumer = { onData: () => undefined, onEnd: () => undefined };
const RESOLVED_PROMISE = Promise.resolve();

/** A client connection, or a tunnel inside an HTTP/2 connection. Owns its reads, writes and timers, and closes once. */
export class Connection {
  readonly server: ServerContext;
  /** The clock for this connection's scripted delays. */
  readonly clock: Clock;
  readonly waits: ServerWaits;
  info: ConnectionInfo;
  /** The top layer: the socket, or the TLS socket that wraps it. */
  stream: Duplex;
  consumer = DISCARDING_CONSUMER;
  closed = false;
  /** The number of requests whose bodies are still being received. */
  openUploadCount = 0;
  /** Whether the upload of a request other than CONNECT has ended. */
  hasReceivedRequest = false;
  /** The error with which the client aborted the connection, if any. */
  error: Error | undefined;
  /** Restarts the `timeout` timer. Call it for progress that causes no socket I/O. */
  restartTimeout = (): void => this.#parent?.restartTimeout();
  /**
   * Restarts the `idleTimeout` timer. Call it when the server may have started to wait for the client without any
   * traffic.
   */
  restartIdleTimer = (): void => this.#parent?.restartIdleTimer();
  /** Called after each I/O batch: the handling of one read, or the writes made in one synchronous run. */
  readonly trafficListeners: (() => void)[] = [];
  ioBatchCount = 0;
  readonly #baseStream: Duplex;
  readonly #parent: Connection | undefined;
  readonly #closeListeners = new Set<(outcome: Outcome, reason: CloseReason, message: string) => void>();
  readonly #coalescer = new WriteCoalescer();
  /**
   * The number of writes passed to `stream`. A flush waiter is called when `#completedWriteCount` reaches its
   * `writeCount`.
   */
  #startedWriteCount = 0;
  #completedWriteCount = 0;
  readonly #flushWaiters: { readonly writeCount: number; readonly callback: () => void }[] = [];
  #isCorked = false;
  #isFlushScheduled = false;

  constructor(server: ServerContext, baseStream: Duplex, info: ConnectionInfo, parent?: Connection) {
    this.server = server;
    this.clock = parent?.clock ?? createClock(server.settings.clock);
    this.waits = new ServerWaits(this.clock, parent?.waits);
    this.info = info;
    this.stream = this.#baseStream = baseStream;
    this.#parent = parent;
    this.#addStreamListeners(baseStream);
    if (parent) this.onClose(parent.onClose((_, reason, message) => this.close(reason, message, 'destroy')));
  }

  /** The socket below all layers and tunnels. */
  get socket(): Socket {
    return this.#parent?.socket ?? (this.#baseStream as Socket);
  }

  /**
   * Whether Node still buffers bytes of an earlier I/O batch, so that new writes would queue. On TLS this is true after
   * every flush, until the write completes asynchronously.
   */
  get hasBackpressure(): boolean {
    return this.#isCorked ? this.stream.writableNeedDrain : this.stream.writableLength > 0;
  }

  /** Whether the client is between requests, according to the bytes received so far. */
  get isBetweenRequests(): boolean {
    return this.closed || (this.hasReceivedRequest && this.openUploadCount === 0);
  }

  /** Whether only the client can make progress: by sending, by reading or by closing. */
  get isWaitingForClient(): boolean {
    return this.closed || (this.waits.faultWaitCount === 0 && this.consumer.isWaitingForClient !== false);
  }

  /** False on a Unix socket, and in a tunnel inside HTTP/2. */
  get isOnTcp(): boolean {
    return !this.#parent && this.server.settings.socketPath === undefined;
  }

  /**
   * Whether this is TCP without TLS. If so, `callAfterFlush` detects completion with one empty write, which saves the
   * tick that a callback on each write costs. TLS is excluded because an empty write fails on Deno's TLS.
   */
  get #isPlainTcp(): boolean {
    return this.stream === this.#baseStream && this.isOnTcp;
  }

  /** The TLS socket that `info.tls` describes. */
  get secureSocket(): TLSSocket | undefined {
    return 'encrypted' in this.stream ? (this.stream as TLSSocket) : this.#parent?.secureSocket;
  }

  /**
   * Wraps `stream` in the layer that `createLayer` returns. `unreadData` is first pushed back into the inner stream.
   */
  addLayer<Layer extends Duplex>(unreadData: Buffer, createLayer: (innerStream: Duplex) => Layer): Layer {
    this.flush();
    const innerStream = this.stream;
    innerStream.off('data', this.#handleData).off('end', this.#handleEnd).pause().unshift(unreadData);
    const layer = createLayer(innerStream);
    this.#addStreamListeners((this.stream = layer));
    return layer;
  }

  /** Writes bytes or Latin-1 text. The writes of one I/O batch are sent together, at the latest when the batch ends. */
  write(data: Buffer | string): void {
    if (this.closed || data.length === 0) return;
    if (!this.#isFlushScheduled) void RESOLVED_PROMISE.then(this.#endIoBatch);
    this.#isFlushScheduled = true;
    if (this.#coalescer.tryAppend(data)) return;
    if (!this.#isCorked) this.stream.cork();
    this.#isCorked = true;
    this.#writeCoalesced();
    this.#writeToStream(typeof data === 'string' ? Buffer.from(data, 'latin1') : data);
  }

  /** Sends the buffered writes immediately, after flushing the pending engine events. */
  flush(): void {
    if (this.#coalescer.isEmpty && !this.#isCorked) return;
    this.server.eventSink.flush();
    this.#writeCoalesced();
    if (!this.#isCorked) return;
    this.#isCorked = false;
    this.stream.uncork();
  }

  /**
   * Waits until all written bytes have reached the kernel, then for `delayMs`, and calls `callback` unless the
   * connection has closed.
   */
  callAfterFlush(delayMs: number, callback: () => void): void {
    if (this.closed) return;
    const onFlushed = (): void => {
      if (this.closed) return;
      if (delayMs === 0) return callback();
      this.waits.faultWaitCount++;
      this.onClose(
        this.waits.scheduleCallback(delayMs, () => {
          this.waits.faultWaitCount--;
          this.restartIdleTimer();
          callback();
        }),
      );
    };
    this.flush();
    if (this.stream.writableLength === 0) onFlushed();
    else if (this.stream.writableEnded) this.stream.once('finish', onFlushed);
    else if (this.#isPlainTcp) this.stream.write(EMPTY_CONTENT.bytes, onFlushed);
    else this.#flushWaiters.push({ writeCount: this.#startedWriteCount, callback: onFlushed });
  }

  /** Applies a fault's `effect`, once all written bytes have been sent and `delayMs` has passed. */
  injectFault({ at: moment, effect, delay }: FaultStep | SocketFault, delayMs: number): void {
    if (effect === 'hang') this.waits.faultWaitCount++;
    if (effect !== 'close' && effect !== 'cut' && effect !== 'reset') return;
    const message = `A fault was injected: ${effect} at '${moment}'.`;
    if (effect === 'reset' && delayMs > 0 && delay === undefined) return this.resetAfterClientRead(message);
    this.callAfterFlush(delayMs, () => this.close('fault', message, effect === 'close' ? 'fin' : effect));
  }

  /** Sends a TCP reset, once the client has had time to read all written bytes. */
  resetAfterClientRead(message: string): void {
    const sendReset = (): void => this.close('fault', message, 'reset');
    this.callAfterFlush(0, () => this.onClose(callAfterPeerRead(this.socket, sendReset)));
  }

  /**
   * Calls `listener` on close, with the `outcome` for unfinished exchanges. The newest listener is called first.
   * Returns a function that removes `listener`.
   */
  onClose(listener: (outcome: Outcome, reason: CloseReason, message: string) => void): () => void {
    this.#closeListeners.add(listener);
    return () => void this.#closeListeners.delete(listener);
  }

  /** Closes the connection. Later calls are ignored. */
  close(reason: CloseReason, message: string, closeMode: CloseMode): void {
    if (this.closed) return;
    this.closed = true;
    this.consumer = DISCARDING_CONSUMER;
    const outcome = reason === 'client' ? 'aborted' : reason === 'completed' ? 'closed' : reason;
    for (const listener of [...this.#closeListeners].reverse()) listener(outcome, reason, message);
    this.#closeListeners.clear();
    this.server.eventSink.flush();
    this.flush();
    if (closeMode === 'deferred') return;
    // The socket stays open until the client sends its own FIN, so let `idleTimeout` limit that wait.
    if (closeMode === 'fin' || closeMode === 'cut') this.restartIdleTimer();
    if (closeMode === 'cut' && this.stream !== this.#baseStream) return this.#closeWithoutTlsAlert();
    if (closeMode === 'fin' || closeMode === 'cut') return void this.stream.end().resume();
    if (closeMode === 'reset' && this.#parent) this.#parent.close(reason, message, closeMode);
    // A TLS socket cannot send a reset; the TCP socket under it can.
    else if (closeMode === 'reset' && !this.#baseStream.destroyed) this.socket.resetAndDestroy();
    this.destroy();
  }

  /** Closes the connection after the client has closed its side. */
  handleClientClose(): void {
    this.close('client', 'The client closed the connection.', 'fin');
  }

  /** Destroys the connection after the client has aborted it, and records `error` if it has a `code`. */
  readonly handleClientAbort = (error?: unknown): void => {
    const code = getErrorCode(error);
    if (code && !this.closed) this.error = error as Error;
    this.close('client', `The client aborted the connection${code ? ` (${code})` : ''}.`, 'destroy');
    this.destroy();
  };

  /** Destroys every layer, even if the socket is lingering after a FIN. */
  destroy(): void {
    this.stream.destroy();
    this.#baseStream.destroy();
  }

  #closeWithoutTlsAlert(): void {
    const { stream } = this;
    // The TLS layer is never ended, so it is not destroyed automatically when the client's side ends.
    const destroyLayers = (): void => this.destroy();
    this.#baseStream.end(() => (stream.readableEnded ? destroyLayers() : stream.once('end', destroyLayers)));
    stream.resume();
  }

  #writeCoalesced(): void {
    if (!this.#coalescer.isEmpty) this.#writeToStream(this.#coalescer.takeBytes());
  }

  #writeToStream(bytes: Buffer): void {
    if (this.#isPlainTcp) return void this.stream.write(bytes);
    this.#startedWriteCount++;
    this.stream.write(bytes, this.#handleWriteComplete);
  }

  readonly #handleWriteComplete = (): void => {
    this.#completedWriteCount++;
    while ((this.#flushWaiters[0]?.writeCount ?? Infinity) <= this.#completedWriteCount)
      this.#flushWaiters.shift()?.callback();
  };

  readonly #endIoBatch = (): void => {
    this.#isFlushScheduled = false;
    this.ioBatchCount++;
    for (const listener of this.trafficListeners) listener();
    this.flush();
  };

  #addStreamListeners(stream: Duplex): void {
    if (this.isOnTcp) useSharedReadBuffer(stream, stream !== this.#baseStream);
    stream
      .on('data', this.#handleData)
      .on('end', this.#handleEnd)
      .on('error', this.handleClientAbort)
      .on('close', this.handleClientAbort);
  }

  readonly #handleData = (bytes: Buffer): void => {
    this.server.eventSink.receiveCommands();
    this.#isFlushScheduled = true;
    try {
      this.consumer.onData(this.consumer.acceptsSharedBuffer ? bytes : copyIfShared(bytes));
    } finally {
      this.#endIoBatch();
    }
  };

  readonly #handleEnd = (): void => this.consumer.onEnd();
}
