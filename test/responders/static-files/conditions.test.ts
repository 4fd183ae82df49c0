import assert from 'node:assert/strict';
import { utimesSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';
import { writeFiles, fetchPath, testServedDirectory } from '../../support/directories.ts';

const EARLIER_DATE = 'Mon, 03 Feb 2020 04:05:05 GMT';
const MODIFIED_DATE = 'Mon, 03 Feb 2020 04:05:06 GMT';
const LATER_DATE = 'Mon, 03 Feb 2020 04:05:07 GMT';
const files = { a: '0123456789' };

/** Sets the mtime of the file to 500 ms after MODIFIED_DATE, and returns its ETag. */
async function setMtimeAndGetEtag(server) {
  const time = new Date(Date.parse(MODIFIED_DATE) + 500);
  utimesSync(join(server.directory, 'a'), time, time);
  const { headers } = await fetchPath(server, '/a');
  assert.equal(headers['last-modified'], MODIFIED_DATE);
  return headers.etag;
}

testServedDirectory('preconditions are evaluated in the order of RFC 9110', { files }, async (server) => {
  const etag = await setMtimeAndGetEtag(server);
  for (const [headers, status] of [
    [{ 'if-none-match': etag }, 304],
    [{ 'if-none-match': `"a,b", W/${etag}` }, 304],
    [{ 'if-none-match': '*' }, 304],
    [{ 'if-none-match': etag, 'cache-control': 'no-cache' }, 304],
    [{ 'if-none-match': '"other"' }, 200],
    [{ 'if-none-match': '"other"', 'if-modified-since': LATER_DATE }, 200],
    [{ 'if-none-match': etag, 'if-modified-since': EARLIER_DATE }, 304],
    [{ 'if-modified-since': EARLIER_DATE }, 200],
    [{ 'if-modified-since': MODIFIED_DATE }, 304],
    [{ 'if-modified-since': 'Monday, 03-Feb-20 04:05:06 GMT' }, 304],
    [{ 'if-modified-since': 'Sunday, 06-Nov-94 08:49:37 GMT' }, 200],
    [{ 'if-modified-since': 'Mon Feb  3 04:05:06 2020' }, 304],
    [{ 'if-modified-since': '2030' }, 200],
    [{ 'if-modified-since': 'Mon, 31 Feb 2021 00:00:00 GMT' }, 200],
    [{ 'if-modified-since': `${LATER_DATE}, ${LATER_DATE}` }, 200],
    [{ 'if-match': `"other", ${etag}` }, 200],
    [{ 'if-match': '*' }, 200],
    [{ 'if-match': `W/${etag}` }, 412],
    [{ 'if-match': '"other"', 'if-none-match': etag }, 412],
    [{ 'if-match': etag, 'if-unmodified-since': EARLIER_DATE }, 200],
    [{ 'if-unmodified-since': EARLIER_DATE }, 412],
    [{ 'if-unmodified-since': MODIFIED_DATE }, 200],
    [{ 'if-unmodified-since': 'soon' }, 200],
    [{ range: 'bytes=1-', 'if-none-match': etag }, 304],
    [{ range: 'bytes=99-', 'if-match': '"other"' }, 412],
    [{ range: 'bytes=1-', 'if-range': etag }, 206],
    [{ range: 'bytes=1-', 'if-range': MODIFIED_DATE }, 206],
    [{ range: 'bytes=1-', 'if-range': `W/${etag}` }, 200],
    [{ range: 'bytes=1-', 'if-range': LATER_DATE }, 200],
    [{ range: 'bytes=99-', 'if-range': '"other"' }, 200],
  ]) {
    assert.equal((await sendRawRequest(server, '/a', { headers })).status, status, JSON.stringify(headers));
  }
  assert.equal((await fetchPath(server, '/missing', { 'if-match': '*' })).status, 404);
  assert.equal((await fetchPath(server, '/', { 'if-match': etag })).status, 412);
});

testServedDirectory(
  'a 304 has the validators, and no body or Content-* headers',
  { files },
  async (server) => {
    const etag = await setMtimeAndGetEtag(server);
    for (const method of ['GET', 'HEAD']) {
      const { status, head, body } = await sendRawRequest(server, '/a', {
        method,
        headers: { 'If-None-Match': etag },
      });
      assert.deepEqual([status, body], [304, '']);
      assert.ok(head.includes(`ETag: ${etag}\r\n`));
      assert.doesNotMatch(head, /^(Content-|Transfer-)/im);
    }
  },
);

testServedDirectory(
  'each version of a file has a different ETag, even with the same size and mtime',
  {},
  async (server) => {
    const etags = new Set();
    for (let version = 0; version < 10; version++) {
      writeFiles(server.directory, { a: String(version) });
      utimesSync(join(server.directory, 'a'), 0, 0);
      etags.add((await fetchPath(server, '/a')).headers.etag);
    }
    assert.equal(etags.size, 10);
  },
);

testServedDirectory('Last-Modified is never in the future', { files }, async (server) => {
  utimesSync(join(server.directory, 'a'), new Date('2037-01-01'), new Date('2037-01-01'));
  const { headers } = await fetchPath(server, '/a');
  assert.ok(Date.parse(headers['last-modified']) <= Date.now() + 1000);
});

testServedDirectory(
  'the preconditions of a file reply use the validators in its headers option',
  { files },
  async (server) => {
    server.route('/f', {
      file: join(server.directory, 'a'),
      headers: { etag: '"v1"', 'last-modified': null },
    });
    assert.equal((await fetchPath(server, '/f', { 'if-none-match': '"v1"' })).status, 304);
    assert.equal((await fetchPath(server, '/f', { 'if-none-match': '"v1"' }, 'POST')).status, 412);
    assert.equal((await fetchPath(server, '/f', { 'if-range': '"v1"', range: 'bytes=8-' })).body, '89');
    assert.equal(
      (await fetchPath(server, '/f', { 'if-modified-since': 'Thu, 01 Jan 2099 00:00:00 GMT' })).status,
      200,
    );
  },
);

testServedDirectory(
  'a reply with an explicit status ignores conditions and ranges',
  { files },
  async (server) => {
    const headers = { ETag: '"v1"', 'Last-Modified': MODIFIED_DATE };
    server.route('/body', { status: 200, body: '0123456789', headers });
    server.route('/response', () => new Response('0123456789', { headers: { ETag: '"v1"' } }));
    server.route('/file', { status: 200, file: join(server.directory, 'a'), headers });
    server.route('/mount/*', { status: 200, directory: server.directory, headers });
    server.route('/rewrite', { status: 200, rewrite: '/implicit' });
    server.route('/implicit', { body: '0123456789', headers });
    for (const condition of [
      { 'if-none-match': '"v1"' },
      { 'if-modified-since': MODIFIED_DATE },
      { 'if-match': '"v0"' },
      { range: 'bytes=8-' },
    ]) {
      for (const path of ['/body', '/response', '/file', '/mount/a', '/rewrite']) {
        const response = await fetchPath(server, path, condition);
        assert.deepEqual(
          [path, response.status, response.headers.etag, response.body],
          [path, 200, '"v1"', '0123456789'],
        );
      }
      assert.equal((await fetchPath(server, '/mount/', condition)).status, 200);
    }
    assert.equal((await fetchPath(server, '/file')).headers['accept-ranges'], 'none');
  },
);

testInBothModes('a reply with a validator and no explicit status gets 304', async (server) => {
  server.route('/tag', () => ({ json: [1], headers: { ETag: 'W/"v1"' }, encoding: 'gzip' }));
  server.route('/bare', { body: 'a', headers: { ETag: 'v1' } });
  server.route('/date', { body: 'a', headers: { 'Last-Modified': MODIFIED_DATE } });
  server.route('/error', { status: 500, headers: { ETag: '"v1"' } });
  const { status, head, body } = await sendRawRequest(server, '/tag', {
    headers: { 'If-None-Match': '"v1"' },
  });
  assert.deepEqual([status, body], [304, '']);
  assert.doesNotMatch(head, /^Content-/im);
  assert.equal((await fetchPath(server, '/tag', { 'if-none-match': '"v2"' })).body, '[1]');
  assert.equal((await fetchPath(server, '/bare', { 'if-none-match': 'v1' })).status, 304);
  assert.equal((await fetchPath(server, '/date', { 'if-modified-since': MODIFIED_DATE })).status, 304);
  assert.equal((await fetchPath(server, '/error', { 'if-none-match': '"v1"' })).status, 500);
  assert.equal((await fetchPath(server, '/tag', { 'if-none-match': '"v1"' }, 'PUT')).status, 200);
  assert.equal((await fetchPath(server, '/tag', { 'if-match': '"v0"' }, 'PUT')).status, 200);
});

test('a 304 destroys the unsent body stream', () =>
  withServer({}, async (server) => {
    const body = new Readable({ read() {} });
    server.route('/', { body, headers: { ETag: '"v1"' } });
    assert.equal((await fetchPath(server, '/', { 'if-none-match': '"v1"' })).status, 304);
    await finished(body).catch(() => {});
    assert.ok(body.destroyed);
  }));

testServedDirectory('OPTIONS and TRACE ignore preconditions', { files }, async (server) => {
  server.route('/it', { file: join(server.directory, 'a') });
  const getStatus = async (method) =>
    (await sendRawRequest(server, '/it', { method, headers: { 'If-Match': '"other"' } })).status;
  assert.deepEqual(await Promise.all(['OPTIONS', 'TRACE', 'PUT'].map(getStatus)), [200, 200, 412]);
});
