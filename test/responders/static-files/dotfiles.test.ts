import assert from 'node:assert/strict';
import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { testEachMode } from '../../support/modes.ts';
import { NEEDS_LINKS } from '../../support/platform.ts';
import { sendRawRequest } from '../../support/raw-client.ts';
import { createTempDirectory, fetchPath, testServedDirectory } from '../../support/directories.ts';

const files = {
  '.env': 'SECRET',
  '.git/config': 'SECRET',
  'sub/.env': 'SECRET',
  '.well-known/.env': 'SECRET',
  '.well-known-not/a': 'SECRET',
  '.well-known/a': 'public',
  'sub/.well-known/a': 'public',
  'a.b': 'public',
};
const DOTFILE_PATHS = [
  '/.env',
  '/%2Eenv',
  '/./.env',
  '/.git/config',
  '/sub%2F%2eenv',
  '/.well-known/.env',
  '/.well-known-not/a',
];

const listNames = async (server, path) =>
  JSON.parse((await fetchPath(server, path, { accept: 'application/json' })).body).map(({ name }) => name);

testEachMode(
  'dotfiles get 404, apart from .well-known, even if the root is in a dot directory',
  (forked, t) => {
    const entries = Object.entries(files).map(([name, text]) => [`.cache/.site/${name}`, text]);
    const directory = join(createTempDirectory(t, Object.fromEntries(entries)), '.cache/.site');
    return withServer({ forked, directory }, async (server) => {
      server.route('/.mount/*', { directory });
      server.route('/rewrite', { rewrite: '/.env' });
      for (const prefix of ['', '/.mount']) {
        // A redirect or a 405 would reveal that the path exists.
        for (const path of [...DOTFILE_PATHS, '/.git', '/.git/'])
          for (const method of ['GET', 'PUT'])
            assert.equal(
              (await sendRawRequest(server, prefix + path, { method })).status,
              404,
              prefix + path,
            );
        for (const path of ['/a.b', '/.well-known/a', '/sub/.well-known/a'])
          assert.equal((await sendRawRequest(server, prefix + path)).body, 'public');
      }
      assert.equal((await sendRawRequest(server, '/rewrite')).status, 404);
    });
  },
);

testServedDirectory('dotfiles: true serves dotfiles', { files, dotfiles: true }, async (server) => {
  for (const path of DOTFILE_PATHS) assert.equal((await sendRawRequest(server, path)).body, 'SECRET');
});

testServedDirectory(
  'a symbolic link to a dotfile is neither served nor listed',
  { files, ...NEEDS_LINKS },
  async (server) => {
    symlinkSync('.env', join(server.directory, 'file-link'));
    symlinkSync('.env', join(server.directory, 'index.html'));
    symlinkSync('.git', join(server.directory, 'directory-link'));
    symlinkSync('a.b', join(server.directory, '.link'));
    for (const path of ['/file-link', '/directory-link/', '/directory-link/config', '/.link'])
      assert.equal((await fetchPath(server, path)).status, 404, path);
    assert.deepEqual(await listNames(server, '/'), ['sub', 'a.b']);
  },
);

testServedDirectory(
  'a dotfile is served only if the file or index option names it',
  { files, listing: { hidden: true } },
  async (server) => {
    assert.ok((await listNames(server, '/')).includes('.env'));
    assert.equal((await fetchPath(server, '/.env')).status, 404);
    const path = server.directory;
    server.route('/file', { file: join(path, '.env') });
    server.route('/index/*', { directory: { path, index: '.env' } });
    for (const target of ['/file', '/index/']) assert.equal((await fetchPath(server, target)).body, 'SECRET');
    server.route('/pages/*', { directory: { path, errorPages: { 404: 'missing' } } });
    assert.equal((await fetchPath(server, '/pages/.env')).body, 'missing');
  },
);

test('dotfiles must be a boolean', () =>
  assert.rejects(serve({ directory: { dotfiles: 'allow' } }), {
    message: "directory.dotfiles must be true or false, but was 'allow'.",
  }));
