// Makes connection attempts hang. The kernel drops SYNs for a port whose backlog is full, so a blocked thread listens
// on the server's port, and filler sockets fill its backlog.
import { once } from 'node:events';
import { type AddressInfo, Socket } from 'node:net';
import type { Worker } from 'node:worker_threads';
import { toReachableAddress } from '../../model/settings.ts';
import { getErrorMessage } from '../../model/values.ts';
import { scheduleAt, keepProcessAlive, now, sleepRealTime } from '../../platform/clock.ts';
import { loadModule, resolveDistPath } from '../../platform/load.ts';
import { BYPASS_CAPTURE } from '../../platform/native.ts';
import { runInRealTime } from '../../platform/virtual-time.ts';
import { listConnectionsToPort } from '../../platform/socket-table.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';

/**
 * How many connections to open before `#fillBacklog` throws. This leaves a wide margin: on Linux, two connections fill
 * a backlog of 1.
 */
const MAX_FILLER_SOCKET_COUNT = 16;

/** A local connect takes microseconds, so an attempt that lasts this long is hanging. */
const CONNECT_HANG_THRESHOLD_MS = 50;

/** The time allowed for returning the port to the server, which takes about 10 ms on a busy machine. */
const PORT_HANDOVER_MS = 100;

/**
 * The timeout of `waitForSynGap`. One client's SYN retransmissions are at least 1 s apart, so if no gap occurs within
 * this time, too many clients are connecting for one to occur.
 */
const MAX_SYN_GAP_WAIT_MS = 1500;

/** A port on which connection attempts neither succeed nor fail. Once filled, it does not keep the process alive. */
export class FullBacklog {
  readonly #fillerSockets: Socket[] = [];
  #worker: Worker | undefined;

  /**
   * Makes connection attempts to `addresses` hang, and resolves once a probe connection does. Calls `closeListeners` as
   * late as possible, to free `addresses` for the blocked thread.
   */
  async blockPort(addresses: readonly AddressInfo[], closeListeners: () => void): Promise<void> {
    const releaseKeepAlive = keepProcessAlive();
    try {
      // Windows refuses connections instead. The probe would mistake that for a hang, because a client there takes 2 s
      // to report ECONNREFUSED.
      if (process.platform === 'win32')
        throw new Error('Windows refuses a connection when the backlog is full');
      const entryPath = resolveDistPath('blocked-listener.js');
      const worker = runInRealTime(
        () => new (loadModule('node:worker_threads').Worker)(entryPath, { execArgv: [], env: {} }),
      );
      this.#worker = worker;
      await once(worker, 'message');
      closeListeners();
      worker.postMessage(addresses);
      await once(worker, 'message');
      worker.unref();
      for (const address of addresses) await this.#fillBacklog(address);
    } catch (cause) {
      closeListeners();
      await this.releasePort();
      const problem = `goOffline() cannot make connection attempts hang on this system: ${getErrorMessage(cause)}`;
      throw new Error(`${problem}. The server refuses connections instead.`, { cause });
    } finally {
      releaseKeepAlive();
    }
  }

  /**
   * Resolves when no client is about to retransmit its SYN. Two sockets cannot listen on one port, so the port briefly
   * has no listener during the handover, and a SYN that arrives then would be refused.
   */
  async waitForSynGap(port: number): Promise<void> {
    const releaseKeepAlive = keepProcessAlive();
    const deadline = now() + MAX_SYN_GAP_WAIT_MS;
    while (now() < deadline && isSynRetransmissionDue(port)) await sleepRealTime(PORT_HANDOVER_MS / 4);
    releaseKeepAlive();
  }

  /** Resolves once the port is free. */
  async releasePort(): Promise<void> {
    for (const filler of this.#fillerSockets.splice(0)) filler.destroy();
    this.#worker?.ref();
    await this.#worker?.terminate();
  }

  async #fillBacklog({ address, port }: AddressInfo): Promise<void> {
    const options = { host: toReachableAddress(address), port, [BYPASS_CAPTURE]: true };
    for (let count = 0; count < MAX_FILLER_SOCKET_COUNT; count++) {
      const socket = new Socket().on('error', () => undefined).unref();
      this.#fillerSockets.push(socket);
      if (await isConnectHanging(socket.connect(options))) return void socket.destroy();
    }
    throw new Error(`the kernel accepted ${MAX_FILLER_SOCKET_COUNT} connections into a backlog of 1`);
  }
}

function isSynRetransmissionDue(port: number): boolean {
  const startTime = now();
  const connections = listConnectionsToPort(port);
  const horizonMs = now() - startTime + PORT_HANDOVER_MS;
  return connections.some(({ client }) => client.isConnecting && client.timerMs < horizonMs);
}

/** Resolves with false if `socket` connects, and with true if it hangs. Rejects on a connection error. */
async function isConnectHanging(socket: Socket): Promise<boolean> {
  const waitForThreshold = async (): Promise<boolean> => {
    await waitForIoPoll();
    await new Promise<void>((resolve) =>
      socket.once('connect', scheduleAt(now() + CONNECT_HANG_THRESHOLD_MS, resolve)),
    );
    // Poll again so that a pending 'connect' event wins the race: after this process stalls, timers run before I/O
    // events.
    await waitForIoPoll();
    return true;
  };
  return Promise.race([once(socket, 'connect').then(() => false), waitForThreshold()]);
}
