// The sockets of this thread, and which of them keep time from skipping.
import type { Http2Stream } from 'node:http2';
import { Socket } from 'node:net';
import {
  getActiveSockets,
  type ConnectAttempt,
  getSocketState,
  filterSocketsByHandle,
  type NativeSocketHandle,
  getSocketHandles,
  getHandleIdentity,
  getHandleOwner,
} from '../idle-detection/handles.ts';
import {
  getPendingConnects,
  isConnectAttemptToServer,
  ConnectionMonitor,
} from '../idle-detection/connection-monitor.ts';
import { type OpenServer, getOpenServers } from '../idle-detection/open-servers.ts';
import { isServerEndpoint } from '../idle-detection/socket-pairs.ts';
import type { EngineActivity, SocketState } from '../model/activity.ts';
import { formatEndpoint } from '../platform/addresses.ts';
import { getClientSockets, watchClientSockets } from '../platform/client-sockets.ts';
import type { VirtualClock, Blocker, ResourceOwner } from './virtual-clock.ts';
import { TrackedSocket, type TrackedSocketContext } from './tracked-socket.ts';
import type { OwnerRegistry } from './owner-registry.ts';
import type { PatchSet } from './patches.ts';

/** `session.type` on a client. */
const HTTP2_CLIENT_SESSION_TYPE = 1;

interface UndiciRequestMessage {
  readonly request: object;
  readonly socket: Socket;
}

/** Every socket that was open when the first call began, or has been used since. */
export class SocketTracker implements TrackedSocketContext {
  readonly sharedOwner: ResourceOwner;
  readonly #owners: OwnerRegistry;
  readonly #connectionMonitor = new ConnectionMonitor();
  readonly #socketsByHandle = new Map<NativeSocketHandle, TrackedSocket>();
  /** Handles that had no socket yet when Node told of them. */
  readonly #newHandles: object[] = [];
  readonly #http2Streams = new Set<object>();
  /** The attempts to connect since the last look. Node sets their addresses only after it has announced them. */
  readonly #newConnectAttempts: (readonly [ConnectAttempt, VirtualClock | undefined])[] = [];
  readonly #contactedServers = new WeakMap<VirtualClock, Set<OpenServer>>();
  /** By the id of each end at the last look, the link of the client on its connection. */
  #clientsBySocketId = new Map<string, TrackedSocket>();

  /** `onWrite` hears of each write of a client. */
  constructor(owners: OwnerRegistry, patches: PatchSet, onWrite: (trackedSocket: TrackedSocket) => void) {
    this.sharedOwner = owners.sharedOwner;
    this.#owners = owners;
    patches.subscribeToChannel('net.server.socket', ({ socket }: { socket: Socket }) =>
      this.#trackSocket(socket),
    );
    // undici may connect for a request, and write it, in a callback that is another request's.
    const clocksByRequest = new WeakMap<object, VirtualClock | undefined>();
    patches.subscribeToChannel('undici:request:create', ({ request }: UndiciRequestMessage) =>
      clocksByRequest.set(request, owners.claimCurrentClock()),
    );
    patches.subscribeToChannel('undici:client:sendHeaders', ({ request, socket }: UndiciRequestMessage) =>
      this.#trackSocket(socket)?.reserveForClock(clocksByRequest.get(request)),
    );
    patches.addCleanup(watchClientSockets());
    const handleWrite = (socket: Socket, data: unknown): void => {
      // Nothing answers on stdout, or on a child's stdin.
      const trackedSocket = socket.readable ? this.#trackSocket(socket) : undefined;
      if (!trackedSocket || trackedSocket.isAccepted) return;
      trackedSocket.recordWrite(socket, owners.claimCurrentClock(), data);
      onWrite(trackedSocket);
    };
    patches.observeCalls<Socket>(Socket.prototype, '_write', (socket, [data]) => handleWrite(socket, data));
    patches.observeCalls<Socket>(Socket.prototype, '_writev', (socket, [chunks]) =>
      handleWrite(socket, (chunks as { chunk: unknown }[])[0]?.chunk),
    );
  }

  /** Takes in the sockets that are open as a call begins. A server's `timeout` starts anew, so that it can skip. */
  trackOpenSockets(servers: readonly OpenServer[], clock: VirtualClock): void {
    const tcpSockets = getActiveSockets().filter(
      (socket) => 'getpeername' in (getSocketHandles(socket).at(-1) ?? {}),
    );
    for (const socket of [...getClientSockets(), ...tcpSockets]) this.#trackSocket(socket);
    for (const socket of servers.flatMap(({ engine }) => engine.getSockets().flat())) {
      const trackedSocket = this.#trackSocket(socket);
      const { timeout } = socket;
      if (timeout && trackedSocket?.clock === clock)
        this.#owners.runAsOwner(trackedSocket, () => socket.setTimeout(timeout));
    }
  }

