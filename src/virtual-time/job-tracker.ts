// Work that goes on away from this thread: zlib, crypto, Blobs, DNS queries, compiling, child processes and workers.
// Look-ups and most file operations are not here, because Node lists them: see platform/pending-operations.ts.
// Node does not promise how these show in `async_hooks`. test/virtual-time/blocker-detector.test.ts fails if that changes.
import type { ChildProcess } from 'node:child_process';
import { types } from 'node:util';
import type { Worker } from 'node:worker_threads';
import { hasDoneCallback } from '../idle-detection/handles.ts';
import { now } from '../platform/clock.ts';
import { loadModule } from '../platform/load.ts';
import type { Blocker, ResourceOwner } from './virtual-clock.ts';
import type { OwnerRegistry } from './owner-registry.ts';
import { type PatchSet, getRealms } from './patches.ts';

const WASM_COMPILE_METHODS = ['compile', 'compileStreaming', 'instantiate', 'instantiateStreaming'];

/** How long a child's output may take after its exit. A grandchild can keep the pipes open for good. */
const CHILD_OUTPUT_TIMEOUT_MS = 250;

interface BackgroundJob {
  readonly owner: ResourceOwner;
  /** Undefined once it is over. */
  readonly describePendingWork: () => string | undefined;
}

/** The jobs that have begun since the first call did. */
export class JobTracker {
  readonly #owners: OwnerRegistry;
  readonly #patches: PatchSet;
  readonly #jobs = new Map<object, BackgroundJob>();
  readonly #patchedPrototypes = new Set<object>();

  /** `isInternalWorker` says whether the running code is starting a thread of a server's own. */
  constructor(owners: OwnerRegistry, patches: PatchSet, isInternalWorker: () => boolean) {
    this.#owners = owners;
    this.#patches = patches;
    patches.subscribeToChannel('child_process', ({ process: child }: { process: ChildProcess }) =>
      this.#addProcessOrWorker(child, createChildProcessDescriber(child)),
    );
    patches.subscribeToChannel('worker_threads', ({ worker }: { worker: Worker }) => {
      if (!isInternalWorker())
        this.#addProcessOrWorker(worker, () =>
          worker.threadId === -1 ? undefined : 'a worker thread was still running',
        );
    });
    // These tell of their ends by a promise alone.
    for (const realm of getRealms()) {
      const compiler: unknown = Reflect.get(realm, 'WebAssembly');
      if (compiler)
        this.#trackPromiseMethods(compiler, WASM_COMPILE_METHODS, 'WebAssembly was still being compiled');
    }
    const subtle = Object.getPrototypeOf(loadModule('node:crypto').subtle) as object;
    const methods = Object.getOwnPropertyNames(subtle).filter((name) => name !== 'constructor');
    this.#trackPromiseMethods(subtle, methods, 'a crypto operation was still running');
  }

  /** Node has made a resource of this type. */
  onResourceCreated(type: string, resource: object): void {
    if (type === 'ZLIB') this.#trackHandleMethod(resource, 'write', 'a zlib operation was still running');
    else if (type === 'BLOBREADER') this.#trackHandleMethod(resource, 'pull', 'a Blob was still being read');
    else if (type === 'QUERYWRAP')
      this.#addJob(resource, () => 'a DNS query was still pending (dns.resolve)');
    // The blocking functions of crypto make such a request too, but give it no callback.
    else if (type.endsWith('REQUEST'))
      this.#addJob(resource, () =>
        hasDoneCallback(resource) ? 'a crypto operation was still running' : undefined,
      );
    // Node runs `readFile`, `writeFile` and `cp` as jobs like those of crypto, and does not list them.
    else if (type === 'FSREQCALLBACK')
      this.#addJob(resource, () =>
        hasDoneCallback(resource) ? 'a file operation was still pending' : undefined,
      );
  }

  /** The resource's callback is about to run. */
  onBeforeCallback(resource: object): void {
    if (this.#jobs.size > 0) this.#jobs.delete(resource);
  }

  getBlockers(): Blocker[] {
    const blockers: Blocker[] = [];
    for (const [key, { owner, describePendingWork }] of this.#jobs) {
      const description = describePendingWork();
      if (description && (owner.clock || owner === this.#owners.sharedOwner))
        blockers.push({ description, clock: owner.clock });
      else this.#jobs.delete(key);
    }
    return blockers;
  }

  /** A short job counts whoever has started it, since a request from outside may be waiting for it. */
  #addJob(key: object, describePendingWork: BackgroundJob['describePendingWork']): void {
    this.#jobs.set(key, {
      owner: this.#owners.currentOwner?.clock ?? this.#owners.sharedOwner,
      describePendingWork,
    });
  }

  #addProcessOrWorker(key: object, describePendingWork: BackgroundJob['describePendingWork']): void {
    const owner = this.#owners.claimCurrentClock();
    if (owner) this.#jobs.set(key, { owner, describePendingWork });
  }

  /** A handle like `sampleHandle` does many jobs. Each begins with a call of `method`, and ends with its callback. */
  #trackHandleMethod(sampleHandle: object, method: string, description: string): void {
    const prototype = Object.getPrototypeOf(sampleHandle) as object;
    if (this.#patchedPrototypes.has(prototype)) return;
    this.#patchedPrototypes.add(prototype);
    this.#patches.observeCalls<object>(prototype, method, (handle) => {
      this.#owners.setOwner(handle, this.#owners.currentOwner);
      this.#addJob(handle, () => description);
    });
  }

  #trackPromiseMethods(target: object, methodNames: readonly string[], description: string): void {
    const trackPromise = (promise: unknown): unknown => {
      // A test's mock may return anything.
      if (!types.isPromise(promise)) return promise;
      const key = {};
      this.#addJob(key, () => description);
      return promise.finally(() => this.#jobs.delete(key));
    };
    for (const name of methodNames)
      this.#patches.replaceMethod(
        target,
        name,
        (original) =>
          function (...args) {
            return trackPromise(original.apply(this, args));
          },
      );
  }
}

function createChildProcessDescriber(child: ChildProcess): BackgroundJob['describePendingWork'] {
  let exitedAt: number | undefined;
  return () => {
    if (child.pid === undefined) return undefined;
    if (child.exitCode !== null || child.signalCode !== null) exitedAt ??= now();
    const hasOutput = [child.stdout, child.stderr].some((stream) => stream?.readable && !stream.isPaused());
    const isFinished = exitedAt !== undefined && (!hasOutput || now() - exitedAt > CHILD_OUTPUT_TIMEOUT_MS);
    return isFinished ? undefined : `a child process was still running (${child.spawnfile})`;
  };
}
