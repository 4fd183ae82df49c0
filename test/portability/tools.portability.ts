// Runs the suite of test/runners on other runtimes, under other runners, and with the package installed by pnpm.
import assert from 'node:assert/strict';
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { createConsumerProject, runCommand, createTempDirectory } from '../runners/project.ts';
import { type Layout, writeSuite, writeHandlers } from '../runners/suite.ts';

interface Setup {
  runner: Layout['runner'];
  /** The default is ES modules. */
  layout?: Pick<Layout, 'type' | 'syntax'>;
  command: string[];
  /** Captures the number of tests that passed. */
  passCountPattern: RegExp;
}

const { project, tarball } = await createConsumerProject(import.meta.dirname);
const getBinPath = (name: string) => join(project, 'node_modules/.bin', name);

/** These prevent each tool from checking for updates, sending telemetry and writing outside the project. */
const TOOL_ENV = {
  DO_NOT_TRACK: '1',
  BUN_RUNTIME_TRANSPILER_CACHE_PATH: '0',
  DENO_NO_UPDATE_CHECK: '1',
  DENO_DIR: join(project, 'deno'),
  PWTEST_CACHE_DIR: join(project, 'playwright'),
  pnpm_config_update_notifier: 'false',
  pnpm_config_store_dir: join(project, 'pnpm-store'),
  pnpm_config_cache_dir: join(project, 'pnpm-cache'),
};

/** The test files for a runner that has no fake timers of its own. */
const REAL_TIME_FILES = ['spec/serving.test.js', 'spec/forked.test.js'];

const SETUPS: Record<string, Setup> = {
  Bun: {
    runner: 'bun',
    // Without --isolate, the test files would share their modules and one clock.
    command: [getBinPath('bun'), 'test', '--isolate', '--no-install', '--timeout=60000'],
    passCountPattern: /^ (\d+) pass$/m,
  },
  Deno: {
    runner: 'node',
    command: [getBinPath('deno'), 'test', '--allow-all', '--no-check'],
    passCountPattern: /^ok \| (\d+) passed/m,
  },
  // Jest 29 resolves the `exports` of package.json differently from Jest 30.
  'Jest 29, jsdom': {
    runner: 'jest',
    layout: { type: 'commonjs', syntax: 'require' },
    command: [
      getBinPath('jest'),
      '--env=jsdom',
      '--testTimeout=60000',
      `--cacheDirectory=${join(project, 'jest')}`,
    ],
    passCountPattern: /^Tests: +(\d+) passed/m,
  },
  Mocha: {
    runner: 'mocha',
    command: [getBinPath('mocha'), '--timeout=60000', ...REAL_TIME_FILES],
    passCountPattern: /(\d+) passing/,
  },
  AVA: {
    runner: 'ava',
    command: [getBinPath('ava'), '--timeout=60s', ...REAL_TIME_FILES],
    passCountPattern: /(\d+) tests passed/,
  },
  'Playwright Test': {
    runner: 'playwright',
    command: [getBinPath('playwright'), 'test', ...REAL_TIME_FILES],
    passCountPattern: /(\d+) passed/,
  },
};

// The install scripts of these packages install the binary for this platform.
await runCommand(project, ['npm', 'rebuild', 'bun', 'deno', 'pnpm']);
writeHandlers(project);

async function runSuite(parentDirectory: string, { runner, layout, command, passCountPattern }: Setup) {
  const directory = mkdtempSync(join(parentDirectory, 'suite-'));
  const minPassCount = writeSuite(directory, { runner, type: 'module', syntax: 'import', ...layout });
  const { output } = await runCommand(directory, command, TOOL_ENV);
  const passCount = Number(passCountPattern.exec(output)?.[1]);
  assert.ok(
    passCount >= minPassCount,
    `Expected at least ${minPassCount} tests to pass, but ${passCount} passed.\n${output}`,
  );
  return `${passCount} tests passed`;
}

for (const [name, setup] of Object.entries(SETUPS)) {
  test(`the suite passes with ${name}`, async (t) => t.diagnostic(await runSuite(project, setup)));
}

test('the suite passes and the CLI runs when pnpm installs the package', async (t) => {
  const pnpmProject = createTempDirectory();
  await runCommand(pnpmProject, [getBinPath('pnpm'), 'add', '--save-dev', tarball, 'rxjs@7'], TOOL_ENV);
  writeHandlers(pnpmProject);
  const command = [process.execPath, '--test', '--test-reporter=tap'];
  t.diagnostic(await runSuite(pnpmProject, { runner: 'node', command, passCountPattern: /^# pass (\d+)/m }));
  const { stdout } = await runCommand(
    pnpmProject,
    [getBinPath('pnpm'), 'exec', 'http-sparring', '--version'],
    TOOL_ENV,
  );
  assert.match(stdout, /^\d+\.\d+\.\d+$/m);
});
