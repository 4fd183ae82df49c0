// Counts the requests that this thread's HTTP clients have sent on each socket, using the diagnostics channels of Node
// and undici. Unlike polling the sockets, the counts show synchronously whether a server has yet to receive a request.
import { subscribe } from 'node:diagnostics_channel';
import type { ClientRequest } from 'node:http';
import type { ClientHttp2Stream } from 'node:http2';
import { Socket } from 'node:net';
import { getClientSockets, isUndiciSending } from './client-sockets.ts';
import { getProcessSingleton } from './native.ts';

const state = getProcessSingleton('client-requests', {
  isSubscribed: false,
  sentCounts: new WeakMap<Socket, number>(),
  /** The most recent `node:http` request, until it has been completely written. */
  unsentRequest: undefined as ClientRequest | undefined,
});

/** Starts counting requests. The subscriptions last for the lifetime of the thread. */
export function trackClientRequests(): void {
  if (state.isSubscribed) return;
  state.isSubscribed = true;
  subscribe('undici:client:sendHeaders', (message) =>
    incrementSentRequestCount((message as { socket: Socket }).socket),
  );
  subscribe('http.client.request.created', (message) => {
    state.unsentRequest = (message as { request: ClientRequest }).request;
  });
  subscribe('http.client.request.start', (message) => {
    const { request } = message as { request: ClientRequest };
    if (request === state.unsentRequest) state.unsentRequest = undefined;
    incrementSentRequestCount(request.socket);
  });
  subscribe('http2.client.stream.start', (message) => {
    // `session.socket` is a proxy, so it cannot be a key of `sentCounts`. Find the real socket by its port.
    const { localPort } = (message as { stream: ClientHttp2Stream }).stream.session?.socket ?? {};
    incrementSentRequestCount(
      getClientSockets().findLast((socket) => !socket.destroyed && socket.localPort === localPort),
    );
  });
}

/**
 * Whether a client on this thread has started a request that the server on `port` may not have fully received.
 * `getReceivedRequestCount` returns the number of complete requests that the server has received from a client's port.
 */
export function isRequestInFlight(
  port: number,
  getReceivedRequestCount: (clientPort: number) => number,
): boolean {
  return (
    isUndiciSending() ||
    state.unsentRequest?.destroyed === false ||
    getClientSockets().some((socket) => {
      if (socket.destroyed) return false;
      if (socket.connecting) return true;
      // Use the prototype's getter for the real port: `capture` overrides `socket.remotePort` with the port of the URL.
      if (Reflect.get(Socket.prototype, 'remotePort', socket) !== port) return false;
      return (state.sentCounts.get(socket) ?? 0) > getReceivedRequestCount(socket.localPort ?? 0);
    })
  );
}

function incrementSentRequestCount(socket: Socket | null | undefined): void {
  if (socket) state.sentCounts.set(socket, (state.sentCounts.get(socket) ?? 0) + 1);
}
