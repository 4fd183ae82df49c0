// Handles a client's connection to a proxy from the environment variables. Only the request identifies the target host,
// but clients send the request after the socket's 'connect' event. So the socket emits 'connect' early, and really
// connects at its first write.
import type { Socket } from 'node:net';
import {
  connectByRoute,
  type ConnectCall,
  createConnectionRefusedError,
  runAtIterationEnd,
} from './connect-call.ts';
import { formatTarget, type ConnectTarget } from './hosts.ts';
import { isMockInterceptorActive } from './interceptor-compat.ts';
import { isConnectHead, parseRequestTarget } from './proxy-syntax.ts';
import { findOwnAddressRoute, findProxyReplacementRoute, findRoute, type CaptureRoute } from './registry.ts';

const TUNNEL_ESTABLISHED = 'HTTP/1.1 200 Connection Established\r\n\r\n';

/**
 * Receives each written chunk as Latin-1 `text`. It must call either `write` to send the chunk, or `callback` to skip
 * it.
 */
type WriteHook = (text: string, write: () => void, callback: (error?: Error) => void) => void;

/** Continues `call`, whose normalized target is `proxy`, so that no request for a captured host reaches that proxy. */
export function connectToProxy(call: ConnectCall, proxy: ConnectTarget): void {
  const replacementRoute = findProxyReplacementRoute(proxy);
  // TLS, nock and msw need the native handle before the first write, so their connections cannot be deferred. They go
  // to `replacementRoute` immediately, whose server acts as the proxy.
  const canDefer = !('encrypted' in call.socket) && !isMockInterceptorActive();
  if (replacementRoute && canDefer) return deferConnect(call, proxy);
  const route = replacementRoute ?? findRoute(proxy);
  connectByRoute(call, route);
  rejectMisroutedRequests(call.socket, proxy, route);
}

function findRequestRoute(target: ConnectTarget): CaptureRoute | undefined {
  return findRoute(target) ?? findOwnAddressRoute(target);
}

function deferConnect(call: ConnectCall, proxy: ConnectTarget): void {
  const { socket, listener } = call;
  let hasWritten = false;
  if (listener) socket.once('connect', listener);
  Reflect.set(socket, 'connecting', true);
  runAtIterationEnd(() => {
    if (!hasWritten && !socket.destroyed) emitEarlyConnect(socket);
  });
  hookWrites(socket, (text, write, callback) => {
    hasWritten = true;
    unhookWrites(socket);
    const target = parseRequestTarget(text);
    const requestRoute = target && findRequestRoute(target);
    const route = requestRoute ?? findRoute(proxy);
    connectByRoute({ ...call, target: requestRoute?.target ?? call.target, listener: undefined }, route);
    if (!requestRoute || !isConnectHead(text)) {
      rejectMisroutedRequests(socket, proxy, route);
      return write();
    }
    // Answer the CONNECT locally, so that the server's journal is the same as on a machine with no proxy.
    socket.once('connect', () => socket.push(TUNNEL_ESTABLISHED, 'latin1'));
    callback();
  });
}

/**
 * Calls and removes the current 'connect' listeners. Node emits 'connect' again for the real connection, which only
 * listeners added later receive.
 */
function emitEarlyConnect(socket: Socket): void {
  const listeners = socket.rawListeners('connect') as (() => void)[];
  Reflect.set(socket, 'connecting', false);
  socket.removeAllListeners('connect');
  for (const listener of listeners) listener.call(socket);
}

/** Fails a write to `socket` if it is a request whose host is refused, or has a route other than `connectionRoute`. */
function rejectMisroutedRequests(
  socket: Socket,
  proxy: ConnectTarget,
  connectionRoute: CaptureRoute | undefined,
): void {
  hookWrites(socket, (text, write, callback) => {
    const target = parseRequestTarget(text);
    if (!target) return write();
    const route = findRequestRoute(target) ?? findRoute(proxy);
    if (route && !route.registration)
      return callback(createConnectionRefusedError(route.target, route.errorReason));
    if (route?.registration !== connectionRoute?.registration) {
      const reason =
        `capture cannot route this request on the client's connection to the proxy ${formatTarget(proxy)}. ` +
        'Remove the proxy variable before the client is created.';
      return callback(createConnectionRefusedError(target, reason));
    }
    route?.registration.trackSocket(socket, route.target);
    // The bytes inside a tunnel are not requests to the proxy.
    if (isConnectHead(text)) unhookWrites(socket);
    write();
  });
}

function hookWrites(socket: Socket, hook: WriteHook): void {
  const prototype = Object.getPrototypeOf(socket) as Socket;
  // Without `_writev`, the stream passes every chunk to `_write`.
  socket._writev = undefined;
  socket._write = (chunk: string | Buffer, encoding, callback) => {
    const text = typeof chunk === 'string' ? chunk : chunk.toString('latin1');
    hook(text, () => prototype._write.call(socket, chunk, encoding, callback), callback);
  };
}

function unhookWrites(socket: Socket): void {
  Reflect.deleteProperty(socket, '_write');
  Reflect.deleteProperty(socket, '_writev');
}
