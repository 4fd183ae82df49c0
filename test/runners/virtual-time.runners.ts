// fastForward under Vitest and Jest, from the packed tarball: real clients, and the suite that is expected to fail.
// ROUNDS=200 repeats the latter. `npm test` runs both under node:test.
import assert from 'node:assert/strict';
import { cpSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { checkAbandonedResults, createEntrySource } from '../virtual-time/abandoned.ts';
import { TIMEOUT_TABLES } from '../virtual-time/tables.ts';
import { FULL_MATRIX } from '../support/matrix.ts';
import { getRunnersProject, REPOSITORY, runCommand, writeTextFile } from './project.ts';

const { project } = await getRunnersProject();
const getBinPath = (name: string) => join(project, 'node_modules/.bin', name);

const REPORT = ['--outputFile=results.json', '--testTimeout=25000'];
const VITEST = [getBinPath('vitest'), 'run', '--reporter=default', '--reporter=json', ...REPORT];
const JEST = [
  '--experimental-vm-modules',
  getBinPath('jest'),
  '--json',
  `--cacheDirectory=${join(project, 'cache')}`,
  ...REPORT,
];

/** For each runner: the module that exports its functions, and the arguments for Node. */
const RUNNERS = {
  Vitest: ['vitest', VITEST],
  'Vitest, threads': ['vitest', [...VITEST, '--pool=threads']],
  Jest: ['@jest/globals', JEST],
} as const;

function writeEntryFile(entry: string) {
  const directory = mkdtempSync(join(project, 'virtual-time-'));
  cpSync(join(REPOSITORY, 'test/virtual-time/suite'), join(directory, 'suite'), { recursive: true });
  writeTextFile(join(directory, 'package.json'), '{ "type": "module" }');
  writeTextFile(join(directory, 'entry.test.js'), entry);
  return directory;
}

const readResults = (directory: string) =>
  JSON.parse(readFileSync(join(directory, 'results.json'), 'utf8')).testResults[0].assertionResults;

describe('fastForward', { concurrency: 2 }, () => {
  for (const [name, [specifier, command]] of Object.entries(RUNNERS)) {
    const skip = name === 'Vitest, threads' && !FULL_MATRIX && 'runs with FULL_MATRIX=1';
    test(`${name}: real clients retry and time out in virtual time`, { skip }, async () => {
      const directory = writeEntryFile(`
        import * as runner from '${specifier}';
        import { defineClientTests } from './suite/clients.js';
        import { defineTimeoutTests } from './suite/timeouts.js';
        defineTimeoutTests(runner, ${JSON.stringify(TIMEOUT_TABLES)});
        defineClientTests(runner);`);
      const { output } = await runCommand(directory, [process.execPath, ...command]);
      assert.equal(readResults(directory).filter(({ status }) => status === 'passed').length, 204, output);
      assert.doesNotMatch(output, /did not exit|Unhandled/);
    });

    test(`${name}: the runner's timeout fires on time, and an abandoned call does not affect later tests`, async () => {
      for (let round = 0; round < Number(process.env.ROUNDS ?? 1); round++) {
        const directory = writeEntryFile(createEntrySource(specifier, './suite'));
        await assert.rejects(runCommand(directory, [process.execPath, ...command]), ({ message: output }) => {
          assert.match(output, /exited with 1\./);
          assert.doesNotMatch(output, /did not exit|Unhandled/);
          // For a timeout, Vitest's JSON report has only the stack trace. The message is in its console output.
          const timeoutMessage = output.match(/Test timed out in 300ms/)?.[0];
          const getFailureMessage = (text) => (text?.includes('STACK_TRACE_ERROR') ? timeoutMessage : text);
          checkAbandonedResults(
            readResults(directory).map(({ title, failureMessages }) => ({
              name: title,
              failure: getFailureMessage(failureMessages[0]),
            })),
          );
          return true;
        });
      }
    });
  }
});
