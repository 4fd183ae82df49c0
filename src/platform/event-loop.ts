// Waits for event-loop iterations by closing a `MessagePort`: Node emits its `'close'` in the last phase of an
// iteration, after the I/O poll. The alternatives are unreliable, because `setImmediate` can be faked, and a
// thread-pool job queues behind the test's own jobs.
import { keepProcessAlive, sleepRealTime } from './clock.ts';
import { trackOperation } from './pending-operations.ts';
import { getNativeProcess, describeNonNodeRuntime } from './native.ts';

/**
 * The number of event-loop iterations without activity after which all clients are assumed to be idle. The HTTP clients
 * ky and got need up to three.
 */
export const IDLE_ITERATION_COUNT = 8;

/**
 * The number of I/O polls to wait for a client's abort to be recorded. At least two are needed: the abort reaches the
 * server in one poll, and the server then waits one more for a handler that is about to answer.
 */
export const ABORT_POLL_COUNT = 3;

/** The `resolve` functions of the `waitForIoPoll` calls made since the last iteration ended. */
let newWaiters: (() => void)[] = [];
let isResolvingWaiters = false;

/**
 * Resolves at the end of the current event-loop iteration. Unlike `waitForIoPoll`, it registers no pending operation.
 */
export function waitForIterationEnd(): Promise<void> {
  // Use a timer on other runtimes: only Node is known to poll for I/O before a port closes, and Deno does not.
  if (describeNonNodeRuntime()) return waitForTimer();
  const { port1 } = new (getNativeProcess().getBuiltinModule('node:worker_threads').MessageChannel)();
  return new Promise((resolve) => port1.once('close', () => resolve()).close());
}

/** Resolves once the event loop has polled for I/O after the call. Concurrent calls resolve in call order. */
export function waitForIoPoll(): Promise<void> {
  if (!isResolvingWaiters) void resolvePollWaiters();
  return new Promise((resolve) => newWaiters.push(resolve));
}

function waitForTimer(): Promise<void> {
  return sleepRealTime(1).then(keepProcessAlive());
}

async function resolvePollWaiters(): Promise<void> {
  const endOperation = trackOperation('bytes were still being handled');
  isResolvingWaiters = true;
  let dueWaiters: (() => void)[] = [];
  do {
    // Only Linux delivers loopback data within the sending system call. Other operating systems need a short real
    // delay.
    await (process.platform === 'linux' ? waitForIterationEnd() : waitForTimer());
    for (const resolve of dueWaiters) resolve();
    // Let the resolved callers run, so that an immediate new call joins `newWaiters` before the next poll.
    await Promise.resolve();
    // The last I/O poll may have preceded the calls in `newWaiters`, so they wait for one more iteration.
    [dueWaiters, newWaiters] = [newWaiters, []];
  } while (dueWaiters.length > 0);
  isResolvingWaiters = false;
  endOperation();
}
