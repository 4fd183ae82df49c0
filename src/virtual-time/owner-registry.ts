// Which call of `fastForward` the running code belongs to.
//
// As with an AsyncLocalStorage, each promise, timer and handle gets the owner of the code that made it. That keeps the
// runner's timers real. But a socket outlives the code that made it, and a server's socket is made by none. So a socket
// is an owner itself, which answers with the call that last used it.
import { executionAsyncResource } from 'node:async_hooks';
import { isNetworkResource } from '../idle-detection/handles.ts';
import type { VirtualClock, ResourceOwner } from './virtual-clock.ts';

/** Owns the code that does the skipping, which must not count as work. */
export const SCHEDULER_OWNER: ResourceOwner = { clock: undefined };

/** That of the running callback. Node has none for some of its own, and an error in a hook would end the process. */
export function getExecutionResource(): object {
  return executionAsyncResource() ?? SCHEDULER_OWNER;
}

/** The owners of all that was made since the first call began. */
export class OwnerRegistry {
  /** Those of the calls that are under way, oldest first. */
  readonly clocks: VirtualClock[] = [];
  /** Owns what all tests share, such as a server. It goes by the newest clock that is not abandoned. */
  readonly sharedOwner: ResourceOwner = new SharedOwner(this.clocks);
  readonly #ownersByResource = new WeakMap<object, ResourceOwner>();
  #ownerOverride: ResourceOwner | undefined;

  /** That of the running code. Undefined outside every call. */
  get currentOwner(): ResourceOwner | undefined {
    return this.#ownerOverride ?? this.getOwner(getExecutionResource());
  }

  getOwner(resource: object): ResourceOwner | undefined {
    return (
      this.#ownersByResource.get(resource) ?? (isNetworkResource(resource) ? this.sharedOwner : undefined)
    );
  }

  setOwner(resource: object, owner: ResourceOwner | undefined): void {
    if (owner) this.#ownersByResource.set(resource, owner);
    else this.#ownersByResource.delete(resource);
  }

  /** Runs `work` as code of that owner. */
  runAsOwner<Result>(owner: ResourceOwner, work: () => Result): Result {
    const previousOverride = this.#ownerOverride;
    this.#ownerOverride = owner;
    try {
      return work();
    } finally {
      this.#ownerOverride = previousOverride;
    }
  }

  /** Something has happened for which a runner may have given up on a test. */
  markPossiblyAbandoned(): void {
    for (const clock of this.clocks) if (clock.status === 'active') clock.status = 'possibly-abandoned';
  }

  /** The running code starts something that a test would. Gives its clock, unless it is outside every call. */
  claimCurrentClock(): VirtualClock | undefined {
    const currentClock = this.currentOwner?.clock;
    if (!currentClock)
      for (const clock of this.clocks) if (clock.status === 'possibly-abandoned') clock.status = 'abandoned';
    return currentClock;
  }
}

class SharedOwner implements ResourceOwner {
  readonly #clocks: readonly VirtualClock[];

  constructor(clocks: readonly VirtualClock[]) {
    this.#clocks = clocks;
  }

  get clock(): VirtualClock | undefined {
    return this.#clocks.findLast(({ status }) => status !== 'abandoned');
  }
}
