// `npm run fuzz:traffic -- [SECONDS]` runs random scenarios for that duration, in both modes. SEED=… repeats the
// scenarios of a run, and SCENARIO='[…]' repeatedly runs one that was printed. For each failure, add a regression test
// to the tests of the module that caused it.
import * as fc from 'fast-check';
import { serve } from 'http-sparring';
import { MODES } from '../support/modes.ts';
import { runScenario, SERVER_OPTIONS } from './model.ts';
import { scenarioArbitrary } from './scenarios.ts';

const MAX_FAILURE_COUNT = 10;

const durationSeconds = Number(process.argv[2] ?? 120);
const seed = Number(process.env.SEED ?? Date.now() % 2 ** 30);
const counts = { scenarios: 0, exchanges: 0, failures: 0 };

async function fuzzMode({ mode, forked }) {
  const [server, backend] = await Promise.all([serve({ ...SERVER_OPTIONS, forked }), serve()]);
  for (let index = 0; process.uptime() < durationSeconds && counts.failures < MAX_FAILURE_COUNT; index++) {
    const [scenario] = process.env.SCENARIO
      ? [JSON.parse(process.env.SCENARIO)]
      : await fc.sample(fc.noBias(scenarioArbitrary), { seed: seed + index, numRuns: 1 });
    counts.scenarios++;
    try {
      const { length } = await runScenario(server, backend, scenario);
      counts.exchanges += length;
    } catch (error) {
      counts.failures++;
      console.log(`\n[${mode}] ${error.message}`);
    }
  }
  await Promise.all([server.close(), backend.close()]);
}

console.log(`SEED=${seed}`);
await Promise.all(MODES.map(fuzzMode));
console.log(`${counts.scenarios} scenarios, ${counts.exchanges} exchanges, ${counts.failures} failures.`);
process.exitCode = counts.failures > 0 ? 1 : 0;
