// Completes an intercepted `socket.connect` call according to its `CaptureRoute`.
import { isIP, type LookupFunction, Socket } from 'node:net';
import { getSystemErrorMap } from 'node:util';
import { trackOperation } from '../platform/pending-operations.ts';
import { BYPASS_CAPTURE } from '../platform/native.ts';
import { waitForIterationEnd } from '../platform/event-loop.ts';
import { formatTarget, type ConnectTarget } from './hosts.ts';
import { connectWithOriginalTarget } from './interceptor-compat.ts';
import type { CaptureRoute } from './registry.ts';

/** The options of `socket.connect`. */
export type ConnectOptions = Record<PropertyKey, unknown>;

/** An intercepted call of `socket.connect`. */
export interface ConnectCall {
  readonly socket: Socket;
  readonly options: ConnectOptions;
  /** The host and port of `options`, not normalized. */
  readonly target: ConnectTarget;
  readonly listener: (() => void) | undefined;
  /** The original `connect` method, which the patch wraps. */
  readonly connect: (this: Socket, ...args: unknown[]) => Socket;
}

/**
 * The host name that replaces a refused IP address. The refusal is an error from `lookup`, which Node calls only for a
 * host name. It is never resolved.
 */
const REFUSED_HOST = 'refused.invalid';

/** Connects to the server of `route`, or fails with `route.errorReason`. Without a route, connects to `call.target`. */
export function connectByRoute(call: ConnectCall, route: CaptureRoute | undefined): void {
  const { socket, target } = call;
  if (!route) return connectWithOptions(call, {});
  if (!route.registration) {
    const error = createConnectionRefusedError(route.target, route.errorReason);
    const lookup: LookupFunction = (_name, _options, callback) =>
      runAtIterationEnd(() => callback(error, []));
    return connectWithOptions(call, { host: isIP(target.host) ? REFUSED_HOST : target.host, lookup });
  }
  const { registration, destination } = route;
  // If `target.host` is a name, pass it to Node unchanged, and resolve it to the server asynchronously, like a real
  // resolver. TLS over an existing socket checks the certificate against that name, and the `got` client starts its
  // connect timeout on the 'lookup' event.
  const lookup: LookupFunction = (_name, { all }, callback) => {
    const address = destination.host;
    const family = isIP(address);
    const returnAddress = (): void =>
      all ? callback(null, [{ address, family }]) : callback(null, address, family);
    registration.resolveHost(socket, target.host, (error) => {
      runAtIterationEnd(error ? () => callback(error, []) : returnAddress);
    });
  };
  const host = isIP(target.host) ? destination.host : target.host;
  connectWithOptions(call, { host, port: destination.port, lookup });
  overridePeerAddress(socket, target);
  registration.trackSocket(socket, route.target);
}

/**
 * Calls `callback` at the end of this event-loop iteration, after the client has added its listeners to the socket.
 * Until then, `settle()` and `fastForward` wait.
 */
export function runAtIterationEnd(callback: () => void): void {
  const endOperation = trackOperation('a client was still connecting to a captured host');
  void waitForIterationEnd().then(() => {
    endOperation();
    callback();
  });
}

/** Creates an error with the fields of Node's own `ECONNREFUSED`, and with `reason` in its message. */
export function createConnectionRefusedError(target: ConnectTarget, reason: string): Error {
  const code = 'ECONNREFUSED';
  const [errno] =
    getSystemErrorMap()
      .entries()
      .find(([, [name]]) => name === code) ?? [];
  const error = new Error(`connect ${code} ${formatTarget(target)}. ${reason}`);
  return Object.assign(error, { errno, code, syscall: 'connect', address: target.host, port: target.port });
}

function connectWithOptions(call: ConnectCall, overrides: ConnectOptions): void {
  const { socket, options, target, listener, connect } = call;
  connectWithOriginalTarget(
    socket,
    { ...options, ...overrides, [BYPASS_CAPTURE]: true },
    target,
    (connectOptions) => connect.apply(socket, listener ? [connectOptions, listener] : [connectOptions]),
  );
}

/** The target that each open socket reports as its `remoteAddress` and `remotePort`. */
const peerOverrides = new WeakMap<Socket, ConnectTarget>();

/** Shared by all sockets, because per-socket getters would give each socket a slow object layout in V8. */
const PEER_DESCRIPTORS: PropertyDescriptorMap = {
  remotePort: createPeerGetter('remotePort', ({ port }) => port),
  remoteAddress: createPeerGetter('remoteAddress', ({ host }) => (isIP(host) ? host : undefined)),
};

/**
 * Makes `socket` report `target` as its peer. An HTTP/2 session derives its origin from `remoteAddress` and
 * `remotePort`, and the `got` client rejects a session whose origin differs from the requested origin.
 */
function overridePeerAddress(socket: Socket, target: ConnectTarget): void {
  peerOverrides.set(Object.defineProperties(socket, PEER_DESCRIPTORS), target);
  // A closed socket may reconnect to a different target.
  socket.prependOnceListener('close', () => peerOverrides.delete(socket));
}

function createPeerGetter(
  name: keyof Socket,
  getOverride: (target: ConnectTarget) => unknown,
): PropertyDescriptor {
  return {
    get(this: Socket): unknown {
      const actual: unknown = Reflect.get(Socket.prototype, name, this);
      const target = peerOverrides.get(this);
      return actual === undefined || !target ? actual : (getOverride(target) ?? actual);
    },
    configurable: true,
  };
}
