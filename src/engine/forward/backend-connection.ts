// Connections to backends. Each belongs to one client connection, and closes with it.
import { connect, isIP, type Socket } from 'node:net';
import type { Backend } from '../../model/reply/backend.ts';
import { toReachableAddress } from '../../model/settings.ts';
import { getErrorCode, isObject, getErrorMessage } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';
import { getProcessSingleton, BYPASS_CAPTURE } from '../../platform/native.ts';
import { getVirtualTime } from '../../platform/server-clock.ts';
import { getClockOffset, type ClockOffset } from '../../platform/virtual-time.ts';
import { readAuthorities } from '../../tls/credential-file.ts';
import type { Connection } from '../../transport/connection/connection.ts';
import { suppressWriteErrors } from './write-errors.ts';

/**
 * A connection that has been idle for longer than this is not reused, because the backend could close it just as a
 * request is sent, and a request is never retried. The limit is below the idle timeouts of backends, which are a second
 * or more.
 */
const MAX_IDLE_MS = 500;

/** Receives the events of a `BackendConnection` during one forwarded request. */
export interface BackendConnectionHandler {
  handleConnect(): void;
  handleData(bytes: Buffer): void;
  handleDrain(): void;
  /**
   * The backend has sent FIN, and may still be reading. Returns true if the handler will close the connection itself,
   * or false to close it now.
   */
  handleHalfClose(): boolean;
  /** The backend has closed the connection, or reset it if `isReset` is true. */
  handleClose(isReset: boolean): void;
  /** The backend cannot be reached. `reason` is a complete sentence. */
  handleFailure(reason: string, cause?: unknown): void;
}

const idleConnections = new WeakMap<Connection, Set<BackendConnection>>();

/**
 * For loop detection. Maps the endpoint pair of each open backend connection on this thread to the servers that its
 * requests have passed through.
 */
const forwardChains = getProcessSingleton('forwards', new Map<string, readonly string[]>());

/** One connection to a backend, which serves one request at a time. */
export class BackendConnection {
  /** The TCP socket, or the TLS socket that wraps it. */
  socket: Socket;
  readonly #backend: Backend;
  readonly #clientConnection: Connection;
  readonly #removeCloseListener: () => void;
  #handler: BackendConnectionHandler | undefined;
  #isEstablished = false;
  #hasWriteFailed = false;
  /** The time of the last `returnToPool()`, on the virtual clock `#idleClock` if there was one. */
  #idleSinceMs = 0;
  #idleClock: ClockOffset | undefined;

