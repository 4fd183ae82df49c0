// Runs the suite whose tests time out on purpose, and checks its results.
import assert from 'node:assert/strict';

/** Returns the source of a file that defines `suite` under `runner`. */
export const createEntrySource = (runner, suite) =>
  `import { defineExpectedFailures } from '${suite}/expected-failures.js';\n` +
  (runner === 'node:test'
    ? `import { after as afterAll, before as beforeAll, describe, test } from 'node:test';
       const testWithTimeout = (name, timeout, body) => test(name, { timeout }, body);`
    : `import { afterAll, beforeAll, describe, test } from '${runner}';
       const testWithTimeout = (name, timeout, body) => test(name, body, timeout);`) +
  '\ndefineExpectedFailures({ afterAll, beforeAll, describe, testWithTimeout });\n';

/** `results` has each test's name, and its failure message if it failed. */
export function checkAbandonedResults(results: { name: string; failure?: string }[]) {
  const failed = results.filter(({ failure }) => failure !== undefined);
  assert.equal(results.length, 9);
  assert.deepEqual(
    failed,
    results.filter(({ name }) => name.startsWith('abandoned')),
  );
  for (const { failure } of failed) assert.match(failure, /timed out (?:in|after) 300ms|timeout of 300 ms/);
}
