// Tests the published package, installed in an otherwise empty project.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import {
  FIXTURES,
  getRunnersProject,
  installPackages,
  REPOSITORY,
  runCommand,
  createTempDirectory,
  writeTextFile,
} from './project.ts';

const getToolPath = (name: string) => join(REPOSITORY, 'node_modules/.bin', name);

const { tarball } = await getRunnersProject();
const project = await createProjectWithPackage(tarball);

async function createProjectWithPackage(specifier: string) {
  const directory = createTempDirectory();
  writeTextFile(join(directory, 'package.json'), '{ "private": true }');
  await installPackages(directory, specifier);
  return directory;
}

async function checkLoading(directory: string) {
  const script = `
    import assert from 'node:assert/strict';
    import { createRequire } from 'node:module';
    import { withServer } from 'http-sparring';

    for (const name of ['http-sparring', 'http-sparring/audit']) {
      assert.deepEqual({ ...(await import(name)) }, { ...createRequire(import.meta.url)(name) });
    }
    await withServer({ forked: true, https: { trust: true } }, async (server) => {
      console.log(await (await fetch(server.url('/repeat/2/ab'))).text());
    });`;
  writeTextFile(join(directory, 'load.mjs'), script);
  assert.equal((await runCommand(directory, [process.execPath, 'load.mjs'])).output, 'abab\n');
}

test('import and require return the same functions, and withServer serves a request', () =>
  checkLoading(project));

test('the package installs from a git URL', async () => {
  // Commit the current working tree to a new repository, so that the test includes uncommitted changes.
  const repositoryCopy = createTempDirectory();
  const fileList = await runCommand(REPOSITORY, [
    'git',
    'ls-files',
    '-z',
    '--cached',
    '--others',
    '--exclude-standard',
  ]);
  for (const path of fileList.stdout.split('\0')) {
    if (path && existsSync(join(REPOSITORY, path)))
      cpSync(join(REPOSITORY, path), join(repositoryCopy, path));
  }
  const git = [
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.test',
    '-c',
    'commit.gpgsign=no',
  ];
  for (const step of ['init', 'add .', 'commit --message=Test'])
    await runCommand(repositoryCopy, [...git, ...step.split(' ')]);
  await checkLoading(await createProjectWithPackage(`git+${pathToFileURL(repositoryCopy)}`));
});

test('the package contains only the build, the docs and the examples, and no private key', () => {
  const root = join(project, 'node_modules/http-sparring');
  for (const entry of readdirSync(root, { recursive: true, withFileTypes: true })) {
    const path = join(entry.parentPath, entry.name).slice(root.length + 1);
    assert.match(path, /^(dist|docs|examples|CHANGELOG\.md$|LICENSE$|README\.md$|package\.json$)/);
    if (entry.isFile())
      assert.doesNotMatch(readFileSync(join(root, path), 'utf8'), /PRIVATE KEY-----\s+\w{40}/);
  }
});

test('the CLI prints its URL, and serves a request', async (t) => {
  const child = spawn(join(project, 'node_modules/.bin/http-sparring'), ['--port', '0'], { cwd: project });
  t.after(() => child.kill());
  await once(child, 'spawn');
  let output = '';
  const uri = await new Promise<string>((resolve, reject) => {
    child.on('close', () => reject(new Error(`The CLI exited before it printed a URL. Output: ${output}`)));
    child.stderr.on('data', (text) => (output += text));
    child.stdout.on('data', (text) => {
      const [url] = /http:\/\/127\.0\.0\.1:\d+\//.exec((output += text)) ?? [];
      if (url) resolve(url);
    });
  });
  assert.equal(await (await fetch(`${uri}repeat/2/ab`)).text(), 'abab');
});

for (const [name, file, compilerOptions] of [
  ['import', 'consumer.mts', { module: 'nodenext' }],
  ['require', 'consumer.cts', { module: 'node16' }],
  ['a bundler and the DOM library', 'consumer.ts', { module: 'preserve', lib: ['es2022', 'dom'] }],
] as const) {
  test(`the types compile in a strict project, with ${name}`, async () => {
    cpSync(join(FIXTURES, 'types/consumer.ts'), join(project, file));
    const strict = { strict: true, exactOptionalPropertyTypes: true, skipLibCheck: false, noEmit: true };
    const options = { ...strict, target: 'es2022', lib: ['es2022'], types: ['node'], ...compilerOptions };
    writeTextFile(
      join(project, 'tsconfig.json'),
      JSON.stringify({ compilerOptions: options, files: [file] }),
    );
    assert.equal((await runCommand(project, [getToolPath('tsc')])).output, '');
  });
}

test("the 'browser' condition of exports has a default, because Jest 29 does not backtrack out of it", () => {
  const { exports } = JSON.parse(
    readFileSync(join(project, 'node_modules/http-sparring/package.json'), 'utf8'),
  );
  for (const subpath of ['.', './audit']) {
    for (const conditions of [exports[subpath].import, exports[subpath].require]) {
      assert.deepEqual(Object.entries(conditions.browser).at(-1), ['default', conditions.default]);
    }
  }
});

test('publint reports no problems', async () => {
  assert.doesNotMatch(
    (await runCommand(project, [getToolPath('publint'), 'run', tarball, '--strict'])).output,
    /Errors|Warnings/,
  );
});

test('arethetypeswrong reports no problems', async () => {
  assert.match((await runCommand(project, [getToolPath('attw'), tarball])).output, /No problems found/);
});