  /**
   * Returns an idle connection of `client` to `backend`, or a new connection. The caller must call `attachHandler`
   * immediately.
   */
  static acquire(backend: Backend, client: Connection): BackendConnection {
    for (const candidate of idleConnections.get(client) ?? []) {
      const { origin, ca } = candidate.#backend;
      if (candidate.#isExpired) candidate.close();
      else if (origin === backend.origin && ca === backend.ca) return candidate;
    }
    return new BackendConnection(backend, client);
  }

  constructor(backend: Backend, client: Connection) {
    const { host, port, ca } = backend;
    const authorities = ca === undefined ? undefined : readAuthorities('forward.ca', ca).map(String);
    const options = { host, port, noDelay: true, allowHalfOpen: true, [BYPASS_CAPTURE]: true };
    this.#backend = backend;
    this.#clientConnection = client;
    this.socket = connect(options)
      .on('error', this.#handleError)
      .once('connect', () => this.#handleTcpConnect(authorities));
    client.server.backendDestroyCallbacks.add(this.destroy);
    // Close this connection when the client's connection closes, unless a handler is attached and will close it.
    this.#removeCloseListener = client.onClose(() => this.#handler ?? this.close());
  }

  /**
   * Whether the connection has been idle for more than `MAX_IDLE_MS`. Uses virtual time, because `fastForward` also
   * advances an in-process backend's idle timer. Also true if the clock has changed, because times on different clocks
   * cannot be compared.
   */
  get #isExpired(): boolean {
    return getClockOffset() !== this.#idleClock || getVirtualTime() - this.#idleSinceMs > MAX_IDLE_MS;
  }

  attachHandler(handler: BackendConnectionHandler): void {
    idleConnections.get(this.#clientConnection)?.delete(this);
    this.#handler = handler;
    if (this.#clientConnection.server.settings.unref) this.socket.unref();
    else this.socket.ref();
    if (this.#isEstablished) handler.handleConnect();
  }

  /** Keeps the connection open for the client's next request. */
  returnToPool(): void {
    if (this.#clientConnection.closed || this.#hasWriteFailed) return this.close();
    this.#handler = undefined;
    this.#idleSinceMs = getVirtualTime();
    this.#idleClock = getClockOffset();
    // Unref the idle socket, as any pool does. `fastForward` infers from this that the backend's response is complete.
    this.socket.resume().unref();
    idleConnections.set(
      this.#clientConnection,
      (idleConnections.get(this.#clientConnection) ?? new Set<BackendConnection>()).add(this),
    );
  }

  /** Closes the connection after flushing its write buffer. The handler receives no more events. */
  close(): void {
    if (this.socket.writableLength === 0) return this.destroy();
    this.#handler = undefined;
    idleConnections.get(this.#clientConnection)?.delete(this);
    this.socket.resume().end(this.destroy);
  }

  /** Closes the connection immediately. The handler receives no more events. */
  readonly destroy = (): void => {
    this.#handler = undefined;
    idleConnections.get(this.#clientConnection)?.delete(this);
    this.#clientConnection.server.backendDestroyCallbacks.delete(this.destroy);
    this.#removeCloseListener();
    this.socket.destroy();
  };

  #handleTcpConnect(ca: string[] | undefined): void {
    const { socket: tcpSocket } = this;
    const forwardChain = getForwardChain(this.#clientConnection);
    const backendEndpoint = formatAddressAndPort(tcpSocket.remoteAddress, tcpSocket.remotePort);
    if (forwardChain.includes(backendEndpoint))
      return this.#destroyAndTakeHandler()?.handleFailure(
        'Forwarding loop detected: this request has already passed through that server.',
      );
    const endpointPair = `${formatAddressAndPort(tcpSocket.localAddress, tcpSocket.localPort)} ${backendEndpoint}`;
    forwardChains.set(endpointPair, forwardChain);
    tcpSocket.once('close', () => forwardChains.delete(endpointPair));
    const { isSecure, host } = this.#backend;
    if (!isSecure) return this.#markEstablished();
    const servername = isIP(host) ? undefined : host.replace(/\.$/, '');
    const options = {
      socket: tcpSocket,
      host,
      servername,
      ca,
      rejectUnauthorized: true,
      ALPNProtocols: ['http/1.1'],
    };
    this.socket = loadModule('node:tls')
      .connect(options, () => this.#markEstablished())
      .on('error', this.#handleError);
  }

  #markEstablished(): void {
    this.#isEstablished = true;
    suppressWriteErrors(this.socket, () => (this.#hasWriteFailed = true));
    this.socket
      .on('data', (bytes: Buffer) => (this.#handler ? this.#handler.handleData(bytes) : this.destroy()))
      .on('drain', () => this.#handler?.handleDrain())
      .on('end', this.#handleEnd)
      .on('close', this.#handleClose);
    this.#handler?.handleConnect();
  }

  readonly #handleEnd = (): void => {
    if (this.#hasWriteFailed) this.#handleClose();
    // Use `close()`, which flushes first: the end of a request body may still be in the socket's write buffer.
    else if (!this.#handler) this.close();
    else if (!this.#handler.handleHalfClose()) this.#handleClose();
  };

  readonly #handleClose = (): void => this.#destroyAndTakeHandler()?.handleClose(this.#hasWriteFailed);

  readonly #handleError = (error: unknown): void => {
    // An error on an established connection counts as a reset, except for a TLS error: with TLS 1.3, the backend's
    // rejection of a handshake arrives only after this side has completed it.
    if (this.#isEstablished && !getErrorCode(error)?.startsWith('ERR_SSL_'))
      this.#destroyAndTakeHandler()?.handleClose(true);
    else this.#destroyAndTakeHandler()?.handleFailure(describeConnectError(error), error);
  };

  /** Destroys the connection, and returns the handler that was attached. */
  #destroyAndTakeHandler(): BackendConnectionHandler | undefined {
    const handler = this.#handler;
    this.destroy();
    return handler;
  }
}

/**
 * Returns the endpoints of the servers that requests on a client connection have passed through, including this server.
 */
function getForwardChain({ socket, info, server }: Connection): readonly string[] {
  // Fall back to the configured address, because `localAddress` is undefined once the socket has closed.
  const localEndpoint = formatAddressAndPort(
    socket.localAddress ?? toReachableAddress(server.settings.address),
    server.port,
  );
  return [
    ...(forwardChains.get(`${formatAddressAndPort(info.remoteAddress, info.remotePort)} ${localEndpoint}`) ??
      []),
    localEndpoint,
  ];
}

function formatAddressAndPort(address = '', port = 0): string {
  return `${address.replace(/^::ffff:/, '')}:${port}`;
}

function describeConnectError(error: unknown): string {
  // A host name with several addresses fails with one error per address.
  if (isObject(error) && Array.isArray(error.errors))
    return `${error.errors.map(getErrorMessage).join(', ')}. Is it running?`;
  const code = getErrorCode(error) ?? '';
  const text =
    isObject(error) && code.startsWith('ERR_SSL_')
      ? `TLS failed: ${String(error.reason)}`
      : getErrorMessage(error);
  const reason = text.replace(/(?:; if the root CA.*|[.:]?\s*)$/s, '.');
  if (/SELF_SIGNED|UNABLE_TO_(?:VERIFY|GET_ISSUER)/.test(code))
    return `${reason} Pass the CA certificate of the backend as forward.ca.`;
  return code === 'ECONNREFUSED' ? `${reason} Is it running?` : reason;
}
