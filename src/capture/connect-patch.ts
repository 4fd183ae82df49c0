// Implements `capture` by wrapping `net.Socket.prototype.connect`.
//
// Node has no hook to redirect a connection. Agents, dispatchers and `lookup` apply to one client each, and none can
// change the port. But every TCP client in Node calls this method: `net.connect` does, and so does `tls.connect`, after
// it has saved the host for certificate verification. Node does not document that, so
// test/capture/connect-patch.test.ts fails if it changes.
//
// Copies of this package share the prototype, as Jest's test files do. Any copy's wrapper handles the registrations of
// all copies.
import { isIP, Socket } from 'node:net';
import { isObject } from '../model/values.ts';
import { createSharedKey, BYPASS_CAPTURE } from '../platform/native.ts';
import { isLoopbackHost } from '../platform/loopback.ts';
import { connectByRoute, type ConnectCall, type ConnectOptions } from './connect-call.ts';
import { normalizeTarget, type ConnectTarget } from './hosts.ts';
import {
  isMockConnection,
  isNativeConnect,
  unwatchNewSockets,
  watchNewSockets,
} from './interceptor-compat.ts';
import { connectToProxy } from './proxy-connection.ts';
import { findProxyOnPort, findRoute, hasRoutes, isKnownProxy, type CaptureRoute } from './registry.ts';

const WRAPPED_CONNECT = Symbol.for(createSharedKey('capture.wrapped'));

type ConnectMethod = ConnectCall['connect'] & { [WRAPPED_CONNECT]?: ConnectMethod };

const prototype = Socket.prototype as unknown as { connect: ConnectMethod };

/**
 * Installs our wrapper as the outermost wrapper of `connect`. If a third-party wrapper was installed first, its removal
 * also removes ours, so this arranges to reinstall ours.
 */
export function installConnectPatch(): void {
  if (!isNativeConnect(prototype.connect[WRAPPED_CONNECT] ?? prototype.connect))
    watchNewSockets(ensureOutermostWrapper);
  ensureOutermostWrapper();
}

function ensureOutermostWrapper(): void {
  // Wrap a third-party wrapper even if it may still call an earlier wrapper of ours: wrapping twice is harmless.
  if (!prototype.connect[WRAPPED_CONNECT]) prototype.connect = createConnectWrapper(prototype.connect);
  if (isNativeConnect(prototype.connect[WRAPPED_CONNECT])) unwatchNewSockets();
}

/** Removes the wrapper, unless a host is still captured or refused. */
export function removeUnusedPatch(): void {
  if (hasRoutes()) return;
  unwatchNewSockets();
  // Remove our wrappers only while they are outermost. One beneath a third-party wrapper stays installed, but has no
  // effect without routes.
  while (prototype.connect[WRAPPED_CONNECT]) prototype.connect = prototype.connect[WRAPPED_CONNECT];
}

function createConnectWrapper(wrapped: ConnectMethod): ConnectMethod {
  function connect(this: Socket, ...args: unknown[]): Socket {
    const [options, listener] = parseConnectArguments(args);
    const target = parseTcpTarget(options);
    const isHandled = target && interceptCall({ socket: this, options, target, listener, connect: wrapped });
    return isHandled ? this : wrapped.apply(this, args);
  }
  // A spy such as `mock.method` is a Proxy of `connect`, and so also has this property. The getter checks `this`, so
  // that the spy is not mistaken for our wrapper.
  return Object.defineProperty(connect, WRAPPED_CONNECT, {
    get(this: unknown) {
      return this === connect ? wrapped : undefined;
    },
  });
}

/** Redirects or refuses `call`. Returns false if `capture` does not apply to it. */
function interceptCall(call: ConnectCall): boolean {
  const target = normalizeTarget(call.target);
  const hostRoute = findRoute(target);
  // A host that `capture` names, other than by `'*'`, goes to its server even if it is a proxy. The server then acts as
  // that proxy.
  const isNamedHost = hostRoute?.registration?.hasNamedHost(target);
  const route = isNamedHost ? hostRoute : (findServerNameRoute(target, call.options.servername) ?? hostRoute);
  // Also recognize a proxy by its port alone, because undici connects to a proxy by the request's host name, with a
  // `lookup` that returns the proxy's address.
  const proxyByPort = route || !call.options.lookup ? undefined : findProxyOnPort(target.port);
  const proxy = !isNamedHost && isKnownProxy(target) ? target : proxyByPort;
  if (proxy) {
    connectToProxy(call, proxy);
    return true;
  }
  if (!route || (!route.registration && isMockConnection(call.options))) return false;
  connectByRoute(call, route);
  return true;
}

/**
 * Finds the route for `servername`. A client that resolves a host name itself connects to the IP address, and passes
 * the name in that option.
 */
function findServerNameRoute(target: ConnectTarget, servername: unknown): CaptureRoute | undefined {
  if (typeof servername !== 'string' || servername === '') return undefined;
  if (isLoopbackHost(target.host) || !isIP(target.host)) return undefined;
  return findRoute(normalizeTarget({ host: servername, port: target.port }));
}

/**
 * Parses `(options)`, `(port, host?)` or `(path)`, each with an optional listener. `net.connect` passes the arguments
 * as one array.
 */
function parseConnectArguments(args: readonly unknown[]): [ConnectOptions, ConnectCall['listener']] {
  const flatArgs: readonly unknown[] = Array.isArray(args[0]) ? args[0] : args;
  const [first, second] = flatArgs;
  const last = flatArgs.at(-1);
  const options = isObject(first) ? first : { port: first, host: typeof second === 'string' ? second : '' };
  return [options, typeof last === 'function' ? (last as () => void) : undefined];
}

/**
 * Returns the host and port of `options`. Returns undefined for a Unix socket, if `BYPASS_CAPTURE` is set, or if Node
 * will reject the host or port.
 */
function parseTcpTarget(options: ConnectOptions): ConnectTarget | undefined {
  if (options.path || options[BYPASS_CAPTURE]) return undefined;
  const host = options.host || 'localhost';
  const port = typeof options.port === 'string' ? Number(options.port) : options.port;
  if (typeof host !== 'string' || typeof port !== 'number') return undefined;
  return Number.isInteger(port) && port >= 1 && port <= 65_535 ? { host, port } : undefined;
}
