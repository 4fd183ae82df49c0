// Real time, unaffected by `fastForward` and by fake timers installed before or after this module loaded.
// No other code in the package may use `setTimeout`, `setImmediate`, `nextTick` or `Date.now`, except `TestClock`.
import { Socket } from 'node:net';
import { performance } from 'node:perf_hooks';
import { runInNewContext } from 'node:vm';
import { getNativeProcess, isRuntime } from './native.ts';
import { runInRealTime } from './virtual-time.ts';

/** The longest delay that `setTimeout` supports. Node fires a timer with a longer delay immediately. */
const MAX_TIMER_DELAY_MS = 2 ** 31 - 1;

/** Returns monotonic milliseconds since the epoch, with a fraction if the runtime provides one. */
export const now: () => number = isRuntime('bun') ? createVmContextClock() : createPerformanceClock();

function createPerformanceClock(): () => number {
  const origin = performance.timeOrigin;
  const getElapsedMs = performance.now.bind(performance);
  return () => origin + getElapsedMs();
}

/**
 * Returns a monotonic clock that reads the `Date` of a new `vm` context. Bun's native fake timers freeze `performance`,
 * `hrtime` and `uptime`, but not that `Date`.
 */
function createVmContextClock(): () => number {
  const readTime = runInNewContext('() => Date.now()') as () => number;
  let latest = 0;
  return () => (latest = Math.max(latest, readTime()));
}

/**
 * Calls `callback` when `now()` reaches `time`, never earlier. Does not keep the process alive. Returns a cancel
 * function.
 */
export function scheduleAt(time: number, callback: () => void): () => void {
  return startTimer(() => time - now(), runInRealTime, callback);
}

/** Resolves after `delayMs` of real time. Does not keep the process alive. */
export function sleepRealTime(delayMs: number): Promise<void> {
  return new Promise((resolve) => scheduleAt(now() + delayMs, resolve));
}

/**
 * Calls `callback` once `getRemainingMs` returns 0 or less. The timer is always armed inside `runInScope`, which
 * selects real or virtual time. Returns a cancel function.
 */
export function startTimer(
  getRemainingMs: () => number,
  runInScope: (armTimer: () => void) => void,
  callback: () => void,
): () => void {
  if (getRemainingMs() === Infinity) return () => undefined;
  // Use an unconnected socket's idle timer, which is the only timer in Node that no fake-timer library replaces.
  const timer = new Socket();
  const armTimer = (): void => void timer.setTimeout(clampTimerDelay(getRemainingMs()));
  timer.on('timeout', () => (getRemainingMs() > 0 ? runInScope(armTimer) : callback()));
  runInScope(armTimer);
  return () => void timer.setTimeout(0);
}

/** Rounds `delayMs` up, and clamps it to the range that Node's timers accept. */
export function clampTimerDelay(delayMs: number): number {
  return Math.min(Math.max(Math.ceil(delayMs), 1), MAX_TIMER_DELAY_MS);
}

/** Keeps the process alive until the returned function is called. */
export function keepProcessAlive(): () => void {
  const { port1 } = new (getNativeProcess().getBuiltinModule('node:worker_threads').MessageChannel)();
  // In Deno, a port keeps the process alive only while it has a listener.
  port1.on('message', () => undefined).ref();
  return () => port1.close();
}

/** Formats `time` as an HTTP date: `Mon, 21 Dec 2026 12:09:16 GMT`. */
export function formatHttpDate(time: number): string {
  return new Date(time).toUTCString();
}
