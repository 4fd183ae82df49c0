// The servers that are open on this thread, whichever copy of the package made them.
import type { EngineHandle } from '../model/commands.ts';
import { trackClientRequests } from '../platform/client-requests.ts';
import { watchClientSockets } from '../platform/client-sockets.ts';
import { getProcessSingleton } from '../platform/native.ts';
import { getClockOffset, type ClockOffset } from '../platform/virtual-time.ts';

/** What `settle()` and `fastForward()` need of a server. */
export interface OpenServer {
  readonly engine: EngineHandle;
  /** The address that it listens on, or the path of its Unix socket. */
  readonly address: string;
  readonly isForked: boolean;
  /** The skipped time in which it was started, if it was. */
  readonly creationClock: ClockOffset | undefined;
  /** Whether `goOffline()` has made connecting hang. */
  isConnectHanging: boolean;
  /** How many calls of `settle()` are under way, or of a `close()` that waits for requests. */
  settleCallCount: number;
  /** Whether a call of `nextRequest()` or `nextExchange()` waits, and has a deadline. */
  hasPendingWait(): boolean;
  /** Records an error that `close()` and `reset()` throw, as they do a handler's. */
  addError(error: Error, context: string): void;
  shutDown(): Promise<void>;
}

const servers = getProcessSingleton('servers', new Set<OpenServer>());

/** Lists the server until the returned function is called, which must be done once. */
export function addOpenServer(server: OpenServer): () => void {
  const stopWatchingClients = watchClientSockets();
  trackClientRequests();
  servers.add(server);
  const clockOffset = getClockOffset();
  if (clockOffset) server.engine.setClockOffset(clockOffset.offsetMs);
  return () => {
    servers.delete(server);
    stopWatchingClients();
  };
}

/** Oldest first. */
export function getOpenServers(): OpenServer[] {
  return [...servers];
}
