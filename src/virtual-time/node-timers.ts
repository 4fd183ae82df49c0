// Moves Node's own timers. Fake timers cannot reach those behind `AbortSignal.timeout()` and `socket.setTimeout()`, and
// Node has no documented way to. So the private fields of a timer are used here, and nowhere else.
// `checkTimerInternals` tries them before the first use.
import { createHook } from 'node:async_hooks';
import type * as NodeTimers from 'node:timers';
import { getNativeProcess } from '../platform/native.ts';

/** A timer, or the head of the ring that holds all pending timers of one span. */
interface TimerInternals {
  _idleTimeout: number;
  readonly _idleStart: number;
  readonly _idleNext: TimerInternals | null;
  readonly _onTimeout?: unknown;
  readonly _repeat: number | null;
  readonly _destroyed: boolean;
}

/** Of one of Node's timers. */
export type NodeTimer = NodeJS.Timeout;

/** The spans of the one timer that drives all of undici's timeouts, since version 6.20 and before it. */
const UNDICI_TICKER_DELAYS_MS = [499, 1000];

/** Spans that no other timer is likely to have. */
const PROBE_DELAYS_MS = [86_400_017, 86_400_019] as const;

const getTimerInternals = (timer: NodeTimer): TimerInternals => timer as unknown as TimerInternals;

let timerPrototype: NodeTimer | undefined;
let originalRefresh: (() => unknown) | undefined;

/** Those that node:timers has now, past any runner's mock of that module. */
export function getNativeTimerFunctions(): Pick<
  typeof NodeTimers,
  'setImmediate' | 'setTimeout' | 'clearTimeout'
> {
  const { setImmediate, setTimeout, clearTimeout } = getNativeProcess().getBuiltinModule('node:timers');
  return { setImmediate, setTimeout, clearTimeout };
}

/** Throws unless timers work as this file expects. Returns their prototype. */
export function checkTimerInternals(): NodeTimer {
  if (timerPrototype) return timerPrototype;
  const createdTimers: object[] = [];
  const hook = createHook({
    init: (_, type, __, resource) => type === 'Timeout' && createdTimers.push(resource),
  }).enable();
  const [delayMs, otherDelayMs] = PROBE_DELAYS_MS;
  const timer = getNativeTimerFunctions().setTimeout(checkTimerInternals, delayMs);
  hook.disable();
  originalRefresh = Reflect.get(timer, 'refresh');
  let isSupported =
    createdTimers[0] === timer &&
    getTimerDelay(timer) === delayMs &&
    !isTimerDestroyed(timer) &&
    !isIntervalTimer(timer);
  if (isSupported) {
    rescheduleTimer(timer, otherDelayMs);
    isSupported =
      getTimerDelay(timer) === delayMs &&
      findPendingTimers(otherDelayMs).has(timer) &&
      getTimerInternals(timer)._onTimeout === checkTimerInternals;
  }
  getNativeTimerFunctions().clearTimeout(timer);
  if (isSupported && isTimerDestroyed(timer))
    return (timerPrototype = Object.getPrototypeOf(timer) as NodeTimer);
  throw new Error(
    `fastForward() cannot advance time on Node ${process.versions.node}, whose timer internals are not supported. ` +
      "Update http-sparring, or step your runner's fake timers with server.settle().",
  );
}

/** The milliseconds that it was set to. */
export function getTimerDelay(timer: NodeTimer): number {
  return getTimerInternals(timer)._idleTimeout;
}

/** Whether it is an interval. */
export function isIntervalTimer(timer: NodeTimer): boolean {
  return getTimerInternals(timer)._repeat !== null;
}

/** Whether it has fired for the last time, or has been cleared. */
export function isTimerDestroyed(timer: NodeTimer): boolean {
  return getTimerInternals(timer)._destroyed;
}

/** Has a pending timer fire after these whole milliseconds. It keeps its span for the next `refresh()` or repeat. */
export function rescheduleTimer(timer: NodeTimer, remainingMs: number): void {
  const internals = getTimerInternals(timer);
  const delayMs = internals._idleTimeout;
  internals._idleTimeout = remainingMs;
  originalRefresh?.call(timer);
  internals._idleTimeout = delayMs;
}

/** Whether it is the timer that a copy of undici shares among all its requests. */
export function isUndiciTicker(timer: NodeTimer): boolean {
  return (
    UNDICI_TICKER_DELAYS_MS.includes(getTimerDelay(timer)) &&
    String(getTimerInternals(timer)._onTimeout).includes('fastTimers')
  );
}

/** Runs a ticker's callback now. It refreshes the ticker, unless undici has no timeout left. */
export function runTickerCallback(ticker: NodeTimer): void {
  (getTimerInternals(ticker)._onTimeout as () => void).call(ticker);
}

/** The tickers that are running, each with the milliseconds that it has left. */
export function findRunningTickers(): [NodeTimer, number][] {
  return UNDICI_TICKER_DELAYS_MS.flatMap((delayMs) => [...findPendingTimers(delayMs)]).filter(([timer]) =>
    isUndiciTicker(timer),
  );
}

/** The pending timers of one span, and the milliseconds that each has left. A new timer joins their ring. */
function findPendingTimers(delayMs: number): Map<NodeTimer, number> {
  const probe = getNativeTimerFunctions().setTimeout(() => undefined, delayMs);
  const probeInternals = getTimerInternals(probe);
  const remainingByTimer = new Map<NodeTimer, number>();
  for (let next = probeInternals._idleNext; next && next !== probeInternals; next = next._idleNext)
    if (next._onTimeout)
      remainingByTimer.set(
        next as unknown as NodeTimer,
        next._idleStart + delayMs - probeInternals._idleStart,
      );
  getNativeTimerFunctions().clearTimeout(probe);
  return remainingByTimer;
}
