import { createArgumentError } from '../model/validation.ts';
import type { TestServer } from '../server/test-server.ts';
import { checkExploreOptions, type Exploration, type ExploreOptions, type ExploreRun } from './options.ts';
import { DisturbanceSearch } from './search.ts';

/**
 * Runs `test` undisturbed, and then once for each request that it made with each named disturbance. Each run has a new
 * server, and runs inside {@link fastForward}. So make the client inside `test`, and assert what must always be true.
 *
 * If the undisturbed run fails, it rejects with the test's own error. If another run fails, it rejects with an error
 * that tells the smallest failure. That error's `cause` is what was thrown, and its `only` is the option that replays
 * the run. It also rejects if no disturbance ever struck, or if the search needs more than `maxRuns`.
 * @example
 * ```js
 * const search = explore(async (server) => {
 *   const charges = server.route('POST /charges', { status: 201 });
 *   const pay = () => fetch(server.url('/charges'), { method: 'POST' });
 *   await pay().catch(pay); // tries again after any error
 *   assert.ok(charges.requests.length <= 1);
 * });
 *
 * await assert.rejects(search, { only: 'POST /charges#1=lost-reply' }); // it has paid twice
 * ```
 * @category Exploring
 */
export function explore<State = Record<string, unknown>>(
  test: (server: TestServer<State>, run: ExploreRun) => unknown,
  options: ExploreOptions<State> = {},
): Promise<Exploration> {
  if (typeof test !== 'function')
    throw createArgumentError('The first argument of explore(test)', 'a function', test);
  return new DisturbanceSearch(test, checkExploreOptions(options), new Error()).runSearch();
}
