import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { join } from 'node:path';
import * as fc from 'fast-check';
import { fetchPath, testServedDirectory } from '../../support/directories.ts';

const files = { 'a.txt': '0123456789', empty: '' };

testServedDirectory('a single range gets 206 with Content-Range', { files }, async (server) => {
  for (const [range, body, byteRange] of [
    ['bytes=0-0', '0', '0-0'],
    ['bytes=2-4', '234', '2-4'],
    ['bytes=7-', '789', '7-9'],
    ['bytes=-2', '89', '8-9'],
    ['bytes=-11', '0123456789', '0-9'],
    ['bytes=8-99999999999999999999', '89', '8-9'],
    ['Bytes=1-2, ,2-3', '123', '1-3'],
    ['bytes=20-30,9-', '9', '9-9'],
  ]) {
    const { status, headers, body: receivedBody } = await fetchPath(server, '/a.txt', { range });
    assert.deepEqual(
      [status, receivedBody, headers['content-range']],
      [206, body, `bytes ${byteRange}/10`],
      range,
    );
    assert.equal(headers['content-length'], String(body.length));
  }
});

testServedDirectory('a range that selects nothing gets 416', { files }, async (server) => {
  for (const range of ['bytes=10-', 'bytes=-0', 'bytes=5-2']) {
    const { status, headers } = await fetchPath(server, '/a.txt', { range });
    assert.deepEqual([status, headers['content-range']], [416, 'bytes */10'], range);
  }
});

testServedDirectory('a Range that does not apply is ignored', { files }, async (server) => {
  for (const range of ['lines=1-2', 'bytes=a-b', 'bytes=', 'bytes=-', '1-2']) {
    const { status, headers } = await fetchPath(server, '/a.txt', { range });
    assert.deepEqual([status, headers['accept-ranges']], [200, 'bytes'], range);
  }
  assert.equal((await fetchPath(server, '/a.txt', { range: 'bytes=1-2' }, 'HEAD')).status, 200);
  assert.equal((await fetchPath(server, '/empty', { range: 'bytes=-1' })).status, 200);
});

testServedDirectory('several ranges get a multipart/byteranges body', { files }, async (server) => {
  server.route('/f', {
    file: join(server.directory, 'a.txt'),
    headers: { 'content-type': 'a/b' },
  });
  for (const [path, type] of [
    ['/a.txt', 'text/plain; charset=utf-8'],
    ['/f', 'a/b'],
  ]) {
    const { status, headers, body } = await fetchPath(server, path, { range: 'bytes=-2,0-1' });
    const [, boundary] = /^multipart\/byteranges; boundary=(.+)$/.exec(headers['content-type']);
    const formatPart = (byteRange, text) =>
      `--${boundary}\r\nContent-Type: ${type}\r\nContent-Range: bytes ${byteRange}/10\r\n\r\n${text}\r\n`;
    assert.equal(status, 206);
    assert.equal(body, `${formatPart('8-9', '89')}${formatPart('0-1', '01')}--${boundary}--\r\n`);
  }
});

testServedDirectory(
  'encoding, a status or Accept-Ranges: none disables ranges',
  { files },
  async (server) => {
    const file = join(server.directory, 'a.txt');
    for (const replyOptions of [
      { encoding: 'gzip' },
      { status: 203 },
      { headers: { 'Accept-Ranges': 'none' } },
    ]) {
      server.route('/f', { file, ...replyOptions });
      const { status, body } = await fetchPath(server, '/f', { range: 'bytes=1-2' });
      assert.deepEqual([status, body], [replyOptions.status ?? 200, '0123456789']);
    }
  },
);

const largeContent = randomBytes(2_500_000);

testServedDirectory(
  'any range of a large file returns the correct bytes',
  { files: { big: largeContent } },
  async (server) => {
    const offset = fc.noBias(fc.nat(largeContent.length - 1));
    const property = fc.asyncProperty(offset, offset, async (firstOffset, secondOffset) => {
      const [start, end] = [Math.min(firstOffset, secondOffset), Math.max(firstOffset, secondOffset)];
      const response = await fetch(server.url('/big'), { headers: { range: `bytes=${start}-${end}` } });
      assert.ok(largeContent.subarray(start, end + 1).equals(Buffer.from(await response.arrayBuffer())));
    });
    await fc.assert(property, { seed: 5, numRuns: 15 });
  },
);
