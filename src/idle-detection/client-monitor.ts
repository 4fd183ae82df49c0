// Finds the sockets of this thread's clients, and judges those that lead to one server.
import type { Socket } from 'node:net';
import type { SocketState } from '../model/activity.ts';
import { getClientSockets } from '../platform/client-sockets.ts';
import {
  getActiveSockets,
  getSocketState,
  filterSocketsByHandle,
  type NativeSocketHandle,
  getSocketHandles,
  isAcceptedSocket,
} from './handles.ts';
import { ConnectionMonitor, type IoSnapshot } from './connection-monitor.ts';
import type { OpenServer } from './open-servers.ts';
import { isServerEndpoint, pairSockets } from './socket-pairs.ts';

/** Looks at the connections of one server again and again. */
export class ClientMonitor {
  readonly #server: OpenServer;
  readonly #connectionMonitor = new ConnectionMonitor();
  /** By the system's handle. A client that goes back into its pool would drop out of Node's list. */
  readonly #socketsByHandle = new Map<NativeSocketHandle, Set<Socket>>();

  constructor(server: OpenServer) {
    this.#server = server;
  }

  /** Whether one of them, wherever it may lead, has yet to connect. */
  get hasConnectingSocket(): boolean {
    return [...this.#socketsByHandle.values()].some((layers) =>
      [...layers].some(({ connecting }) => connecting),
    );
  }

  /** `serverSockets` are the server's ends. */
  pollSockets(serverSockets: readonly SocketState[]): IoSnapshot {
    this.discoverSockets();
    const clientStates = [...this.#socketsByHandle].flatMap(
      ([handle, layers]) => getSocketState(filterSocketsByHandle(layers, handle)) ?? [],
    );
    const peers = pairSockets([...serverSockets, ...clientStates]);
    const clients = clientStates.filter(
      (socketState) => peers.has(socketState) || isServerEndpoint(socketState.remoteEndpoint, this.#server),
    );
    return this.#connectionMonitor.pollSockets([...serverSockets, ...clients], [this.#server]);
  }

  /** Notes the sockets that there are now. Each look does that too. */
  discoverSockets(): void {
    for (const socket of [...getClientSockets(), ...getActiveSockets()]) {
      const handle = getSocketHandles(socket).at(-1);
      if (handle && !isAcceptedSocket(socket))
        this.#socketsByHandle.set(
          handle,
          (this.#socketsByHandle.get(handle) ?? new Set<Socket>()).add(socket),
        );
    }
  }
}
