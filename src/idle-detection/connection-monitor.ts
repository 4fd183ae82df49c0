// Judges what is in flight on the connections of this process, for `settle()` and for `fastForward()`.
//
// Both ends of a connection are usually in this process, and each counts its bytes. So bytes are on their way while one
// end has written more than the other has read, and that other end is reading. This holds on every system, wherever the
// bytes are meanwhile: with Node, or held back by TCP.
import type { SocketState } from '../model/activity.ts';
import { formatEndpoint } from '../platform/addresses.ts';
import { isUndiciConnecting } from '../platform/client-sockets.ts';
import { now } from '../platform/clock.ts';
import { type ConnectAttempt, getConnectAttempts } from './handles.ts';
import type { OpenServer } from './open-servers.ts';
import { isServerEndpoint, pairSockets } from './socket-pairs.ts';

/** A close has no count that would show it arriving, so one that is expected in vain is given up after this long. */
const CLOSE_WAIT_TIMEOUT_MS = 1000;

const BYTES_IN_TRANSIT = 'bytes were still in transit';

/** Something that is in flight. */
export interface PendingIo {
  /** Such as `bytes were still in transit`. */
  readonly description: string;
  /** Where, if that is known. */
  readonly socketState?: SocketState;
  readonly attempt?: ConnectAttempt;
}

/** What one look has found. */
export interface IoSnapshot {
  readonly pendingIo: readonly PendingIo[];
  readonly peers: ReadonlyMap<SocketState, SocketState>;
  /** The ends whose peers are out of sight, as those in another process are. */
  readonly socketsWithExternalPeer: ReadonlySet<SocketState>;
  /** Whether bytes wait for a reader that has stopped. */
  readonly isStalled: boolean;
}

/** What is kept of an end from one look to the next. */
interface SocketPollRecord {
  readonly fingerprint: string;
  readonly unchangedSince: number;
  readonly hadPeer: boolean;
}

/** Looks at the same connections again and again. An end that has changed since the last look counts as moving. */
export class ConnectionMonitor {
  #pollRecords = new Map<string, SocketPollRecord>();

  /** `servers` are those that the ends and the attempts to connect may lead to. */
  pollSockets(socketStates: readonly SocketState[], servers: readonly OpenServer[]): IoSnapshot {
    const peers = pairSockets(socketStates);
    const previousRecords = this.#pollRecords;
    const time = now();
    const pendingIo: PendingIo[] = [];
    const socketsWithExternalPeer = new Set<SocketState>();
    let isStalled = false;
    this.#pollRecords = new Map();
    for (const socketState of socketStates) {
      const peer = peers.get(socketState);
      const fingerprint = createSocketFingerprint(socketState, peer);
      const previous = previousRecords.get(socketState.id);
      const unchangedSince = previous?.fingerprint === fingerprint ? previous.unchangedSince : time;
      // Counts pair the ends of a Unix socket, and only for the moment.
      const hadPeer = socketState.localEndpoint !== '' && (peer !== undefined || previous?.hadPeer === true);
      this.#pollRecords.set(socketState.id, { fingerprint, unchangedSince, hadPeer });
      previousRecords.delete(socketState.id);
      const server = socketState.isServerSide
        ? undefined
        : servers.find((candidate) => isServerEndpoint(socketState.remoteEndpoint, candidate));
      const isOrphan = !peer && (hadPeer || (server !== undefined && !server.isConnectHanging));
      const hasUnreadBytes =
        peer !== undefined && peer.bytesWritten > socketState.bytesRead && !socketState.isReadEnded;
      // A server that has stopped reading looks for its client's departure by itself.
      const isCloseExpected = isOrphan
        ? socketState.isReading || socketState.isServerSide
        : socketState.isReading && peer?.isWriteFinished;
      if (previous?.fingerprint !== fingerprint || (hasUnreadBytes && socketState.isReading))
        pendingIo.push({ description: BYTES_IN_TRANSIT, socketState });
      else if (isCloseExpected && !socketState.isReadEnded && time - unchangedSince < CLOSE_WAIT_TIMEOUT_MS)
        pendingIo.push({ description: 'a connection was still opening or closing', socketState });
      else if (socketState.isUnused && isUndiciConnecting())
        pendingIo.push({ description: 'fetch or undici was still compiling its parser', socketState });
      if (!peer && !hadPeer && !server) socketsWithExternalPeer.add(socketState);
      isStalled ||= hasUnreadBytes;
    }
    if (previousRecords.size > 0) pendingIo.push({ description: BYTES_IN_TRANSIT });
    return { pendingIo, peers, socketsWithExternalPeer, isStalled };
  }
}

/** The attempts to connect, each with the server that it leads to. Those that `goOffline()` holds are left out. */
export function getPendingConnects(servers: readonly OpenServer[]): (PendingIo & { server?: OpenServer })[] {
  return getConnectAttempts().flatMap((attempt) => {
    const server = servers.find((candidate) => isConnectAttemptToServer(attempt, candidate));
    return server?.isConnectHanging
      ? []
      : [{ description: 'a client was still connecting', attempt, ...(server && { server }) }];
  });
}

/** Whether the attempt to connect leads to the server. */
export function isConnectAttemptToServer({ address, port }: ConnectAttempt, server: OpenServer): boolean {
  return port === undefined
    ? server.address === address
    : isServerEndpoint(formatEndpoint(address, port), server);
}

function createSocketFingerprint(
  { bytesRead, bytesWritten, queuedBytes, bufferedBytes, isReadEnded, isWriteFinished }: SocketState,
  peer: SocketState | undefined,
): string {
  return `${bytesRead} ${bytesWritten} ${queuedBytes} ${bufferedBytes} ${isReadEnded} ${isWriteFinished} ${peer?.isWriteFinished}`;
}
