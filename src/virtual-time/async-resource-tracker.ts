// Sees all that the calls of `fastForward` do, from the start of the first to the end of the last.
import { createHook } from 'node:async_hooks';
import type { Socket } from 'node:net';
import { getOpenServers } from '../idle-detection/open-servers.ts';
import { now } from '../platform/clock.ts';
import { getNativeProcess } from '../platform/native.ts';
import { serverWaits, type VirtualTimeProvider, virtualTimeProviders } from '../platform/virtual-time.ts';
import { VirtualClock, type ResourceOwner } from './virtual-clock.ts';
import { patchTimeSources } from './clock-patches.ts';
import { JobTracker } from './job-tracker.ts';
import { SocketTracker } from './socket-tracker.ts';
import { checkTimerInternals, isIntervalTimer, getTimerDelay, type NodeTimer } from './node-timers.ts';
import { SCHEDULER_OWNER, OwnerRegistry, getExecutionResource } from './owner-registry.ts';
import { PatchSet } from './patches.ts';
import { TimerTracker } from './timer-tracker.ts';

/** A runner's timeout is longer than this. The timers with which it sends its reports are not. */
const MIN_TEST_TIMEOUT_MS = 100;

/** The hook and the patches, and what they have found. */
export class AsyncResourceTracker implements VirtualTimeProvider {
  readonly owners = new OwnerRegistry();
  readonly timers = new TimerTracker();
  readonly sockets: SocketTracker;
  readonly jobs: JobTracker;
  /** How many times the code of a call has run. */
  callbackCount = 0;
  readonly #patches = new PatchSet();
  readonly #timerPrototype = checkTimerInternals();
  readonly #onActivity: () => void;
  #isInRealTime = false;

  /** `onActivity` is called whenever the code of a call runs. */
  constructor(onActivity: () => void) {
    const { owners } = this;
    const patches = this.#patches;
    this.#onActivity = onActivity;
    for (const ticker of this.timers.trackRunningTickers()) owners.setOwner(ticker, owners.sharedOwner);
    this.sockets = new SocketTracker(owners, patches, (trackedSocket) => this.#recordActivity(trackedSocket));
    this.jobs = new JobTracker(owners, patches, () => this.#isInRealTime);
    patchTimeSources(patches, () => owners.currentOwner?.clock?.offsetMs ?? 0);
    // Node tells a hook nothing when a pending timer starts anew, as a socket's does with each byte.
    patches.observeCalls<NodeTimer>(this.#timerPrototype, 'refresh', (timer) =>
      this.#onTimerRefreshed(timer),
    );
    const hook = createHook({
      init: (_id, type, _trigger, resource: object) => this.#onResourceCreated(type, resource),
      before: () => this.#onBeforeCallback(getExecutionResource()),
    }).enable();
    this.#monitorUncaughtErrors();
    virtualTimeProviders.push(this);
    patches.addCleanup(() => hook.disable());
    patches.addCleanup(() => virtualTimeProviders.splice(virtualTimeProviders.indexOf(this), 1));
  }

  getClockOffset(): VirtualClock | undefined {
    return this.owners.currentOwner?.clock ?? this.owners.sharedOwner.clock;
  }

  runInRealTime<Result>(work: () => Result): Result {
    const wasInRealTime = this.#isInRealTime;
    this.#isInRealTime = true;
    try {
      return work();
    } finally {
      this.#isInRealTime = wasInRealTime;
    }
  }

  runAsServer<Result>(work: () => Result): Result {
    return this.owners.currentOwner?.clock ? work() : this.owners.runAsOwner(this.owners.sharedOwner, work);
  }

  getUnreadByteCount(socket: Socket): number | undefined {
    return this.sockets.getUnreadByteCount(socket);
  }

  /** A clock has got its first call. What the servers are already waiting for skips with it. */
  addClock(clock: VirtualClock): void {
    this.owners.clocks.push(clock);
    this.owners.runAsOwner(SCHEDULER_OWNER, () => {
      this.sockets.trackOpenSockets(getOpenServers(), clock);
      for (const wait of [...serverWaits])
        if (!this.owners.clocks.some((activeClock) => activeClock === wait.clockOffset)) wait.restartTimer();
    });
    this.syncForkedServerClocks();
  }

  /** A clock has lost its last call. After the last clock, nothing is watched or patched. */
  removeClock(clock: VirtualClock): void {
    const { clocks, sharedOwner } = this.owners;
    clocks.splice(clocks.indexOf(clock), 1);
    if (sharedOwner.clock && clock.status !== 'abandoned') clock.transferResourcesTo(sharedOwner.clock);
    this.timers.releaseTimers(clocks.length === 0);
    this.syncForkedServerClocks();
    if (clocks.length === 0) this.#patches.undoAll();
  }

  syncForkedServerClocks(): void {
    const { clocks, sharedOwner } = this.owners;
    for (const { engine, creationClock } of getOpenServers())
      engine.setClockOffset((clocks.find((clock) => clock === creationClock) ?? sharedOwner.clock)?.offsetMs);
  }

  /** node:test ends a test at once for these. */
  #monitorUncaughtErrors(): void {
    const realProcess: NodeJS.EventEmitter = getNativeProcess();
    const markPossiblyAbandoned = (): void => this.owners.markPossiblyAbandoned();
    // The first listener for a rejection would keep Node from ending the process.
    const hasRejectionListener = realProcess.listenerCount('unhandledRejection') > 0;
    for (const event of [
      'uncaughtExceptionMonitor',
      ...(hasRejectionListener ? ['unhandledRejection'] : []),
    ]) {
      realProcess.on(event, markPossiblyAbandoned);
      this.#patches.addCleanup(() => realProcess.off(event, markPossiblyAbandoned));
    }
  }

  #onResourceCreated(type: string, resource: object): void {
    // What a forked server says is no work of a call's: it is asked at each look.
    const owner = this.#isInRealTime && type === 'MESSAGEPORT' ? SCHEDULER_OWNER : this.owners.currentOwner;
    if (owner) this.owners.setOwner(resource, owner);
    if (type === 'PROMISE') return;
    if (type === 'Timeout') return this.#onTimerStarted(resource as NodeTimer, owner);
    // It may have been made by a tick of undici's, which is no move itself.
    if (owner && owner !== SCHEDULER_OWNER) this.#recordActivity(owner);
    this.sockets.onResourceCreated(type, resource);
    this.jobs.onResourceCreated(type, resource);
  }

