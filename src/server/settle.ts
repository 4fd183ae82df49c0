// Implements `settle()`, which waits until no I/O is pending between the server and the clients in this process.
//
// Data in flight is in the server, in a background thread (DNS lookup, zlib), between the two sockets of a connection,
// or in a client. A client processes its data within a few event-loop iterations, so each poll waits for those
// iterations, and then checks the other three locations. If two polls find no activity, any remaining work depends on
// something else: a timer, the test, or a paused reader.
import { ClientMonitor } from '../idle-detection/client-monitor.ts';
import { hasPendingDnsQuery } from '../idle-detection/dns-queries.ts';
import { type ThreadPoolMonitor, createThreadPoolMonitor } from '../idle-detection/thread-pool-monitor.ts';
import { getPendingConnects, type IoSnapshot } from '../idle-detection/connection-monitor.ts';
import type { OpenServer } from '../idle-detection/open-servers.ts';
import { KernelQueueMonitor } from '../idle-detection/kernel-queue-monitor.ts';
import { hasQueuedUndiciRequest } from '../idle-detection/undici-queue.ts';
import type { SocketState } from '../model/activity.ts';
import { checkTimeout, formatDuration } from '../model/duration.ts';
import { checkKeys } from '../model/validation.ts';
import { setErrorMessage } from '../platform/caller.ts';
import { now, sleepRealTime } from '../platform/clock.ts';
import { describePendingOperation } from '../platform/pending-operations.ts';
import { loadModule } from '../platform/load.ts';
import { getNativeProcess } from '../platform/native.ts';
import { waitForIterationEnd, IDLE_ITERATION_COUNT } from '../platform/event-loop.ts';
import { BoundedWait } from './bounded-wait.ts';

/** The sleep between polls, which lets other threads and the kernel make progress. */
const POLL_INTERVAL_MS = 1;

/** The sleep between polls when there may be activity that cannot be observed. */
const LONG_POLL_INTERVAL_MS = 25;

/**
 * How long to wait for shared threads to become idle: V8's compiler threads and, in a worker, also libuv's thread pool.
 * The wait must cover compiling a module, which can take 250 ms under CPU load. It must also be finite, because other
 * workers may keep these threads busy indefinitely.
 */
const THREAD_IDLE_TIMEOUT_MS = { mainThread: 1000, worker: 250 };

/** For this duration, V8's threads are polled in every event-loop iteration, without sleeping. */
const MAX_V8_BUSY_POLL_MS = 3;

const THREADS_BUSY_REASON =
  "Node's helper threads, which run zlib, crypto and the garbage collector, were still busy";

const QUEUED_REQUEST_REASON =
  'fetch or undici had a request that was waiting for setImmediate. If the timers are fake, leave setImmediate real';

/** Validates the options of `settle()`, and returns `timeout` in milliseconds. */
export function checkSettleOptions(options: unknown): number {
  const { timeout = '3s' } = checkKeys('the options of settle()', options, ['timeout']);
  return checkTimeout('timeout', timeout);
}

/** The state of one call of `settle()`. */
export class SettleWait {
  readonly #server: OpenServer;
  readonly #clientMonitor: ClientMonitor;
  readonly #boundedWait = new BoundedWait();
  readonly #kernelQueues = new KernelQueueMonitor();
  #blockReason = 'the timeout expired before the idle check completed';
  /** The time of the last activity outside the background threads. */
  #idleStartTime = now();

  constructor(server: OpenServer) {
    this.#server = server;
    this.#clientMonitor = new ClientMonitor(server);
  }

