import assert from 'node:assert/strict';
import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { serve, withServer } from 'http-sparring';
import { testEachMode, testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';
import {
  writeFiles,
  createTempDirectory,
  fetchPath,
  testServedDirectory,
} from '../../support/directories.ts';

testInBothModes(
  'directory: true serves the current contents of a temporary directory, and close() removes it',
  { directory: true },
  async (server) => {
    assert.deepEqual(readdirSync(server.directory), []);
    assert.equal((await fetchPath(server, '/a/b.txt')).status, 404);
    writeFiles(server.directory, { 'a/b.txt': 'new' });
    assert.equal((await fetchPath(server, '/a/b.txt')).body, 'new');
    await server.close();
    assert.equal(existsSync(server.directory), false);
  },
);

testInBothModes(
  'directory options without a path create a temporary directory',
  { directory: { listing: false } },
  async (server) => {
    assert.equal((await fetchPath(server, '/')).status, 403);
    await server.close();
    assert.equal(existsSync(server.directory), false);
  },
);

testEachMode('a user-supplied directory is never modified', async (forked, t) => {
  const root = createTempDirectory(t, { 'a.txt': 'a' });
  await withServer({ forked, directory: pathToFileURL(root) }, async (server) => {
    for (const method of ['PUT', 'POST', 'DELETE']) {
      const { status, headers } = await fetchPath(server, '/a.txt', {}, method);
      assert.deepEqual([status, headers.allow], [405, 'GET, HEAD']);
    }
    assert.equal((await fetchPath(server, '/b.txt', {}, 'PUT')).status, 404);
    assert.equal((await fetchPath(server, '/a.txt')).body, 'a');
  });
  assert.deepEqual(readdirSync(root), ['a.txt']);
});

testEachMode('a path that is missing or not a directory is rejected', async (forked, t) => {
  const root = createTempDirectory(t, { file: '' });
  await assert.rejects(serve({ forked, directory: join(root, 'gone') }), /gone' does not exist/);
  await assert.rejects(serve({ forked, directory: join(root, 'file') }), /file' is not a directory/);
  await withServer({ forked }, (server) => {
    assert.throws(() => server.route('/*', { directory: join(root, 'gone') }), /does not exist/);
  });
});

testServedDirectory(
  'a request gets 404 after the root directory is deleted',
  { files: { a: 'a' } },
  async (server) => {
    rmSync(server.directory, { recursive: true });
    assert.equal((await fetchPath(server, '/a')).status, 404);
  },
);

testServedDirectory(
  'a file shadows the fixed route with the same path, and no other',
  { files: { echo: 'mine' } },
  async (server) => {
    assert.equal((await fetchPath(server, '/echo')).body, 'mine');
    assert.equal((await fetchPath(server, '/repeat/2/x', {}, 'POST')).body, 'xx');
    assert.equal((await sendRawRequest(server, '/repeat/2/..')).body, '....');
    assert.equal((await sendRawRequest(server, '/repeat/1/%FF')).body, '\xff');
  },
);

testInBothModes(
  'fallback answers for a missing file',
  { directory: true, fallback: { status: 418 } },
  async (server) => {
    assert.equal((await fetchPath(server, '/missing')).status, 418);
  },
);

testServedDirectory(
  'a HEAD response and an empty file have the correct Content-Length and no body',
  { files: { 'a.txt': 'abc', empty: '' } },
  async (server) => {
    const headResponse = await sendRawRequest(server, '/a.txt', { method: 'HEAD' });
    assert.match(headResponse.head, /^Content-Length: 3\r$/m);
    assert.equal(headResponse.body, '');
    const { status, headers, body } = await fetchPath(server, '/empty');
    assert.deepEqual([status, headers['content-length'], body], [200, '0', '']);
  },
);

const INDEX_FILES = {
  'a/index.html': 'html',
  'a/index.htm': 'htm',
  'b/index.htm': 'htm',
  'b/index.html/': '',
};

testServedDirectory(
  'a directory is served as its first existing index file',
  { files: INDEX_FILES },
  async (server) => {
    const { headers, body } = await fetchPath(server, '/a/');
    assert.deepEqual([headers['content-type'], body], ['text/html; charset=utf-8', 'html']);
    assert.equal((await fetchPath(server, '/b/')).body, 'htm');
    assert.equal((await fetchPath(server, '/a/index.html/')).status, 404);
  },
);

testServedDirectory(
  'the index option sets the name of the index file',
  { files: INDEX_FILES, index: 'index.htm' },
  async (server) => {
    assert.equal((await fetchPath(server, '/a/')).body, 'htm');
  },
);

testServedDirectory(
  'index: false serves a listing instead of the index file',
  { files: INDEX_FILES, index: false },
  async (server) => {
    assert.match((await fetchPath(server, '/a/')).body, /Index of \/a\//);
  },
);

testServedDirectory(
  'a directory without a trailing slash redirects to the same origin with the slash added',
  { files: { 'a b/': '', '\\x/': '' } },
  async (server) => {
    for (const [target, location] of [
      ['/a%20b?q=1', '/a%20b/?q=1'],
      ['//a%20b', '/a%20b/'],
      ['/\\x', '/%5Cx/'],
    ]) {
      const { status, head } = await sendRawRequest(server, target);
      assert.deepEqual([status, /^Location: (.*)/m.exec(head)[1]], [301, location]);
    }
  },
);

testInBothModes('several directories can be mounted, by path and by host', async (server, t) => {
  server.route('/assets/*', { directory: createTempDirectory(t, { 'a.txt': 'assets', 'sub/': '' }) });
  server.route('one.test/*', { directory: createTempDirectory(t, { 'a.txt': 'one' }) });
  server.route('two.test/*', { directory: createTempDirectory(t, { 'a.txt': 'two' }) });
  server.route('/whole/a.txt', { directory: createTempDirectory(t, { 'whole/a.txt': 'whole' }) });
  assert.equal((await fetchPath(server, '/assets/a.txt')).body, 'assets');
  assert.equal((await fetchPath(server, '/assets')).headers.location, '/assets/');
  assert.equal((await fetchPath(server, '/assets/sub')).headers.location, '/assets/sub/');
  assert.equal((await fetchPath(server, '/assets/missing')).status, 404);
  assert.equal((await fetchPath(server, '/whole/a.txt')).body, 'whole');
  for (const name of ['one', 'two']) {
    assert.equal((await sendRawRequest(server, '/a.txt', { headers: { Host: `${name}.test` } })).body, name);
  }
});

testInBothModes('allow and deny filter clients by address or CIDR range', async (server, t) => {
  const path = createTempDirectory(t, { a: 'a' });
  for (const [rules, status] of [
    [{ allow: '127.0.0.0/8' }, 200],
    [{ allow: ['::1', '127.0.0.1'] }, 200],
    [{ allow: '::ffff:127.0.0.1' }, 200],
    [{ allow: '127.0.0.2' }, 403],
    [{ allow: [] }, 403],
    [{ deny: '127.0.0.2/31' }, 200],
    [{ deny: '127.0.0.0/31' }, 403],
    [{ allow: '127.0.0.0/8', deny: '127.0.0.1' }, 403],
  ]) {
    server.route('/*', { directory: { path, ...rules } });
    assert.equal((await fetchPath(server, '/a')).status, status, JSON.stringify(rules));
  }
  assert.equal((await fetchPath(server, '/echo/head')).status, 403);
  assert.throws(() => server.route('/*', { directory: { path, deny: '127.0.0.1/33' } }), /directory\.deny/);
});

testEachMode('errorPages of any kind keep their status', async (forked, t) => {
  const path = createTempDirectory(t, { '404.html': '<p>Gone', a: 'a' });
  const errorPages = {
    403: { redirect: '/login' },
    404: { file: join(path, '404.html') },
    405: 'Read only',
    416: { json: { error: 'range' } },
  };
  await withServer({ forked, directory: { path, errorPages, listing: false } }, async (server) => {
    const missing = await fetchPath(server, '/b', { range: 'bytes=0-0', 'if-none-match': '*' });
    assert.deepEqual([missing.status, missing.body], [404, '<p>Gone']);
    assert.equal(missing.headers['content-type'], 'text/html; charset=utf-8');
    const unlisted = await fetchPath(server, '/');
    assert.deepEqual([unlisted.status, unlisted.headers.location], [302, '/login']);
    const put = await fetchPath(server, '/a', {}, 'PUT');
    assert.deepEqual([put.status, put.headers.allow, put.body], [405, 'GET, HEAD', 'Read only']);
    const range = await fetchPath(server, '/a', { range: 'bytes=5-' });
    assert.deepEqual([range.status, range.headers['content-range']], [416, 'bytes */1']);
    assert.equal(range.body, '{"error":"range"}');
  });
});

testInBothModes('an error page with an explicit status serves a single-page app', async (server, t) => {
  const path = createTempDirectory(t, { 'index.html': 'app' });
  const errorPages = { 404: { status: 200, file: join(path, 'index.html') } };
  server.route('/*', { directory: { path, errorPages } });
  const { status, body } = await fetchPath(server, '/users/7');
  assert.deepEqual([status, body], [200, 'app']);
});

testInBothModes(
  "an error response has the mount's headers, except those that describe a file",
  async (server, t) => {
    const headers = { 'X-Mount': 'yes', 'Content-Encoding': 'gzip' };
    server.route('/*', { directory: createTempDirectory(t), status: 203, headers });
    const missing = await fetchPath(server, '/missing');
    assert.deepEqual([missing.status, missing.headers['x-mount']], [404, 'yes']);
    assert.match(missing.body, /no such file/);
  },
);
