// A served directory acts as a registry that the real npm can install from.
import assert from 'node:assert/strict';
import { exec } from 'node:child_process';
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { serve } from 'http-sparring';

test('npm installs a package from a fake registry', async (t) => {
  const server = await serve({ directory: true });
  t.after(() => server.close());
  const workDirectory = await mkdtemp(join(tmpdir(), 'npm-example-'));
  t.after(() => rm(workDirectory, { recursive: true }));

  // With `env`, npm ignores your settings and connects only to the server.
  const env = {
    ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^npm_/i.test(name))),
    npm_config_registry: server.uri,
    npm_config_cache: join(workDirectory, 'cache'),
    npm_config_userconfig: join(workDirectory, 'user.npmrc'),
    npm_config_globalconfig: join(workDirectory, 'global.npmrc'),
    npm_config_audit: 'false',
    npm_config_update_notifier: 'false',
  };
  const runNpm = (args, cwd) => promisify(exec)(`npm ${args}`, { cwd, env });
  const createProject = async (manifest) => {
    const directory = join(workDirectory, manifest.name);
    await mkdir(directory);
    await writeFile(join(directory, 'package.json'), JSON.stringify(manifest));
    return directory;
  };

  // Publish: a tarball, and a document that points to it.
  const manifest = { name: 'greeting', version: '1.0.0' };
  const sourceDirectory = await createProject(manifest);
  await writeFile(join(sourceDirectory, 'index.js'), 'module.exports = "hello";');
  const { stdout } = await runNpm(`pack --json --pack-destination "${server.directory}"`, sourceDirectory);
  const [{ filename, integrity }] = Object.values(JSON.parse(stdout));
  const versions = { '1.0.0': { ...manifest, dist: { tarball: server.url(filename), integrity } } };
  const document = { name: 'greeting', 'dist-tags': { latest: '1.0.0' }, versions };
  await writeFile(join(server.directory, 'greeting'), JSON.stringify(document));

  const appDirectory = await createProject({ name: 'app' });
  await rm(env.npm_config_cache, { recursive: true, force: true }); // Packing left the tarball there.
  await runNpm('install greeting', appDirectory);

  assert.match(await readFile(join(appDirectory, 'node_modules/greeting/index.js'), 'utf8'), /hello/);
  assert.deepEqual(
    server.requests.map(({ path }) => path),
    ['/greeting', '/greeting-1.0.0.tgz'],
  );
});
