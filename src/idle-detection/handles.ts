// What only Node's handles tell: the bytes under TLS, whether a socket is being read, and which sockets and attempts to
// connect there are. Node documents none of that, so those fields are used here and nowhere else.
// test/virtual-time/blocker-detector.test.ts and test/server/settle-detection.test.ts fail when one of them changes.
import { type AddressInfo, Socket } from 'node:net';
import type { SocketState } from '../model/activity.ts';
import { formatEndpoint } from '../platform/addresses.ts';
import { getNativeProcess, describeNonNodeRuntime } from '../platform/native.ts';
import { findOwnSymbol } from '../platform/symbols.ts';

/** That of TCP, of a Unix socket, or of the TLS on one. */
export interface NativeSocketHandle {
  readonly _parent?: NativeSocketHandle;
  readonly bytesRead?: number;
  readonly bytesWritten?: number;
  readonly writeQueueSize?: number;
  readonly reading?: boolean;
  hasRef?(): boolean;
  getsockname?(result: Partial<AddressInfo>): number;
  getpeername?(result: Partial<AddressInfo>): number;
}

/** An attempt to connect. On a Unix socket it has no port, and its address is the path. */
export interface ConnectAttempt {
  readonly address: string;
  readonly port?: number;
}

interface SocketInternals {
  readonly _handle?: NativeSocketHandle | null;
  readonly _parent?: Socket | null;
  readonly _readableState?: { readonly ended: boolean };
  readonly secureConnecting?: boolean;
  readonly server?: unknown;
}

interface ProcessInternals {
  _getActiveHandles?(): unknown[];
  _getActiveRequests?(): object[];
}

type SocketIdentity = Pick<SocketState, 'id' | 'localEndpoint' | 'remoteEndpoint'>;

const NETWORK_RESOURCE_NAMES = new Set<string | undefined>([
  ...['TCP', 'TLSWrap', 'ReusedHandle', 'Http2Session', 'Http2Stream'],
  ...['HTTPClientAsyncResource', 'HTTPServerAsyncResource'],
]);

const socketIdentityCache = new WeakMap<object, SocketIdentity>();
let lastSocketId = 0;

const getSocketInternals = (socket: Socket): SocketInternals => socket;

/** The handles of a socket, from the topmost to that of the system. None if it is closed, or runs on another stream. */
export function getSocketHandles(socket: Socket): NativeSocketHandle[] {
  const handles: NativeSocketHandle[] = [];
  for (let next = getSocketInternals(socket)._handle; next; next = next._parent) handles.push(next);
  return handles.at(-1)?.hasRef ? handles : [];
}

/** The sockets that still use `handle`. One that has reconnected does not, nor one whose handle nock or msw has replaced. */
export function filterSocketsByHandle(sockets: Iterable<Socket>, handle: NativeSocketHandle): Socket[] {
  return [...sockets].filter((socket) => getSocketHandles(socket).includes(handle));
}

/** The socket or the HTTP/2 stream that a handle belongs to, if it has one. */
export function getHandleOwner(handle: object): unknown {
  const key = findOwnSymbol(handle, 'owner_symbol');
  return key && Reflect.get(handle, key);
}

/** Whether the callbacks of this resource of `async_hooks` are those of a network connection. */
export function isNetworkResource(resource: object): boolean {
  return NETWORK_RESOURCE_NAMES.has((resource.constructor as { name: string } | undefined)?.name);
}

/** Whether it is a job of the thread pool that will call back. */
export function hasDoneCallback(job: object): boolean {
  return 'ondone' in job;
}

/** Whether a server has accepted it, or the socket under it. */
export function isAcceptedSocket(socket: Socket): boolean {
  const { server, _parent: parentSocket } = getSocketInternals(socket);
  return Boolean(server) || Boolean(parentSocket && isAcceptedSocket(parentSocket));
}

/** The sockets that keep the process alive. Bun and Deno show none. */
export function getActiveSockets(): Socket[] {
  const owners = describeNonNodeRuntime()
    ? undefined
    : (getNativeProcess() as ProcessInternals)._getActiveHandles?.();
  return owners?.filter((owner) => owner instanceof Socket) ?? [];
}

