// Whether Node's helper threads are running: libuv's, which run zlib, crypto and native add-ons, and V8's, which
// compile WebAssembly. Node does not report a job that began before it was observed, so this reads Linux's /proc.
// The threads' names are not documented. test/server/settle.test.ts fails if they change.
import { loadModule } from '../platform/load.ts';
import { describeNonNodeRuntime } from '../platform/native.ts';

/** What looks at the threads. */
export interface ThreadPoolMonitor {
  /**
   * Whether the pool has slept since this was last called. A job that ended before that call has had its callback in the
   * next turn of the event loop, and that would have started any next job.
   */
  isThreadPoolIdle(): boolean;
  isV8Running(): boolean;
}

const TASK_DIRECTORY = '/proc/self/task';
const POOL_THREAD_NAME = 'libuv-worker';
const V8_THREAD_NAME = 'node-V8Worker';

/** The helper threads last as long as the process, so they are listed once. */
let threadIdsByName: ReadonlyMap<string, readonly string[]> | undefined;

/** For a thread's status. `readFileSync` takes twice as long. */
const statusBuffer = Buffer.allocUnsafeSlow(16 * 1024);

/** Finds the threads. Undefined where the system cannot say. */
export async function createThreadPoolMonitor(): Promise<ThreadPoolMonitor | undefined> {
  threadIdsByName ??= await listThreads();
  const poolIds = threadIdsByName?.get(POOL_THREAD_NAME);
  const v8Ids = threadIdsByName?.get(V8_THREAD_NAME) ?? [];
  if (!poolIds) return undefined;
  return {
    isThreadPoolIdle: createIdleCheck(poolIds),
    isV8Running: () => v8Ids.some((id) => /\) [RD] /.test(readThreadFile(id, 'stat'))),
  };
}

async function listThreads(): Promise<typeof threadIdsByName> {
  if (process.platform !== 'linux' || describeNonNodeRuntime()) return undefined;
  try {
    // libuv starts its pool for the first asynchronous job, which may be this one.
    const ids = await loadModule('node:fs').promises.readdir(TASK_DIRECTORY);
    return Map.groupBy(ids, (id) => readThreadFile(id, 'comm').trimEnd());
  } catch {
    // /proc is not mounted, or --permission denies it.
    return undefined;
  }
}

function createIdleCheck(threadIds: readonly string[]): () => boolean {
  let lastSwitchCounts: string | undefined;
  return () => {
    const statuses = threadIds.map((id) => readThreadFile(id, 'status'));
    const isRunning = statuses.some((status) => /^State:\s*[RD]/m.test(status));
    const switchCounts = statuses
      .map((status) => /^voluntary_ctxt_switches:\s*(\d+)/m.exec(status)?.[1])
      .join();
    const isIdle = !isRunning && switchCounts === lastSwitchCounts;
    lastSwitchCounts = isRunning ? undefined : switchCounts;
    return isIdle;
  };
}

function readThreadFile(id: string, name: 'comm' | 'stat' | 'status'): string {
  const fs = loadModule('node:fs');
  let descriptor: number | undefined;
  try {
    descriptor = fs.openSync(`${TASK_DIRECTORY}/${id}/${name}`, 'r');
    return statusBuffer.toString('latin1', 0, fs.readSync(descriptor, statusBuffer));
  } catch {
    // The thread has ended.
    return '';
  } finally {
    if (descriptor !== undefined) fs.closeSync(descriptor);
  }
}