  #onTimerRefreshed(timer: NodeTimer): void {
    const [currentOwner, previousOwner] = [this.owners.currentOwner, this.owners.getOwner(timer)];
    const shouldKeepOwner = !currentOwner?.clock && previousOwner?.clock?.status !== 'abandoned';
    this.#onTimerStarted(timer, shouldKeepOwner ? previousOwner : currentOwner);
  }

  #onTimerStarted(timer: NodeTimer, owner: ResourceOwner | undefined): void {
    this.timers.onTimerStarted(timer, this.#isInRealTime ? undefined : owner?.clock);
    this.owners.setOwner(timer, this.timers.isTrackedTicker(timer) ? this.owners.sharedOwner : owner);
  }

  #onBeforeCallback(resource: object): void {
    const owner = this.owners.getOwner(resource);
    this.jobs.onBeforeCallback(resource);
    if (Object.getPrototypeOf(resource) === this.#timerPrototype) {
      const timer = resource as NodeTimer;
      this.timers.onTimerFired(timer);
      // A tick that leads to nothing is no reason to wait. There are 600 of them in fetch's own timeout.
      if (this.timers.isTrackedTicker(timer)) return;
      if (!owner && !isIntervalTimer(timer) && getTimerDelay(timer) > MIN_TEST_TIMEOUT_MS)
        this.owners.markPossiblyAbandoned();
    }
    if (owner && owner !== SCHEDULER_OWNER) this.#recordActivity(owner);
  }

  #recordActivity(owner: ResourceOwner): void {
    const { clock } = owner;
    if (owner instanceof VirtualClock) {
      if (!clock) return;
      clock.idleSince = now();
    }
    if (clock) clock.idleIterationCount = 0;
    else for (const activeClock of this.owners.clocks) activeClock.idleIterationCount = 0;
    this.callbackCount++;
    this.#onActivity();
  }
}
