// Tracks the client sockets created on this thread since a server opened, using the diagnostics channels of Node and
// undici. Node's own list has only the sockets that keep the process alive, which excludes idle sockets in a pool.
import { subscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { now } from './clock.ts';
import { getProcessSingleton } from './native.ts';

/**
 * How long an undici connection attempt counts as in progress. undici publishes no event when it abandons an attempt.
 */
const MAX_CONNECT_ATTEMPT_MS = 2500;

/**
 * The minimum length of `state.sockets` at which destroyed sockets are removed. They are removed in batches, because a
 * `'close'` listener on each socket would be visible to the test.
 */
const MIN_SWEEP_LENGTH = 32;

const state = getProcessSingleton('clients', {
  isSubscribed: false,
  watcherCount: 0,
  /** An array, because a `Set` would delay garbage collection of the sockets long after `clear()`. */
  sockets: [] as Socket[],
  sweepThreshold: MIN_SWEEP_LENGTH,
  /** The number of undici connection attempts in progress. The latest started at `lastAttemptTime`. */
  attemptCount: 0,
  lastAttemptTime: 0,
  /** The requests that undici has not completely written. Held weakly, because undici can drop one without an event. */
  unsentRequests: new WeakSet<object>(),
  unsentCount: 0,
});

/** Tracks client sockets until the returned function is called. Call that function exactly once. */
export function watchClientSockets(): () => void {
  // Never unsubscribe: subscribing and unsubscribing would add 5% to the cost of each server.
  if (!state.isSubscribed) subscribeToChannels();
  state.isSubscribed = true;
  state.watcherCount++;
  return unwatchClientSockets;
}

/** Returns the tracked sockets. The list may contain closed sockets and duplicates. */
export function getClientSockets(): readonly Socket[] {
  return state.sockets;
}

/** Whether `fetch` or undici has a connection attempt in progress. */
export function isUndiciConnecting(): boolean {
  return state.attemptCount > 0 && now() - state.lastAttemptTime < MAX_CONNECT_ATTEMPT_MS;
}

/** Whether `fetch` or undici has a request that it has not completely written. */
export function isUndiciSending(): boolean {
  return state.unsentCount > 0;
}

function subscribeToChannels(): void {
  subscribe('net.client.socket', onSocketCreated);
  subscribe('undici:client:beforeConnect', onConnectStart);
  subscribe('undici:client:connected', onConnectEnd);
  subscribe('undici:client:connectError', onConnectEnd);
  subscribe('undici:request:create', onRequestCreated);
  for (const eventName of ['bodySent', 'headers', 'error'])
    subscribe(`undici:request:${eventName}`, onRequestWriteEnd);
}

function unwatchClientSockets(): void {
  if (--state.watcherCount > 0) return;
  state.sockets.length = 0;
  state.attemptCount = 0;
  if (state.unsentCount > 0) state.unsentRequests = new WeakSet();
  state.unsentCount = 0;
}

function onSocketCreated(message: unknown): void {
  const { sockets, watcherCount, sweepThreshold } = state;
  if (watcherCount === 0 || sockets.push((message as { socket: Socket }).socket) < sweepThreshold) return;
  state.sockets = sockets.splice(0).filter(({ destroyed }) => !destroyed);
  state.sweepThreshold = Math.max(MIN_SWEEP_LENGTH, 2 * state.sockets.length);
}

function onConnectStart(): void {
  state.attemptCount++;
  state.lastAttemptTime = now();
}

function onConnectEnd(): void {
  state.attemptCount = Math.max(state.attemptCount - 1, 0);
}

function onRequestCreated(message: unknown): void {
  if (state.watcherCount === 0) return;
  state.unsentRequests.add((message as { request: object }).request);
  state.unsentCount++;
}

function onRequestWriteEnd(message: unknown): void {
  if (state.unsentRequests.delete((message as { request: object }).request)) state.unsentCount--;
}
