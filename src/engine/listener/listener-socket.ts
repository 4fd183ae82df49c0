// The `req.socket` of a request listener. It assigns itself to responses and relays socket events, as node:http's
// server does.
import { type IncomingMessage, Server, type ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Connection } from '../../transport/connection/connection.ts';
import { guardListeners } from '../guard.ts';
import { MemorySocket } from '../memory-socket.ts';
import { detachAbortSignal, emitResponseDrain } from './node-messages.ts';
import type { SocketEndKind, ListenerOutput } from './output.ts';
import { setSocketPrototype } from './socket-prototype.ts';

/** One invocation of a request listener. */
export interface ListenerCall {
  readonly response: ServerResponse;
  readonly output: ListenerOutput;
  /** Receives the errors that the listener's code throws. */
  readonly onError: (error: unknown) => void;
}

const stubServers = new WeakMap<object, Server>();

/**
 * A listener's `req.socket`. There is one per HTTP/1 connection, whose responses use it in sequence, and one per HTTP/2
 * stream.
 */
export class ListenerSocket extends MemorySocket {
  /**
   * The call whose `output` receives written bytes: the last call that was assigned the socket, even if its response
   * has finished.
   */
  #currentCall: ListenerCall | undefined;
  /** The calls whose responses have not finished. The socket is assigned to the first. */
  readonly #pendingCalls: ListenerCall[] = [];
  /** True once the listener or the connection has ended the socket. */
  #isEnded = false;
  readonly #connection: Connection;
  readonly #address: object;

  constructor(connection: Connection) {
    super(connection, { allowHalfOpen: false, decodeStrings: false });
    setSocketPrototype(this, connection.info.tls !== undefined);
    this.#connection = connection;
    this.#address = connection.socket.address();
    guardListeners(this, (error) => this.#currentCall?.onError(error));
    // Add the `hadError` argument of `net.Socket`'s 'close' event.
    const emit = this.emit.bind(this);
    this.emit = (event: string | symbol, ...args: unknown[]): boolean =>
      event === 'close' ? emit(event, this.errored !== null) : emit(event, ...args);
    this.on('error', () => undefined);
    this.on('drain', () => this.#pendingCalls[0] && emitResponseDrain(this.#pendingCalls[0].response));
    this.on('timeout', () => this.#handleTimeout());
    this.on('close', () => this.#abortPendingCalls());
  }

  /** Makes this socket close when its connection closes. */
  closeWithConnection(): this {
    const connection = this.#connection;
    if (this.destroyed) return this;
    return this.on(
      'close',
      connection.onClose(() => (connection.error ? this.#destroyWithError(connection.error) : this.close())),
    );
  }

  /**
   * A stub `http.Server`, one per test server, on which apps store shared state. It has a working `address()`, but does
   * not listen.
   */
  get server(): Server {
    const server =
      stubServers.get(this.#connection.server) ??
      Object.assign(new Server(), { address: createAddressGetter(this.#address) });
    stubServers.set(this.#connection.server, server);
    return server;
  }

  /** Queues `call`, and assigns the socket to its response once all earlier calls have been removed. */
  enqueueCall(call: ListenerCall): void {
    const { response } = call;
    const [activeCall] = this.#pendingCalls;
    // Remove an active call whose listener wrote its whole response directly to the socket. Its `ServerResponse` never
    // emits 'finish', and would hold the socket forever.
    if (activeCall?.output.isResponseComplete && !activeCall.response.headersSent)
      this.removeCall(activeCall);
    response.on('finish', () => this.removeCall(call));
    if (this.#pendingCalls.push(call) === 1) this.#assignToCall(call);
  }

  /** Removes `call`, whose response has finished or is no longer needed, and assigns the socket to the next call. */
  removeCall(call: ListenerCall): void {
    const { response, output } = call;
    const index = this.#pendingCalls.indexOf(call);
    if (index < 0 || this.destroyed) return;
    this.#pendingCalls.splice(index, 1);
    if (response.writableEnded) detachAbortSignal(response.req);
    if (index === 0) {
      while (this.writableCorked > 0) this.uncork();
      response.detachSocket(this as unknown as Socket);
    }
    output.finishResponse();
    void Promise.resolve().then(() => {
      if (!response.req.readableDidRead) response.req.resume();
      closeResponse(response);
    });
    if (!this.#pendingCalls[0]) this.setTimeout(0);
    else if (index === 0) this.#assignToCall(this.#pendingCalls[0]);
  }

  /**
   * Aborts `request` when the socket closes, even if its response has finished. Used for a request whose body was
   * interrupted.
   */
  abortRequestOnClose(request: IncomingMessage): void {
    if (this.destroyed) abortRequest(request);
    else this.once('close', () => abortRequest(request));
  }

  /** Ends and destroys the socket. Called when its connection or HTTP/2 stream has closed. */
  close(): void {
    if (this.#isEnded) return void this.destroy();
    this.#isEnded = true;
    this.once('end', () => this.destroy()).push(null);
    this.resume();
  }

  /** Like `net.Socket`'s method: closes the connection with a TCP reset. */
  resetAndDestroy(): this {
    this.#notifySocketEnd('reset');
    return this.destroy();
  }

  override _read(): void {
    // No-op: requests arrive through `enqueueCall`, not as bytes.
  }

  override _writev(chunks: { chunk: Buffer | string; encoding: BufferEncoding }[], done: () => void): void {
    this.restartIdleTimer();
    // Copy each chunk, because the listener may reuse its buffer after its write callback.
    const buffers = chunks.map(({ chunk, encoding }) =>
      typeof chunk === 'string' ? Buffer.from(chunk, encoding) : Buffer.from(chunk),
    );
    if (this.#currentCall && !this.#isEnded) this.#currentCall.output.write(buffers, done);
    else done();
  }

  override _final(done: () => void): void {
    this.#notifySocketEnd('end');
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.restartIdleTimer();
    this.#notifySocketEnd('destroy');
    done(error);
  }

  #destroyWithError(error: Error): void {
    this.#isEnded = true;
    this.destroy(error);
  }

  #assignToCall(call: ListenerCall): void {
    this.#currentCall = call;
    call.response.assignSocket(this as unknown as Socket);
  }

  #notifySocketEnd(kind: SocketEndKind): void {
    if (this.#isEnded) return;
    this.#isEnded = true;
    this.#currentCall?.output.handleSocketEnd(kind);
  }

  #handleTimeout(): void {
    const response = this.#pendingCalls[0]?.response;
    const emitResults = [
      response?.req.complete === false && response.req.emit('timeout', this),
      response?.emit('timeout', this),
    ];
    if (!emitResults.includes(true)) this.destroy();
  }

  #abortPendingCalls(): void {
    const calls = this.#pendingCalls.splice(0);
    for (const { response } of calls) abortRequest(response.req);
    // Close only the queued responses. Node itself emits 'close' on the first, because the socket is assigned to it.
    for (const { response } of calls.slice(1)) closeResponse(response);
  }
}

/**
 * Creates the stub server's `address()`. Defined outside `ListenerSocket`, so that the closure does not retain the
 * socket that created the server.
 */
function createAddressGetter(address: object): () => object {
  return () => ({ ...address });
}

function abortRequest(request: IncomingMessage): void {
  request.destroy(Object.assign(new Error('aborted'), { code: 'ECONNRESET' }));
}

function closeResponse(response: ServerResponse): void {
  response.destroyed = true;
  Object.defineProperty(response, 'closed', { value: true });
  response.emit('close');
}