/** The attempts to connect that have neither succeeded nor failed. Bun and Deno show none. */
export function getConnectAttempts(): ConnectAttempt[] {
  const requests = describeNonNodeRuntime()
    ? undefined
    : (getNativeProcess() as ProcessInternals)._getActiveRequests?.();
  return (
    requests?.filter((request): request is ConnectAttempt => /ConnectWrap$/.test(request.constructor.name)) ??
    []
  );
}

/** The state of a connection's end, given its socket and the TLS on it, if any. Undefined unless it is connected. */
export function getSocketState(
  layers: readonly Socket[],
  isServerSide = layers.some(isAcceptedSocket),
): SocketState | undefined {
  const openLayers = layers.filter(({ destroyed }) => !destroyed);
  const topLayer = openLayers.find((socket) => 'encrypted' in socket) ?? openLayers[0];
  if (!topLayer || topLayer.connecting) return undefined;
  const handle = describeNonNodeRuntime()
    ? undefined
    : openLayers.map((socket) => getSocketHandles(socket).at(-1)).find(Boolean);
  const identity = handle
    ? getHandleIdentity(handle)
    : isServerSide
      ? getPublicSocketIdentity(openLayers[0] ?? topLayer)
      : undefined;
  if (!identity) return undefined;
  const isHandshaking = !isServerSide && getSocketInternals(topLayer).secureConnecting === true;
  const hasReader = topLayer.listenerCount('readable') + topLayer.listenerCount('data') > 0;
  return {
    id: identity.id,
    localEndpoint: identity.localEndpoint,
    remoteEndpoint: identity.remoteEndpoint,
    isServerSide,
    bytesRead: handle?.bytesRead ?? topLayer.bytesRead,
    bytesWritten: handle?.bytesWritten ?? topLayer.bytesWritten,
    queuedBytes: handle?.writeQueueSize ?? topLayer.writableLength,
    bufferedBytes: topLayer.readableLength,
    isReading: handle?.reading ?? false,
    isReadEnded: openLayers.some((socket) => getSocketInternals(socket)._readableState?.ended),
    isWriteFinished: openLayers.some(({ writableFinished }) => writableFinished),
    isHandshaking,
    isUnused:
      !isServerSide &&
      !isHandshaking &&
      !hasReader &&
      topLayer.bytesWritten === 0 &&
      handle?.hasRef?.() === true,
  };
}

/** Undefined for a TCP socket that has yet to connect, and for one whose connection nock or msw only simulates. */
export function getHandleIdentity(handle: NativeSocketHandle): SocketIdentity | undefined {
  const cached = socketIdentityCache.get(handle);
  if (cached) return cached;
  // Their interceptor assigns `getpeername` to the handle, which then reports an address but transfers no bytes.
  if (Object.hasOwn(handle, 'getpeername')) return undefined;
  const local: Partial<AddressInfo> = {};
  const remote: Partial<AddressInfo> = {};
  handle.getsockname?.(local);
  if (handle.getpeername?.(remote)) return undefined;
  return createSocketIdentity(handle, local, remote);
}

/** For Bun and Deno, whose handles are not Node's. */
function getPublicSocketIdentity(socket: Socket): SocketIdentity {
  const local = { address: socket.localAddress, port: socket.localPort };
  return (
    socketIdentityCache.get(socket) ??
    createSocketIdentity(socket, local, { address: socket.remoteAddress, port: socket.remotePort })
  );
}

function createSocketIdentity(owner: object, local: HostPort, remote: HostPort): SocketIdentity {
  const { threadId } = getNativeProcess().getBuiltinModule('node:worker_threads');
  const identity = {
    id: `${threadId}.${++lastSocketId}`,
    localEndpoint: formatHostPort(local),
    remoteEndpoint: formatHostPort(remote),
  };
  socketIdentityCache.set(owner, identity);
  return identity;
}

interface HostPort {
  readonly address?: string | undefined;
  readonly port?: number | undefined;
}

function formatHostPort({ address, port }: HostPort): string {
  return address && port ? formatEndpoint(address, port) : '';
}
