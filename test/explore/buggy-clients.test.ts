// ROUNDS=50 repeats each search, which must produce the same runs and the same failure each time.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { explore } from 'http-sparring';
import { FULL_MATRIX } from '../support/matrix.ts';
import { BUGS, createExploreArguments, SERVER_OPTIONS_BY_TRANSPORT } from './buggy-clients.ts';

const ROUND_COUNT = Number(process.env.ROUNDS ?? 1);

/** Returns the result or error of `explore`, and a trace with the disturbances of each run. */
async function runSearch(body, options) {
  const runs = [];
  const recordRun = (server, run) => (runs.push(run), body(server));
  const outcome = await explore(recordRun, options).catch((error) => error);
  const injectionsByRun = runs.map(({ disturbances }) =>
    disturbances.map(({ request, name }) => `${request.method} ${request.path} ${name}`).sort(),
  );
  return {
    outcome,
    trace: { injectionsByRun, only: outcome.only, summary: outcome.message?.split('\n')[0] },
  };
}

async function repeatSearch(body, options) {
  const { outcome, trace } = await runSearch(body, options);
  for (let round = 1; round < ROUND_COUNT; round++)
    assert.deepEqual((await runSearch(body, options)).trace, trace);
  return { outcome, runs: trace.injectionsByRun.length };
}

for (const transport of FULL_MATRIX ? Object.keys(SERVER_OPTIONS_BY_TRANSPORT) : ['fetch', 'h2']) {
  describe(`over ${transport}`, () => {
    for (const [name, bug] of Object.entries(BUGS)) {
      // Hundreds of runs with TLS handshakes are slow, and add little coverage to the runs over plain HTTP.
      if (bug.depth > 1 && SERVER_OPTIONS_BY_TRANSPORT[transport].https && ROUND_COUNT === 1) continue;
      test(`explore() finds and replays the bug: ${name}`, async () => {
        const [body, options] = createExploreArguments(bug, transport, false);
        const { outcome } = await repeatSearch(body, options);
        assert.equal(outcome.only, bug.only, outcome.message);

        const replay = await runSearch(body, { ...options, only: outcome.only });
        assert.equal(replay.trace.injectionsByRun.length, 1);
        assert.equal(replay.outcome.only, bug.only);
        assert.equal(replay.outcome.cause.message, outcome.cause.message);
      });

      test(`explore() passes once the bug is fixed: ${name}`, async () => {
        const { outcome, runs } = await repeatSearch(...createExploreArguments(bug, transport, true));
        assert.deepEqual(outcome, { runs, missed: 0 });
        assert.ok(runs > 10);
      });
    }
  });
}

test('the bug that needs two disturbances is not found with depth: 1', async () => {
  const [body, options] = createExploreArguments(BUGS['a rollback is not retried'], 'http', false);
  assert.deepEqual(await explore(body, { ...options, depth: 1 }), { runs: 21, missed: 0 });
});