  /** Rejects after `timeoutMs`, with a message that names the remaining activity. */
  async waitUntilSettled(timeoutMs: number): Promise<void> {
    // Create the error here, so that its stack trace includes the test's call.
    const error = new Error();
    if (!(await this.#boundedWait.runWithTimeout(this.#server, timeoutMs, () => this.#pollUntilIdle())))
      return;
    throw setErrorMessage(
      error,
      `Waited ${formatDuration(timeoutMs)} for the server to settle, but ${this.#blockReason}.`,
    );
  }

  async #pollUntilIdle(): Promise<void> {
    this.#clientMonitor.discoverSockets();
    const threadMonitor = await createThreadPoolMonitor();
    // The first poll of each monitor only records the baseline for the next poll.
    this.#clientMonitor.pollSockets((await this.#server.engine.getActivity()).sockets);
    threadMonitor?.isThreadPoolIdle();
    while (!this.#boundedWait.isFinished && !(await this.#confirmIdle(threadMonitor)))
      await sleepRealTime(POLL_INTERVAL_MS);
  }

  /** Resolves with whether two consecutive polls find no activity. */
  async #confirmIdle(threadMonitor: ThreadPoolMonitor | undefined): Promise<boolean> {
    const firstSnapshot = await this.#pollIdleSnapshot(hasPendingDnsQuery);
    if (!firstSnapshot) return false;
    await waitForDeferredWork(firstSnapshot.isStalled || !threadMonitor);
    await this.#waitForV8Threads(threadMonitor);
    do if (!(await this.#pollIdleSnapshot())) return false;
    while (await this.#waitForV8Threads(threadMonitor));
    if (!threadMonitor || threadMonitor.isThreadPoolIdle()) return true;
    this.#blockReason = THREADS_BUSY_REASON;
    return !this.#canWaitForThreads && !loadModule('node:worker_threads').isMainThread;
  }

  get #canWaitForThreads(): boolean {
    const { isMainThread } = loadModule('node:worker_threads');
    return (
      now() - this.#idleStartTime <
      (isMainThread ? THREAD_IDLE_TIMEOUT_MS.mainThread : THREAD_IDLE_TIMEOUT_MS.worker)
    );
  }

  /**
   * Waits for V8's threads to become idle, and resolves with whether it had to wait. It busy-polls at first, because
   * the usual cause is a garbage collection, which is shorter than any timer.
   */
  async #waitForV8Threads(threadMonitor: ThreadPoolMonitor | undefined): Promise<boolean> {
    const startTime = now();
    let hasWaited = false;
    for (; this.#canWaitForThreads && threadMonitor?.isV8Running(); hasWaited = true) {
      this.#blockReason = THREADS_BUSY_REASON;
      await (now() - startTime < MAX_V8_BUSY_POLL_MS
        ? waitForIterationEnd()
        : sleepRealTime(POLL_INTERVAL_MS));
    }
    return hasWaited;
  }

  /**
   * Waits for several event-loop iterations. Resolves with an I/O snapshot if there has been no activity since the last
   * poll, and otherwise with undefined.
   */
  async #pollIdleSnapshot(isDnsQueryPending?: () => boolean): Promise<IoSnapshot | undefined> {
    const { engine } = this.#server;
    let sockets: readonly SocketState[] = [];
    let pendingOperation: string | undefined;
    for (
      let iteration = 0;
      iteration < IDLE_ITERATION_COUNT && !pendingOperation && !this.#boundedWait.isFinished;
      iteration++
    ) {
      ({ sockets, pendingOperation } = await engine.getActivity());
      pendingOperation ??= describePendingOperation();
    }
    const snapshot = this.#clientMonitor.pollSockets(sockets);
    const blockReason =
      snapshot.pendingIo[0]?.description ??
      getPendingConnects([this.#server]).find(({ server }) => server)?.description ??
      pendingOperation ??
      (hasQueuedUndiciRequest(this.#server) ? QUEUED_REQUEST_REASON : undefined) ??
      (this.#kernelQueues.hasBytesInTransit(engine.port, [...snapshot.socketsWithExternalPeer])
        ? 'bytes were still in transit'
        : undefined) ??
      (isDnsQueryPending?.() ? 'a DNS query was still pending (dns.resolve)' : undefined);
    if (!blockReason) return snapshot;
    this.#blockReason = blockReason;
    this.#idleStartTime = now();
    return undefined;
  }
}

/** Sleeps so that a client can run work that it deferred with `setImmediate` or a zero-delay timer. */
async function waitForDeferredWork(mayHaveHiddenWork: boolean): Promise<void> {
  const hasPendingTimer = (): boolean =>
    getNativeProcess()
      .getActiveResourcesInfo()
      .some((name) => name === 'Timeout' || name === 'Immediate');
  if (mayHaveHiddenWork) await sleepRealTime(LONG_POLL_INTERVAL_MS);
  else if (hasPendingTimer()) await sleepRealTime(POLL_INTERVAL_MS);
}
