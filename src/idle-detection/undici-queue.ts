// undici, and so `fetch`, waits for the global `setImmediate` before it reuses an HTTP/1.1 connection. Under a fake
// `setImmediate` the request stays queued while the connection is idle, so no byte count shows it.
// The socket's symbols are private to undici. test/platform/server-clock.test.ts fails when they change.
import type { Socket } from 'node:net';
import { getClientSockets } from '../platform/client-sockets.ts';
import { findOwnSymbol } from '../platform/symbols.ts';
import { getSocketState } from './handles.ts';
import type { OpenServer } from './open-servers.ts';
import { isServerEndpoint } from './socket-pairs.ts';

interface UndiciClient {
  readonly stats?: { readonly pending: number; readonly running: number };
}

/** Whether undici has queued a request for an idle HTTP/1.1 connection to `server`. */
export function hasQueuedUndiciRequest(server: OpenServer): boolean {
  return getClientSockets().some((socket) => {
    // Only an HTTP/1.1 socket has a parser.
    if (!getSymbolProperty(socket, 'parser')) return false;
    const stats = (getSymbolProperty(socket, 'client') as UndiciClient | undefined)?.stats;
    if (!stats || stats.pending === 0 || stats.running > 0) return false;
    const socketState = getSocketState([socket]);
    return socketState !== undefined && isServerEndpoint(socketState.remoteEndpoint, server);
  });
}

function getSymbolProperty(socket: Socket, description: string): unknown {
  const key = findOwnSymbol(socket, description);
  return key && Reflect.get(socket, key);
}
