// Asks everything that knows of real work whether there is any.
import { type ThreadPoolMonitor, createThreadPoolMonitor } from '../idle-detection/thread-pool-monitor.ts';
import { type OpenServer, getOpenServers } from '../idle-detection/open-servers.ts';
import { type EngineActivity, NO_ACTIVITY } from '../model/activity.ts';
import { scheduleAt, now } from '../platform/clock.ts';
import { describePendingOperation } from '../platform/pending-operations.ts';
import { loadModule } from '../platform/load.ts';
import type { Blocker } from './virtual-clock.ts';
import type { AsyncResourceTracker } from './async-resource-tracker.ts';

/** A forked server that takes longer to say what it is doing is busy. */
const ACTIVITY_QUERY_TIMEOUT_MS = 250;

/** Kept from call to call. A pool that has slept since an earlier one needs no second look. */
let cachedThreadPoolMonitor: Promise<ThreadPoolMonitor | undefined> | undefined;

/** What one look has found. */
export interface Blockers {
  /** The work of the calls. While it goes on, they are getting somewhere. */
  readonly ownedBlockers: readonly Blocker[];
  /** Short work that may be anyone's, and so keeps every clock. */
  readonly pendingOperation: string | undefined;
}

/** Looks at the same calls again and again. */
export class BlockerDetector {
  readonly #tracker: AsyncResourceTracker;

  constructor(tracker: AsyncResourceTracker) {
    this.#tracker = tracker;
  }

  async detectBlockers(): Promise<Blockers> {
    const { sockets, jobs } = this.#tracker;
    // In a worker, the pool also serves other workers' tests, and may never rest.
    const threadPoolMonitor = loadModule('node:worker_threads').isMainThread
      ? await (cachedThreadPoolMonitor ??= createThreadPoolMonitor())
      : undefined;
    const servers = getOpenServers();
    const forkedServers = servers.filter((server) => server.isForked && sockets.isConnectedTo(server));
    const forkedActivities =
      forkedServers.length > 0 ? await Promise.all(forkedServers.map(queryServerActivity)) : [];
    const ownedBlockers = [...jobs.getBlockers(), ...sockets.getBlockers(servers, forkedActivities)];
    // Native add-ons, and jobs that began before the call, show only here.
    const isPoolBusy = threadPoolMonitor?.isThreadPoolIdle() === false;
    const pendingOperation =
      describePendingOperation(true) ??
      forkedActivities.find((activity) => activity.pendingOperation)?.pendingOperation ??
      (servers.some(({ settleCallCount }) => settleCallCount > 0)
        ? 'settle() was still waiting'
        : undefined) ??
      (isPoolBusy ? "Node's thread pool was still busy" : undefined);
    return { ownedBlockers, pendingOperation };
  }
}

/** Does not wait long, and never rejects. */
export function queryServerActivity({ engine }: OpenServer): Promise<EngineActivity> {
  return new Promise((resolve) => {
    const cancelTimeout = scheduleAt(now() + ACTIVITY_QUERY_TIMEOUT_MS, () =>
      resolve({ ...NO_ACTIVITY, pendingOperation: 'a forked server was busy' }),
    );
    // A worker that has died does nothing more.
    void engine
      .getActivity()
      .then(resolve, () => resolve(NO_ACTIVITY))
      .finally(cancelTimeout);
  });
}
