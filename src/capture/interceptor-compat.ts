// Compatibility with wrappers of `net.Socket.prototype.connect` that were installed before ours, such as those of nock
// 15 and msw 3. These workarounds rely on undocumented behavior of Node and of those libraries, so
// test/capture/interceptor-compat.test.ts fails if one stops working.
import { Socket } from 'node:net';
import { isObject } from '../model/values.ts';
import type { ConnectTarget } from './hosts.ts';

/**
 * A field that the `Socket` constructor always assigns, so a setter for it on the prototype detects each new socket.
 */
const CONSTRUCTOR_FIELD = 'connecting';

/** Whether `connect` is Node's own method, judging by its source text. Unrecognized source counts as a wrapper. */
export function isNativeConnect(connect: unknown): boolean {
  return String(connect).includes('lookupAndConnect(');
}

/**
 * Calls `callback` whenever a socket is constructed. A third-party wrapper that restores its original also removes our
 * wrapper, with no notification. Construction is the last chance to reinstall ours before the socket connects.
 */
export function watchNewSockets(callback: () => void): void {
  function interceptAssignment(this: Socket, value: unknown): void {
    Object.defineProperty(this, CONSTRUCTOR_FIELD, {
      value,
      writable: true,
      enumerable: true,
      configurable: true,
    });
    callback();
  }
  Object.defineProperty(Socket.prototype, CONSTRUCTOR_FIELD, {
    set: interceptAssignment,
    configurable: true,
  });
}

/** Undoes `watchNewSockets`, whichever copy of this package called it. */
export function unwatchNewSockets(): void {
  Reflect.deleteProperty(Socket.prototype, CONSTRUCTOR_FIELD);
}

/**
 * Calls `connect` with `redirectedOptions`, but lets nock and msw read the host and port of `target`. They select a
 * mock by the values that they read during the call, and later give the same options object to Node for a passthrough
 * request.
 */
export function connectWithOriginalTarget(
  socket: Socket,
  redirectedOptions: object,
  target: ConnectTarget,
  connect: (options: object) => Socket,
): Socket {
  if (!isMockInterceptorActive()) return connect(redirectedOptions);
  let isInCall = true;
  // Node sets `socket.connecting` before it reads `host` and `port`, so Node gets the redirected values.
  const readOption = (options: object, key: PropertyKey): unknown =>
    Reflect.get(isInCall && !socket.connecting && Object.hasOwn(target, key) ? target : options, key);
  try {
    return connect(new Proxy(redirectedOptions, { get: readOption }));
  } finally {
    isInCall = false;
  }
}

/**
 * Whether these `connect` options come from nock or msw connecting a client's socket to a mock, so that no real host is
 * reached. False for a passthrough request, for which they connect a second socket with the client's own options.
 */
export function isMockConnection({ lookup }: { readonly lookup?: unknown }): boolean {
  return typeof lookup === 'function' && lookup.name === 'mockLookup' && isMockInterceptorActive();
}

/** Whether the interceptor that nock and msw share has wrapped `connect`. */
export function isMockInterceptorActive(): boolean {
  const registry = Reflect.get(globalThis, '__MSW_INTERCEPTORS_REGISTRY') as Map<symbol, unknown> | undefined;
  const interceptor = registry?.get(Symbol.for('socket-interceptor'));
  return isObject(interceptor) && interceptor.readyState === 'ACTIVE';
}
