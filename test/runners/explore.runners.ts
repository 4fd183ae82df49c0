// The output of a failing explore() under each runner, with the package installed from the packed tarball.
import assert from 'node:assert/strict';
import { cpSync, mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { FIXTURES, getRunnersProject, runCommand, writeTextFile } from './project.ts';

const { project } = await getRunnersProject();
const getBinPath = (name: string) => join(project, 'node_modules/.bin', name);
const createRunnerModule = (specifier) => `export { expect, test } from '${specifier}';`;

const RUNNERS = {
  'node:test': {
    module: `export { test } from 'node:test'; import { deepEqual } from 'node:assert/strict';
      export const expect = (actual) => ({ toEqual: deepEqual.bind(null, actual) });`,
    command: ['--test', '--test-reporter=spec', 'explore.test.js'],
    diff: /\[cause\]: AssertionError.*\n.*\+ actual - expected/,
    counts: /pass 1\n.* fail 2\n/,
  },
  Vitest: {
    module: createRunnerModule('vitest'),
    command: [getBinPath('vitest'), 'run', '--testTimeout=25000'],
    diff: /Caused by: AssertionError.*\n\n- Expected\n\+ Received/,
    counts: /Tests +2 failed \| 1 passed/,
  },
  Jest: {
    module: createRunnerModule('@jest/globals'),
    command: [
      '--experimental-vm-modules',
      getBinPath('jest'),
      '--testTimeout=25000',
      `--cacheDirectory=${project}/cache`,
    ],
    diff: /Cause:\n +expect\(received\)\.toEqual.*\n\n +- Expected.*\n +\+ Received/,
    counts: /Tests: +2 failed, 1 passed/,
  },
};

for (const [name, { module, command, diff, counts }] of Object.entries(RUNNERS)) {
  test(`${name} prints the failed run, the assertion error with the runner's diff, and the replay option`, async () => {
    const directory = mkdtempSync(join(project, 'explore-'));
    cpSync(join(FIXTURES, 'failing/explore.test.js'), join(directory, 'explore.test.js'));
    writeTextFile(join(directory, 'package.json'), '{ "type": "module" }');
    writeTextFile(join(directory, 'runner.js'), module);
    const output = await runCommand(directory, [process.execPath, ...command]).then(
      assert.fail,
      ({ message }) => message,
    );
    for (const expected of [
      /exited with 1\./,
      /3 of 11 runs failed\. The first:\s+0 ms +POST \/charges +handled, but the reply was lost +<- lost-reply\n +\d\.\d s +POST \/charges +201/,
      /\(thrown at explore\.test\.js:14\)\s+To replay only this run: \{ only: 'POST \/charges#1=lost-reply' \}/,
      /Uncaught error:\s+SyntaxError: .*\s+\(thrown at explore\.test\.js:18\)/,
      diff,
      counts,
    ])
      assert.match(output, expected);
    assert.doesNotMatch(output, /did not exit|Unhandled/);
  });
}
