import type { AddressInfo } from 'node:net';
import { Duplex, type DuplexOptions } from 'node:stream';
import type { Connection } from '../transport/connection/connection.ts';

const DELEGATED_FIELDS = [
  ...['remoteAddress', 'remotePort', 'remoteFamily', 'localAddress', 'localPort', 'localFamily'],
  ...['bytesRead', 'bytesWritten', 'connecting'],
];
const TLS_METHODS = [
  ...['getCipher', 'getProtocol', 'getEphemeralKeyInfo', 'getSharedSigalgs', 'exportKeyingMaterial'],
  ...['getCertificate', 'getPeerCertificate', 'getX509Certificate', 'getPeerX509Certificate'],
  ...['getSession', 'getTLSTicket', 'isSessionReused', 'getFinished', 'getPeerFinished'],
];

/**
 * The proxy that user code receives instead of a connection's socket. It exposes the real socket's addresses and TLS
 * details, but written bytes become an ordinary reply, to which delays, throttles and faults apply.
 */
export class MemorySocket extends Duplex {
  /** The last value passed to `setTimeout`, as on `net.Socket`. */
  timeout: number | undefined;
  readonly #connection: Connection;
  #cancelTimer: (() => void) | undefined;

  static {
    const delegateProperty = (name: string, getValue: (connection: Connection) => unknown): void =>
      void Object.defineProperty(this.prototype, name, {
        get(this: MemorySocket) {
          return getValue(this.#connection);
        },
        // Allow assignment, because an app's tests often set these properties to simulate another client.
        set(this: MemorySocket, value: unknown) {
          Object.defineProperty(this, name, { value, writable: true, configurable: true });
        },
        configurable: true,
      });
    for (const name of DELEGATED_FIELDS) {
      // Fall back to `info`, because the real socket loses its remote address when it closes.
      delegateProperty(name, ({ info, socket }) => Reflect.get(socket, name) ?? Reflect.get(info, name));
    }
    for (const name of TLS_METHODS) {
      delegateProperty(name, ({ secureSocket: secure }) =>
        (Reflect.get(secure ?? {}, name) as (() => unknown) | undefined)?.bind(secure),
      );
    }
    delegateProperty('encrypted', ({ info }) => info.tls !== undefined);
    delegateProperty('servername', ({ info: { tls } }) => tls && (tls.servername ?? false));
    delegateProperty('alpnProtocol', ({ info: { tls } }) => tls && (tls.alpn ?? false));
    delegateProperty('authorized', ({ info: { tls } }) => tls && tls.clientCertificate?.authorized === true);
    delegateProperty('authorizationError', ({ secureSocket }) => secureSocket?.authorizationError);
  }

  constructor(connection: Connection, options: DuplexOptions) {
    super(options);
    this.#connection = connection;
  }

  /** The same values as `net.Socket`'s `readyState`. */
  get readyState(): string {
    if (this.readable) return this.writable ? 'open' : 'readOnly';
    return this.writable ? 'writeOnly' : 'closed';
  }

  /** Returns the local address of the real socket. */
  address(): AddressInfo | object {
    return this.#connection.socket.address();
  }

  /** Emits 'timeout' after `timeoutMs` without a read or write, like `net.Socket`. 0 disables the timeout. */
  setTimeout(timeoutMs: number, listener?: () => void): this {
    this.timeout = timeoutMs;
    if (listener) this[timeoutMs > 0 ? 'once' : 'off']('timeout', listener);
    this.restartIdleTimer();
    return this;
  }

  /** No-op: Nagle's algorithm is always disabled on the real socket. */
  setNoDelay(): this {
    return this;
  }

  /** No-op, for compatibility with `net.Socket`. */
  setKeepAlive(): this {
    return this;
  }

  /** No-op: the server's `unref` option controls the real socket. */
  ref(): this {
    return this;
  }

  /** No-op, like `ref()`. */
  unref(): this {
    return this;
  }

  /** Destroys the socket once its pending writes have finished, like `net.Socket`. */
  destroySoon(): void {
    this.end(() => this.destroy());
  }

  /** Restarts the timer of `setTimeout` after a read or write. On a destroyed socket, only cancels it. */
  restartIdleTimer(): void {
    this.#cancelTimer?.();
    if (this.timeout && this.timeout > 0 && !this.destroyed)
      this.#cancelTimer = this.#connection.clock.scheduleAfter(this.timeout, () => void this.emit('timeout'));
  }
}
