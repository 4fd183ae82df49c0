// The interface between `fastForward` and the rest of the package. These functions have no effect while no
// `fastForward` call is active.
import type { Socket } from 'node:net';
import { getProcessSingleton } from './native.ts';

/** The clock offset of one `fastForward` call, shared with the calls nested in it. */
export interface ClockOffset {
  /** How far the clock is ahead of real time. It never decreases, even when the call ends. */
  readonly offsetMs: number;
}

/** The operations that an active `fastForward` call provides to the rest of the package. */
export interface VirtualTimeProvider {
  getClockOffset(): ClockOffset | undefined;
  runInRealTime<Result>(operation: () => Result): Result;
  runAsServer<Result>(operation: () => Result): Result;
  getUnreadByteCount(socket: Socket): number | undefined;
}

/** A pending server timer on this thread: a delay, a throttle interval or a timeout. */
export interface ServerWait {
  readonly clockOffset: ClockOffset | undefined;
  /** Restarts the timer for the remaining delay. */
  restartTimer(): void;
}

/** One provider for each copy of the package that has an active `fastForward` call. The last provider is used. */
export const virtualTimeProviders = getProcessSingleton<VirtualTimeProvider[]>('virtual-time-providers', []);

/** The server timers that are pending on this thread. */
export const serverWaits = getProcessSingleton('waits', new Set<ServerWait>());

/** Returns the clock offset that a server uses in the current async context, or `undefined` for real time. */
export function getClockOffset(): ClockOffset | undefined {
  return virtualTimeProviders.at(-1)?.getClockOffset();
}

/** Runs `operation` so that `fastForward` neither advances its timers nor waits for its worker threads. */
export function runInRealTime<Result>(operation: () => Result): Result {
  const provider = virtualTimeProviders.at(-1);
  return provider ? provider.runInRealTime(operation) : operation();
}

/** Runs `operation` as server code: `fastForward` advances its timers even outside the async context of any call. */
export function runAsServer<Result>(operation: () => Result): Result {
  const provider = virtualTimeProviders.at(-1);
  return provider ? provider.runAsServer(operation) : operation();
}

/**
 * Returns how many of the bytes written to the server's `socket` are still unread by the client. Returns `undefined` if
 * the client is not on this thread, or no `fastForward` call is active.
 */
export function getUnreadByteCount(socket: Socket): number | undefined {
  return virtualTimeProviders.at(-1)?.getUnreadByteCount(socket);
}

let workerOffset: { offsetMs: number } | undefined;

const WORKER_PROVIDER: VirtualTimeProvider = {
  getClockOffset: () => workerOffset,
  runInRealTime: (operation) => operation(),
  runAsServer: (operation) => operation(),
  getUnreadByteCount: () => undefined,
};

/**
 * Sets the clock offset in a forked server's worker, so that the dates that the server sends match the test's clock.
 * The server's delays stay in real time.
 */
export function setWorkerClockOffset(offsetMs: number | undefined): void {
  if (workerOffset && offsetMs !== undefined && offsetMs >= workerOffset.offsetMs)
    workerOffset.offsetMs = offsetMs;
  else workerOffset = offsetMs === undefined ? undefined : { offsetMs };
  if (!virtualTimeProviders.includes(WORKER_PROVIDER)) virtualTimeProviders.unshift(WORKER_PROVIDER);
}
