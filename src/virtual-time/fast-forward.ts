import type { Duration } from '../model/duration.ts';
import { checkKeys, createArgumentError } from '../model/validation.ts';
import { type FastForwardSettings, checkTimeLimit, DEFAULT_GRACE_PERIOD_MS } from './virtual-clock.ts';
import { getScheduler } from './scheduler.ts';

/**
 * The options of {@link fastForward}.
 * @category Skipping time
 */
export interface FastForwardOptions {
  /** How much time may pass on the skipped clock before the call rejects. `'10m'` by default; may be Infinity. */
  readonly limit?: Duration;
}

/**
 * Runs `work` and returns its result. Whenever nothing is in flight, time jumps to the next timer, so a timeout of 30 s
 * takes milliseconds. It skips the timers that `work` starts and the waits of every in-process server, and moves `Date`,
 * `performance.now()` and `process.hrtime` along. Timers from outside the call, such as the runner's, stay real.
 *
 * It rejects when `limit` has passed or nothing is left to wait for, and says what was open. The servers that it used
 * then fail at `close()`, unless `takeErrors()` takes that error. It also rejects under fake timers, and on Bun and Deno.
 * @example
 * ```js
 * server.route('GET /report', { body: 'late', delay: '45s' });
 * const ask = () => fetch(server.url('/report'), { signal: AbortSignal.timeout(30_000) });
 *
 * await assert.rejects(fastForward(ask), { name: 'TimeoutError' });
 * ```
 * @category Skipping time
 */
export function fastForward<Result>(
  work: () => Result,
  options: FastForwardOptions = {},
): Promise<Awaited<Result>> {
  if (typeof work !== 'function')
    throw createArgumentError('The first argument of fastForward(work)', 'a function', work);
  const { limit } = checkKeys('the options of fastForward()', options, ['limit']);
  return startFastForward(work, {
    ...checkTimeLimit(limit),
    gracePeriodMs: DEFAULT_GRACE_PERIOD_MS,
    error: new Error(),
    shouldFailServers: true,
  });
}

async function startFastForward<Result>(
  work: () => Result,
  settings: FastForwardSettings,
): Promise<Awaited<Result>> {
  return await getScheduler().runCall(work, settings);
}
