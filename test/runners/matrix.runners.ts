// Runs one suite under every runner, from the packed tarball. Select setups with --test-name-pattern.
// FULL_MATRIX=1 adds the combinations in `redundantCoverage`.
import assert from 'node:assert/strict';
import { cpSync, mkdtempSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { readTable } from '../support/doc-table.ts';
import { FULL_MATRIX } from '../support/matrix.ts';
import { FIXTURES, getRunnersProject, runCommand, writeTextFile } from './project.ts';
import { type Layout, writeSuite, writeHandlers, RECIPES } from './suite.ts';

type Coverage = 'no' | 'istanbul' | 'v8';

interface Setup extends Layout {
  coverage: Coverage[];
  /** Coverage providers that another setup already tests, or `'no'` if this setup also runs with a provider. */
  redundantCoverage?: Coverage[];
  /** Arguments for Node, and for the runner. */
  nodeFlags?: string[];
  flags?: string[];
}

const { project } = await getRunnersProject();
const getBinPath = (name: string) => join(project, 'node_modules/.bin', name);

const ESM = { type: 'module', syntax: 'import' } as const;
const CJS = { type: 'commonjs', syntax: 'require' } as const;
const TSX = {
  runner: 'node',
  syntax: 'typescript',
  nodeFlags: ['--import', 'tsx'] as string[],
} as const;

const SETUPS: Record<string, Setup> = {
  'node:test, import': {
    runner: 'node',
    ...ESM,
    coverage: ['v8'],
    redundantCoverage: ['no'],
    recipes: ['node.test.js'],
  },
  'node:test, require': { runner: 'node', ...CJS, coverage: ['no'], redundantCoverage: ['istanbul'] },
  'node:test, tsx, ES modules': { ...TSX, type: 'module', coverage: ['no'], redundantCoverage: ['v8'] },
  'node:test, tsx, CommonJS': { ...TSX, type: 'commonjs', coverage: ['no'] },
  Vitest: {
    runner: 'vitest',
    ...ESM,
    coverage: ['istanbul'],
    redundantCoverage: ['no', 'v8'],
    recipes: ['vitest.test.js'],
  },
  'Vitest, threads': { runner: 'vitest', ...ESM, coverage: ['no'], flags: ['--pool=threads'] },
  'Vitest, jsdom': { runner: 'vitest', ...ESM, coverage: ['no'], flags: ['--environment=jsdom'] },
  Jest: {
    runner: 'jest',
    ...CJS,
    coverage: ['no'],
    redundantCoverage: ['istanbul', 'v8'],
    recipes: ['jest.test.js'],
  },
  'Jest, jsdom': {
    runner: 'jest',
    ...CJS,
    coverage: ['no'],
    redundantCoverage: ['istanbul', 'v8'],
    flags: ['--env=jsdom'],
    recipes: ['jsdom.test.js'],
  },
  'Jest, Babel': {
    runner: 'jest',
    type: 'commonjs',
    syntax: 'import',
    coverage: ['istanbul'],
    files: { '.babelrc': '{ "presets": [["@babel/preset-env", { "targets": { "node": "current" } }]] }' },
  },
  'Jest, ts-jest': {
    runner: 'jest',
    type: 'commonjs',
    syntax: 'typescript',
    coverage: ['istanbul'],
    flags: ['--preset=ts-jest', '--moduleNameMapper={"^(\\\\./.*)\\\\.js$":"$1"}'],
    files: {
      'tsconfig.json':
        '{ "compilerOptions": { "target": "es2022", "module": "commonjs", "isolatedModules": true } }',
    },
  },
  'Jest, ES modules': { runner: 'jest', ...ESM, coverage: ['no'], nodeFlags: ['--experimental-vm-modules'] },
};

/** Each function returns the arguments for Node. */
const COMMANDS = {
  node: (coverage: Coverage, { syntax, recipes = [] }: Setup) => [
    ...(coverage === 'istanbul' ? [getBinPath('nyc'), '--exclude=**/*.test.js', process.execPath] : []),
    ...(coverage === 'v8' ? ['--experimental-test-coverage'] : []),
    '--test',
    '--test-reporter=tap',
    ...['serving', 'forked', 'faked-before-import', 'faked-after-import', 'test-clock', 'fast-forward'].map(
      (name) => `spec/${name}.test.${syntax === 'typescript' ? 'ts' : 'js'}`,
    ),
    ...recipes,
  ],
  vitest: (coverage: Coverage) => [
    getBinPath('vitest'),
    'run',
    '--reporter=default',
    '--reporter=json',
    '--outputFile=results.json',
    '--testTimeout=60000',
    ...(coverage === 'no' ? [] : ['--coverage', `--coverage.provider=${coverage}`]),
  ],
  jest: (coverage: Coverage) => [
    getBinPath('jest'),
    '--detectOpenHandles',
    '--json',
    '--outputFile=results.json',
    '--testTimeout=60000',
    `--cacheDirectory=${join(project, 'cache')}`,
    ...(coverage === 'no' ? [] : ['--coverage', `--coverageProvider=${coverage === 'v8' ? 'v8' : 'babel'}`]),
  ],
};

/** Node's warnings about features that the runner or the fixture enables on purpose. */
const EXPECTED_WARNINGS = /ExperimentalWarning: VM Modules/g;

const readResults = (directory: string) => JSON.parse(readFileSync(join(directory, 'results.json'), 'utf8'));
const getPassCount = (directory: string, runner: Layout['runner'], output: string) =>
  runner === 'node' ? Number(/^# pass (\d+)/m.exec(output)?.[1]) : readResults(directory).numPassedTests;

writeHandlers(project);

// The setups run concurrently, because each has its own directory and spends much of its time waiting.
describe('the suite', { concurrency: 3 }, () => {
  for (const [name, setup] of Object.entries(SETUPS)) {
    const redundantCoverage = FULL_MATRIX ? (setup.redundantCoverage ?? []) : [];
    for (const coverage of [...setup.coverage, ...redundantCoverage]) {
      test(`${name}, ${coverage} coverage`, async () => {
        const { runner, nodeFlags = [], flags = [] } = setup;
        const directory = mkdtempSync(join(project, 'suite-'));
        const minPassCount = writeSuite(directory, setup);
        const { output } = await runCommand(
          directory,
          [process.execPath, ...nodeFlags, ...COMMANDS[runner](coverage, setup), ...flags],
          { COVERAGE: coverage },
        );
        const passCount = getPassCount(directory, runner, output);
        assert.ok(
          passCount >= minPassCount,
          `Expected at least ${minPassCount} tests to pass, but ${passCount} passed.\n${output}`,
        );
        assert.doesNotMatch(output.replace(EXPECTED_WARNINGS, ''), /Warning|did not exit|open handle/);
        if (coverage !== 'no') assert.match(output, /handlers\.[jt]s +\| +\d/);
      });
    }
  }
});

/** For each row of the table of recipes: the setups that run it, and the imports that its code needs. */
const RECIPE_RUNNERS = {
  'node:test': { setupNames: ['node:test, import'], imports: "import { mock, test } from 'node:test';" },
  Vitest: { setupNames: ['Vitest', 'Vitest, threads'], imports: "import { test, vi } from 'vitest';" },
  Jest: { setupNames: ['Jest, ES modules'], imports: "import { jest, test } from '@jest/globals';" },
  Sinon: {
    setupNames: ['node:test, import'],
    imports: "import { test } from 'node:test'; import sinon from 'sinon';",
  },
};

for (const { Timers, Fake, Advance } of readTable('time.md', 'recipes')) {
  const { setupNames, imports } = RECIPE_RUNNERS[Timers];
  for (const setupName of setupNames) {
    test(`${setupName}: fetch, undici, RxJS, ky, got and axios on the fake clock of ${Timers}`, async () => {
      const { runner, nodeFlags = [], flags = [] } = SETUPS[setupName];
      const directory = mkdtempSync(join(project, 'clients-'));
      cpSync(join(FIXTURES, 'clients'), directory, { recursive: true });
      const source = `${imports} ${Fake}; export { test }; export async function advanceTimers(ms) { ${Advance}; }`;
      writeTextFile(join(directory, 'recipe.js'), source.replaceAll('`', ''));
      writeTextFile(join(directory, 'package.json'), '{ "type": "module" }');
      const command = runner === 'node' ? ['--test', '--test-reporter=tap'] : COMMANDS[runner]('no');
      const { output } = await runCommand(directory, [process.execPath, ...nodeFlags, ...command, ...flags]);
      assert.equal(getPassCount(directory, runner, output), 45, output);
    });
  }
}

for (const forked of [false, true]) {
  test(`Jest's open-handle check reports the source location of a ${forked ? 'forked ' : ''}server that was left open`, async () => {
    const directory = mkdtempSync(join(project, 'leak-'));
    const source = `test('leaks', () => require('http-sparring').serve({ forked: ${forked} }));`;
    writeTextFile(join(directory, 'package.json'), '{}');
    writeTextFile(join(directory, 'leak.test.js'), source);
    const { output } = await runCommand(directory, [process.execPath, ...COMMANDS.jest('no'), '--forceExit']);
    assert.match(output, /open handle.*leak\.test\.js:1/s);
  });
}

test('a handler module with syntax that Node cannot strip loads under tsx, and is rejected without it', async () => {
  const directory = mkdtempSync(join(project, 'enum-'));
  const script = `
    import { withServer } from 'http-sparring';
    for (const forked of [false, true]) {
      const fetchText = async (server) => (await fetch(server.uri)).text();
      console.log(await withServer({ forked, handler: './handler.mts' }, fetchText).catch(String));
    }`;
  writeTextFile(join(directory, 'main.mjs'), script);
  writeTextFile(
    join(directory, 'handler.mts'),
    "enum Body { Text = 'hello' }\nexport default () => Body.Text;",
  );
  assert.equal(
    (await runCommand(directory, [process.execPath, '--import', 'tsx', 'main.mjs'])).stdout,
    'hello\nhello\n',
  );
  const { stdout } = await runCommand(directory, [process.execPath, 'main.mjs']);
  assert.equal(stdout.match(/^Error: Cannot load the handler .*handler\.mts: .*enum/gm)?.length, 2, stdout);
});

test('every recipe in the docs is run', () => {
  const usedRecipes = Object.values(SETUPS).flatMap((setup) => setup.recipes ?? []);
  assert.deepEqual(usedRecipes.sort(), [...RECIPES.keys()].sort());
});

test("a server works and closes under jest.mock('fs')", async () => {
  const directory = mkdtempSync(join(project, 'mocked-'));
  const source = `
    jest.mock('fs');
    test('closes', async () => {
      const server = await require('http-sparring').serve({ maxconn: 2 });
      await expect(fetch(server.url('/fault/body/reset')).then((response) => response.text())).rejects.toThrow();
      expect((await fetch(server.url('/status/201'))).status).toBe(201);
      await server.settle({ timeout: '20s' });
      await server.close();
    });`;
  writeTextFile(join(directory, 'package.json'), '{}');
  writeTextFile(join(directory, 'mocked.test.js'), source);
  await runCommand(directory, [process.execPath, ...COMMANDS.jest('no')]);
  assert.equal(readResults(directory).numPassedTests, 1);
});
