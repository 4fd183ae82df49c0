// Waits for the requests that this thread's clients have sent, so that `close()` or an awaited `reset()` includes them
// in verification. Unlike `settle()`, the drain waits for no response, and for only one request per connection, so a
// download or a polling client does not delay it.
import { ClientMonitor } from '../idle-detection/client-monitor.ts';
import { getPendingConnects, type PendingIo } from '../idle-detection/connection-monitor.ts';
import type { OpenServer } from '../idle-detection/open-servers.ts';
import type { EngineActivity, SocketState } from '../model/activity.ts';
import { isUndiciSending } from '../platform/client-sockets.ts';
import { now, sleepRealTime } from '../platform/clock.ts';
import { isImmediatePending, describePendingOperation } from '../platform/pending-operations.ts';
import { waitForIoPoll, waitForIterationEnd, IDLE_ITERATION_COUNT } from '../platform/event-loop.ts';
import { BoundedWait } from './bounded-wait.ts';

/** Long enough for the first `fetch` of a process, which can take 500 ms under CPU load to compile its HTTP parser. */
const DRAIN_TIMEOUT_MS = 1000;

/** After this duration, the drain sleeps between polls, so that other threads get CPU time. */
const MAX_BUSY_POLL_MS = 5;

/**
 * The result of one poll.
 * - `'arrived'`: every request has been received.
 * - `'active'`: I/O is pending.
 * - `'inactive'`: no I/O is pending, but a request has not started or is incomplete.
 */
type DrainState = 'arrived' | 'active' | 'inactive';

/** A single wait for the requests in flight to one server. */
export class RequestDrain {
  readonly #server: OpenServer;
  readonly #clientMonitor: ClientMonitor;
  readonly #boundedWait = new BoundedWait();
  /** The ids of both sockets of each connection whose request has been received. */
  readonly #drainedSocketIds = new Set<string>();
  /**
   * The bytes that each client had written when first observed, by server socket id. The drain waits only for these: a
   * client that polls a forked server is always ahead of the worker's last snapshot, so the server would never appear
   * to reach the client's current count.
   */
  readonly #initialSentBytes = new Map<string, number>();

  constructor(server: OpenServer) {
    this.#server = server;
    this.#clientMonitor = new ClientMonitor(server);
  }

  /** Resolves after `DRAIN_TIMEOUT_MS` at the latest. Never rejects. */
  async waitForRequests(): Promise<void> {
    // Ignore the rejection from a crashed worker: it receives no more requests, and `close()` reports the crash.
    await this.#boundedWait
      .runWithTimeout(this.#server, DRAIN_TIMEOUT_MS, () => this.#pollUntilDrained())
      .catch(() => undefined);
  }

  async #pollUntilDrained(): Promise<void> {
    const startTime = now();
    this.#clientMonitor.discoverSockets();
    await waitForIoPoll();
    for (let iteration = 0; iteration < IDLE_ITERATION_COUNT && isImmediatePending(); iteration++)
      await waitForIterationEnd();
    for (let inactiveCount = 0; inactiveCount < 2 * IDLE_ITERATION_COUNT && !this.#boundedWait.isFinished;) {
      const state = this.#getDrainState(await this.#server.engine.getActivity());
      if (state === 'arrived') return;
      inactiveCount = state === 'active' ? 0 : inactiveCount + 1;
      // Halfway to the `inactiveCount` limit, sleep so that a client's zero-delay timer can fire.
      if (
        inactiveCount === IDLE_ITERATION_COUNT ||
        (inactiveCount === 0 && now() - startTime > MAX_BUSY_POLL_MS)
      )
        await sleepRealTime(1);
    }
  }

  #getDrainState({ sockets, idleSocketIds, pendingOperation }: EngineActivity): DrainState {
    const { pendingIo, peers } = this.#clientMonitor.pollSockets(sockets);
    const isSending = isUndiciSending();
    if (!isSending) this.#markDrainedSockets(sockets, new Set(idleSocketIds), peers);
    const isUndrained = (socket: SocketState | undefined): boolean =>
      socket !== undefined && !this.#drainedSocketIds.has(socket.id);
    const isOnUndrainedSocket = ({ socketState }: PendingIo): boolean => isUndrained(socketState);
    if (
      pendingIo.some(isOnUndrainedSocket) ||
      getPendingConnects([this.#server]).some(({ server }) => server)
    )
      return 'active';
    if (!isSending && !sockets.some(isUndrained) && !this.#clientMonitor.hasConnectingSocket)
      return 'arrived';
    // Count a pending operation as activity: it may be a DNS lookup before a connection, or a file read for an upload.
    return (pendingOperation ?? describePendingOperation()) ? 'active' : 'inactive';
  }

  #markDrainedSockets(
    sockets: readonly SocketState[],
    idleSocketIds: ReadonlySet<string>,
    peers: ReadonlyMap<SocketState, SocketState>,
  ): void {
    for (const socket of sockets) {
      const peer = peers.get(socket);
      if (peer && !this.#initialSentBytes.has(socket.id))
        this.#initialSentBytes.set(socket.id, peer.bytesWritten);
      if (idleSocketIds.has(socket.id) && socket.bytesRead >= (this.#initialSentBytes.get(socket.id) ?? 0))
        this.#drainedSocketIds.add(socket.id).add((peer ?? socket).id);
    }
  }
}