  /** Node has made a resource of this type. */
  onResourceCreated(type: string, resource: object): void {
    if (type === 'TCPCONNECTWRAP' || type === 'PIPECONNECTWRAP')
      this.#newConnectAttempts.push([resource as ConnectAttempt, this.#owners.claimCurrentClock()]);
    else if (type === 'HTTP2STREAM') this.#http2Streams.add(resource);
    else if (type === 'TCPWRAP' || type === 'TLSWRAP') this.#newHandles.push(resource);
    // An Agent announces a socket that it uses again in the same way, by a wrapper.
    if (type === 'TCPWRAP' && 'hasRef' in resource)
      this.#getOrCreateTrackedSocket(resource as NativeSocketHandle);
  }

  findPeer(trackedSocket: TrackedSocket): TrackedSocket | undefined {
    const identity = getHandleIdentity(trackedSocket.handle);
    if (!identity?.localEndpoint) return undefined;
    for (const other of this.#socketsByHandle.values()) {
      const { localEndpoint, remoteEndpoint } =
        (other.isAccepted !== trackedSocket.isAccepted && getHandleIdentity(other.handle)) || {};
      if (localEndpoint === identity.remoteEndpoint && remoteEndpoint === identity.localEndpoint)
        return other;
    }
    return undefined;
  }

  /** Of what was written on this socket. Undefined unless its peer is on this thread. */
  getUnreadByteCount(socket: Socket): number | undefined {
    const trackedSocket = this.#trackSocket(socket);
    const readBytes = trackedSocket && (trackedSocket.peer ?? this.findPeer(trackedSocket))?.handle.bytesRead;
    const writtenBytes = trackedSocket?.handle.bytesWritten;
    return readBytes === undefined || writtenBytes === undefined ? undefined : writtenBytes - readBytes;
  }

