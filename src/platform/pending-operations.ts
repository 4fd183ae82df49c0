// A registry of this thread's short asynchronous operations. They complete without the test's help, so `settle()` and
// `fastForward` wait for them.
import { scheduleAt, now } from './clock.ts';
import { getNativeProcess, getProcessSingleton } from './native.ts';
import { REAL_CLOCK } from './server-clock.ts';

/** Matches the names that `getActiveResourcesInfo` uses for thread-pool requests. */
const THREAD_POOL_REQUEST = /^(?:FSReq|CloseReq|FileHandleCloseReq|GetAddrInfoReq|GetNameInfoReq)/;

const DEFAULT_DESCRIPTION = 'the server was still preparing a reply';

interface PendingOperation {
  readonly description: string;
  /** Whether `fastForward` can skip the operation's delay, so that only `settle()` waits for it. */
  readonly usesVirtualTime?: boolean;
}

const pendingOperations = getProcessSingleton('pending-operations', new Set<PendingOperation>());

/**
 * Registers a pending operation that `getActiveResourcesInfo` does not list. Returns an idempotent function that
 * unregisters it.
 */
export function trackOperation(description = DEFAULT_DESCRIPTION): () => void {
  return registerOperation({ description });
}

function registerOperation(operation: PendingOperation): () => void {
  pendingOperations.add(operation);
  return () => void pendingOperations.delete(operation);
}

/**
 * Calls `callback` after a short delay that the test did not configure, and tracks the delay as a pending operation.
 * The delay is in real time unless `usesVirtualTime` is set. Returns a cancel function.
 */
export function scheduleInternalDelay(
  delayMs: number,
  callback: () => void,
  usesVirtualTime = false,
): () => void {
  const endOperation = registerOperation({ description: DEFAULT_DESCRIPTION, usesVirtualTime });
  const onTimeout = (): void => {
    endOperation();
    callback();
  };
  const cancelTimer = usesVirtualTime
    ? REAL_CLOCK.scheduleAfter(delayMs, onTimeout)
    : scheduleAt(now() + delayMs, onTimeout);
  return () => {
    endOperation();
    cancelTimer();
  };
}

/**
 * Returns the description of one pending operation on this thread, or `undefined` if there is none. If
 * `isFastForwarding` is true, operations with `usesVirtualTime` are ignored.
 */
export function describePendingOperation(isFastForwarding = false): string | undefined {
  for (const { description, usesVirtualTime } of pendingOperations)
    if (!(usesVirtualTime && isFastForwarding)) return description;
  const request = getNativeProcess()
    .getActiveResourcesInfo()
    .find((name) => THREAD_POOL_REQUEST.test(name));
  return request && `a DNS lookup or a file operation was still in progress (${request})`;
}

/** Whether a `setImmediate` callback is pending. Node also lists a pending HTTP/2 write as an `Immediate`. */
export function isImmediatePending(): boolean {
  return getNativeProcess().getActiveResourcesInfo().includes('Immediate');
}
