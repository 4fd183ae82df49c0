// Finds the two ends of each connection, and the server that an address leads to.
import { isIP } from 'node:net';
import type { SocketState } from '../model/activity.ts';
import { normalizeAddress } from '../platform/addresses.ts';
import type { OpenServer } from './open-servers.ts';

const WILDCARD_ADDRESSES = ['0.0.0.0', '::'];
const LOOPBACK_ADDRESSES = ['127.0.0.1', '::1'];

/** Each end's peer, where that is among the ends too. */
export function pairSockets(socketStates: readonly SocketState[]): Map<SocketState, SocketState> {
  const peers = new Map<SocketState, SocketState>();
  const byEndpoints = new Map(
    socketStates.map((socketState) => [
      `${socketState.localEndpoint} ${socketState.remoteEndpoint}`,
      socketState,
    ]),
  );
  const unpairedUnixSockets = new Set(
    socketStates.filter(({ localEndpoint, isServerSide }) => isServerSide && localEndpoint === ''),
  );
  for (const client of socketStates) {
    if (client.isServerSide) continue;
    const server = client.localEndpoint
      ? byEndpoints.get(`${client.remoteEndpoint} ${client.localEndpoint}`)
      : [...unpairedUnixSockets].find((socketState) => hasMatchingByteCounts(client, socketState));
    if (!server) continue;
    unpairedUnixSockets.delete(server);
    peers.set(client, server).set(server, client);
  }
  return peers;
}

/** The ends of a Unix socket have no addresses. But the server has read all of the request, unless it has stopped. */
function hasMatchingByteCounts(client: SocketState, server: SocketState): boolean {
  if (server.bytesRead === client.bytesWritten) return client.bytesRead <= server.bytesWritten;
  return (
    !server.isReading && server.bytesRead < client.bytesWritten && server.bytesWritten === client.bytesRead
  );
}

/** Whether a connection to this endpoint, such as `127.0.0.1 8080`, goes to the server. */
export function isServerEndpoint(endpoint: string, { address, engine }: OpenServer): boolean {
  const [host = '', port] = endpoint.split(' ');
  if (Number(port) !== engine.port) return false;
  if (WILDCARD_ADDRESSES.includes(host) || WILDCARD_ADDRESSES.includes(address)) return true;
  if (address === 'localhost') return LOOPBACK_ADDRESSES.includes(host);
  // Which address another name stands for is not known here.
  return isIP(address) === 0 || normalizeAddress(address) === host;
}
