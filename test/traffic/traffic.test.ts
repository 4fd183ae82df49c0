import assert from 'node:assert/strict';
import * as fc from 'fast-check';
import { serve } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';
import { runScenario, SERVER_OPTIONS } from './model.ts';
import { scenarioArbitrary } from './scenarios.ts';

const seed = Number(process.env.SEED ?? 1);

testInBothModes(
  'under random traffic, the journal matches what the clients received, and no client hangs',
  SERVER_OPTIONS,
  async (server, t) => {
    const backend = await serve();
    t.after(backend.close);
    const outcomes = new Set();
    for (const scenario of await fc.sample(fc.noBias(scenarioArbitrary), { seed, numRuns: 80 })) {
      for (const { outcome } of await runScenario(server, backend, scenario)) outcomes.add(outcome);
    }
    for (const outcome of ['completed', 'aborted', 'fault']) assert.ok(outcomes.has(outcome), outcome);
  },
);