  /** Whether a client on this thread may have a connection with the server. */
  isConnectedTo(server: OpenServer): boolean {
    return [...this.#socketsByHandle.values()].some(({ handle, isAccepted }) => {
      const remoteEndpoint = isAccepted ? undefined : getHandleIdentity(handle)?.remoteEndpoint;
      return remoteEndpoint === ''
        ? server.engine.port === 0
        : remoteEndpoint !== undefined && isServerEndpoint(remoteEndpoint, server);
    });
  }

  /** The clock of the client at the other end from this one of a server's. */
  getClientClock(socketId: string): VirtualClock | undefined {
    return (this.#clientsBySocketId.get(socketId) ?? this.sharedOwner).clock;
  }

  /** Whether the work on this clock has connected to the server, or has used a pooled connection to it. */
  hasContactedServer(clock: VirtualClock, server: OpenServer): boolean {
    this.#recordConnectAttempts(getOpenServers());
    return this.#contactedServers.get(clock)?.has(server) === true;
  }

  /** Whether a client of this clock is in the middle of a TLS handshake. */
  isHandshaking(clock: VirtualClock): boolean {
    return [...this.#socketsByHandle.values()].some(
      (trackedSocket) =>
        trackedSocket.clock === clock && getSocketState([...trackedSocket.layers])?.isHandshaking,
    );
  }

  /** `forkedActivities` is what the forked servers among them are doing. */
  getBlockers(servers: readonly OpenServer[], forkedActivities: readonly EngineActivity[]): Blocker[] {
    const trackedSockets = this.#collectSocketStates();
    const forkedSockets = new Set(forkedActivities.flatMap(({ sockets }) => sockets));
    const { pendingIo, peers, socketsWithExternalPeer } = this.#connectionMonitor.pollSockets(
      [...trackedSockets.keys(), ...forkedSockets],
      servers,
    );
    const blockers: Blocker[] = [];
    this.#clientsBySocketId = new Map();
    this.#recordConnectAttempts(servers);
    for (const [socketState, trackedSocket] of trackedSockets) {
      if (socketState.isServerSide) continue;
      const peer = peers.get(socketState);
      this.#clientsBySocketId.set(socketState.id, trackedSocket).set((peer ?? socketState).id, trackedSocket);
      const { clock, writerClock } = trackedSocket;
      if (writerClock)
        this.#recordContactedServer(
          writerClock,
          servers.find((server) => isServerEndpoint(socketState.remoteEndpoint, server)),
        );
      const hasExternalPeer = !trackedSocket.peer && socketsWithExternalPeer.has(socketState);
      if (
        hasExternalPeer
          ? trackedSocket.isAwaitingExternalPeer(socketState)
          : peer && forkedSockets.has(peer) && trackedSocket.isAwaitingResponse(socketState)
      )
        blockers.push({
          description: `${hasExternalPeer ? formatPeerName(socketState.remoteEndpoint) : 'a forked server'} had not answered`,
          clock,
        });
      // undici's ticker would take this request's timeouts along.
      else if (!clock && trackedSocket.isInUse)
        blockers.push({ description: "a later test's request was still open", clock });
    }
    for (const { name, socketId } of forkedActivities.flatMap(({ requests }) => requests))
      if (this.#clientsBySocketId.has(socketId))
        blockers.push({
          description: `a forked server was still answering ${name}`,
          clock: this.getClientClock(socketId),
        });
    for (const { description, socketState, attempt } of [...pendingIo, ...getPendingConnects(servers)]) {
      const owner = attempt
        ? this.#owners.getOwner(attempt)
        : socketState && (trackedSockets.get(socketState) ?? this.#clientsBySocketId.get(socketState.id));
      blockers.push({ description, clock: owner?.clock });
    }
    return [...blockers, ...this.#getHttp2StreamBlockers([...trackedSockets.keys()])];
  }

  /** HTTP/2 writes past the socket's methods. So a request that goes out of sight is known by its stream. */
  #getHttp2StreamBlockers(socketStates: readonly SocketState[]): Blocker[] {
    const blockers: Blocker[] = [];
    for (const handle of this.#http2Streams) {
      const { session, closed, state } = (getHandleOwner(handle) ?? {}) as Partial<Http2Stream>;
      const isOpen =
        session?.type === HTTP2_CLIENT_SESSION_TYPE && !session.destroyed && !closed && !state?.remoteClose;
      const { localAddress, localPort } = isOpen ? session.socket : {};
      const localEndpoint = localAddress && localPort && formatEndpoint(localAddress, localPort);
      if (
        !localEndpoint ||
        socketStates.some(
          ({ isServerSide, remoteEndpoint }) => isServerSide && remoteEndpoint === localEndpoint,
        )
      )
        this.#http2Streams.delete(handle);
      else
        blockers.push({
          description: 'an HTTP/2 request had not been answered',
          clock: this.#owners.getOwner(handle)?.clock,
        });
    }
    return blockers;
  }

  #recordConnectAttempts(servers: readonly OpenServer[]): void {
    for (const [attempt, clock] of this.#newConnectAttempts.splice(0))
      if (clock)
        this.#recordContactedServer(
          clock,
          servers.find((server) => isConnectAttemptToServer(attempt, server)),
        );
  }

  #recordContactedServer(clock: VirtualClock, server: OpenServer | undefined): void {
    if (server)
      this.#contactedServers.set(clock, (this.#contactedServers.get(clock) ?? new Set()).add(server));
  }

  /** Forgets the links that have closed. */
  #collectSocketStates(): Map<SocketState, TrackedSocket> {
    for (const socket of this.#newHandles.splice(0).map(getHandleOwner))
      if (socket instanceof Socket) this.#trackSocket(socket);
    const socketsByState = new Map<SocketState, TrackedSocket>();
    for (const [handle, trackedSocket] of this.#socketsByHandle) {
      const layers = filterSocketsByHandle(trackedSocket.layers, handle);
      const socketState = getSocketState(layers);
      if (socketState) socketsByState.set(socketState, trackedSocket);
      else if (layers.length === 0) this.#socketsByHandle.delete(handle);
    }
    return socketsByState;
  }

  #trackSocket(socket: Socket): TrackedSocket | undefined {
    const handles = getSocketHandles(socket);
    const lowestHandle = handles.at(-1);
    if (!lowestHandle) return undefined;
    const trackedSocket = this.#getOrCreateTrackedSocket(lowestHandle);
    trackedSocket.addLayer(socket);
    for (const handle of handles) this.#owners.setOwner(handle, trackedSocket);
    return trackedSocket;
  }

  #getOrCreateTrackedSocket(handle: NativeSocketHandle): TrackedSocket {
    let trackedSocket = this.#socketsByHandle.get(handle);
    if (trackedSocket) return trackedSocket;
    trackedSocket = new TrackedSocket(handle, this.#owners.currentOwner?.clock, this);
    this.#socketsByHandle.set(handle, trackedSocket);
    this.#owners.setOwner(handle, trackedSocket);
    return trackedSocket;
  }
}

function formatPeerName(endpoint: string): string {
  const [address, port] = endpoint.split(' ');
  return port ? `port ${port} of ${address}` : 'the peer on a Unix socket';
}
