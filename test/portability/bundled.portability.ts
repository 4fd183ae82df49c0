// Runs a test that esbuild has bundled together with the package.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, test } from 'node:test';
import { build } from 'esbuild';
import {
  createTempDirectory,
  installPackages,
  packPackage,
  runCommand,
  writeTextFile,
} from '../runners/project.ts';

const project = createTempDirectory();

/** This script needs each kind of file that the package loads by path: a worker, another bundle and a library. */
const TEST_SCRIPT = `
  withServer({ forked: true, httpbin: true, https: true, capture: '127.0.0.1:8443' }, async (server) => {
    const received = new Promise((resolve) => server.requests$.subscribe(resolve));
    const { args } = await (await fetch(server.url('/get?a=1'))).json();
    console.log(args.a, (await received).path, typeof audit);
  });`;

const SOURCES = {
  import: `import { withServer } from 'http-sparring'; import { audit } from 'http-sparring/audit'; ${TEST_SCRIPT}`,
  require: `const { withServer } = require('http-sparring'); const { audit } = require('http-sparring/audit'); ${TEST_SCRIPT}`,
};

before(async () => {
  writeTextFile(join(project, 'package.json'), '{ "private": true }');
  await installPackages(project, await packPackage());
});

for (const [syntax, format] of [
  ['import', 'esm'],
  ['import', 'cjs'],
  ['require', 'cjs'],
] as const) {
  /** The bundle has the same name as the package's own entry points, and an unrelated index.js in its directory. */
  async function runBundle(parentDirectory: string) {
    const outfile = join(parentDirectory, 'dist', format === 'esm' ? 'index.mjs' : 'index.cjs');
    writeTextFile(
      join(parentDirectory, 'dist/index.js'),
      'throw new Error("The wrong index.js was loaded.");',
    );
    const stdin = { contents: SOURCES[syntax], resolveDir: project };
    const { warnings } = await build({ stdin, outfile, format, bundle: true, platform: 'node' });
    assert.deepEqual(warnings, []);
    return (await runCommand(parentDirectory, [process.execPath, outfile])).output;
  }

  test(`${syntax}, bundled as ${format}, runs inside the project that has the package installed`, async () => {
    assert.equal(await runBundle(project), '1 /get function\n');
  });

  test(`${syntax}, bundled as ${format}, fails outside the project with a hint to mark the package external`, () =>
    assert.rejects(
      runBundle(createTempDirectory()),
      /Error: http-sparring was bundled into .*Mark it external/,
    ));
}
