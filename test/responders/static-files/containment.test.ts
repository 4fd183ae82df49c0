import assert from 'node:assert/strict';
import { once } from 'node:events';
import { symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import * as fc from 'fast-check';
import { withServer } from 'http-sparring';
import { testEachMode } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';
import { writeFiles, createTempDirectory, fetchPath } from '../../support/directories.ts';
import { NEEDS_LINKS, NEEDS_UNIX_SOCKETS, ON_WINDOWS } from '../../support/platform.ts';

/** Creates symbolic links inside and next to `root`. Returns the path of a link to `root`. */
function createSymlinks(parentDirectory, root) {
  symlinkSync(parentDirectory, join(root, 'out'));
  symlinkSync('../secret', join(root, 'leak'));
  symlinkSync('../root-too', join(root, 'sibling'));
  symlinkSync('../../secret', join(root, 'sub/index.html'));
  symlinkSync('sub', join(root, 'inner'));
  symlinkSync('loop', join(root, 'loop'));
  symlinkSync('root', join(parentDirectory, 'alias'));
  return join(parentDirectory, 'alias');
}

/**
 * Defines tests that serve `root` both at / and under /mount, with secret files in its parent and sibling directories.
 */
function testWithSecretsOutsideRoot(name, options, body?) {
  if (typeof options === 'function') return testWithSecretsOutsideRoot(name, {}, options);
  testEachMode(name, options, (forked, t) => {
    const parentDirectory = createTempDirectory(t, {
      secret: 'SECRET',
      'root-too/secret': 'SECRET',
      'root/sub/a.txt': 'a',
    });
    const root = join(parentDirectory, 'root');
    const mountPath = NEEDS_LINKS.skip ? root : createSymlinks(parentDirectory, root);
    return withServer({ forked, directory: { path: root, dotfiles: true } }, async (server) => {
      server.route('/mount/*', { directory: { path: mountPath, dotfiles: true } });
      for (const prefix of ['', '/mount'])
        await body((path) => sendRawRequest(server, prefix + path), server, t);
    });
  });
}

testWithSecretsOutsideRoot('names are decoded exactly once', async (requestPath, server) => {
  for (const name of [
    'a b',
    '100%',
    '%41',
    'A',
    '%2e%2e',
    'a#b',
    'a+b',
    'größe',
    '🥊',
    '..a',
    // No file on Windows has such a name.
    ...(ON_WINDOWS ? [] : ['a#b?c', '...', 'a\nb']),
  ]) {
    writeFiles(server.directory, { [name]: name });
    const { body } = await requestPath(`/${encodeURIComponent(name)}`);
    assert.equal(Buffer.from(body, 'latin1').toString(), name);
  }
  assert.equal((await requestPath('/sub%2Fa.txt')).body, 'a');
  assert.equal((await requestPath('/.//sub/./a.txt')).body, 'a');
});

testWithSecretsOutsideRoot('a malformed escape gets 400', async (requestPath, server) => {
  writeFiles(server.directory, { '100%': 'undecoded' });
  for (const path of ['/100%', '/%zz', '/%e4', '/%c0%ae%c0%ae/secret', '/sub/a.txt%00']) {
    assert.equal((await requestPath(path)).status, 400, path);
  }
});

testWithSecretsOutsideRoot('a .. segment is rejected in any encoding', async (requestPath) => {
  for (const path of [
    '/..',
    '/../secret',
    '/%2e%2E/secret',
    '/.%2e%2fsecret',
    '/..%5csecret',
    '/sub/../sub/a.txt',
  ]) {
    assert.equal((await requestPath(path)).status, 403, path);
  }
  assert.equal((await requestPath('/%252e%252e/secret')).status, 404);
});

testWithSecretsOutsideRoot(
  'symbolic links are followed inside the root only',
  NEEDS_LINKS,
  async (requestPath) => {
    assert.equal((await requestPath('/inner/a.txt')).body, 'a');
    for (const path of [
      '/leak',
      '/out/',
      '/out/secret',
      '/out/missing',
      '/out/root/sub/a.txt',
      '/sibling/secret',
    ]) {
      assert.equal((await requestPath(path)).status, 403, path);
    }
    assert.match((await requestPath('/sub/')).body, /Index of/);
    assert.doesNotMatch((await requestPath('/')).body, /leak|sibling|loop/);
    assert.equal((await requestPath('/loop')).status, 404);
  },
);

testWithSecretsOutsideRoot('a path that cannot name a file gets 404', async (requestPath, server) => {
  for (const path of [
    `/${'n'.repeat(300)}`,
    '/n'.repeat(20_000),
    '/sub/a.txt/b',
    `/${server.directory}/sub/a.txt`,
  ]) {
    assert.equal((await requestPath(path)).status, 404);
  }
});

testWithSecretsOutsideRoot(
  'no path returns a file outside the root or causes a server error',
  async (requestPath) => {
    const pathToken = fc.constantFrom(
      ...['/', '/', '/', '..', '.', '%2e', '%2f', '%5c', '\\', '%25', '%', '%00'],
      ...['secret', 'sub', 'out', 'inner', 'leak', 'sibling', 'root-too'],
    );
    const property = fc.asyncProperty(fc.array(pathToken, { maxLength: 8 }), async (pathTokens) => {
      const { status, body } = await requestPath(`/${pathTokens.join('')}`);
      assert.ok([200, 301, 400, 403, 404].includes(status), `status ${status}`);
      assert.doesNotMatch(body, /SECRET/);
    });
    await fc.assert(property, { seed: 5, numRuns: 150 });
  },
);

testEachMode(
  'a special file, such as a socket, is neither served nor listed',
  NEEDS_UNIX_SOCKETS,
  async (forked, t) => {
    const root = createTempDirectory(t);
    const socket = createServer().listen(join(root, 'special'));
    t.after(() => socket.close());
    await once(socket, 'listening');
    await withServer({ forked, directory: root }, async (server) => {
      assert.equal((await fetchPath(server, '/special')).status, 403);
      assert.equal((await fetchPath(server, '/', { accept: 'application/json' })).body, '[]');
    });
  },
);
