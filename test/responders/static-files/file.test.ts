import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readdirSync, readlinkSync, renameSync, truncateSync } from 'node:fs';
import http2 from 'node:http2';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { withServer } from 'http-sparring';
import { filter, firstValueFrom } from 'rxjs';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';
import { createTempDirectory, fetchPath } from '../../support/directories.ts';

/** Creates a sparse 5 GiB file, far larger than any socket's buffers, and returns its path. */
function createHugeFile(t) {
  const file = join(createTempDirectory(t, { huge: '' }), 'huge');
  truncateSync(file, 5 * 2 ** 30);
  return file;
}

testInBothModes('{ file } sends one file, to any method', async (server, t) => {
  server.route('/report', { file: join(createTempDirectory(t, { 'a.csv': 'a,b' }), 'a.csv') });
  const { headers, body } = await fetchPath(server, '/report', {}, 'POST');
  assert.deepEqual(
    [headers['content-type'], headers['content-length'], body],
    ['text/csv; charset=utf-8', '3', 'a,b'],
  );
});

testInBothModes('a file that cannot be sent is a handler error', async (server, t) => {
  const root = createTempDirectory(t);
  for (const [file, message] of [
    [join(root, 'gone'), /gone' does not exist/],
    [root, /is a directory. To serve it, write \{ directory \}/],
  ]) {
    server.route('/f', { file });
    assert.equal((await fetchPath(server, '/f')).status, 500);
    assert.match(server.takeErrors()[0].message, message);
  }
});

testInBothModes('encoding and trailers work on a file', async (server, t) => {
  const file = join(createTempDirectory(t, { a: 'abc' }), 'a');
  server.route('/plain', { file });
  server.route('/br', { file, encoding: 'br' });
  server.route('/trailers', { file, trailers: { 'X-Sum': '1' } });
  const encoded = await fetchPath(server, '/br');
  assert.deepEqual([encoded.headers['content-encoding'], encoded.body], ['br', 'abc']);
  assert.notEqual(encoded.headers.etag, (await fetchPath(server, '/plain')).headers.etag);
  assert.equal((await sendRawRequest(server, '/trailers')).body, '3\r\nabc\r\n0\r\nX-Sum: 1\r\n\r\n');
});

testInBothModes(
  'throttle and fault work on a mount, and count from the start of a range',
  async (server, t) => {
    const directory = createTempDirectory(t, { a: '0123456789' });
    server.route('/slow/*', { directory, throttle: { bytes: 4, every: '30ms' } });
    server.route('/cut/*', { directory, fault: { at: 'body', effect: 'close', bytes: 3 } });
    server.route('/half/*', { directory, fault: { at: 'body', effect: 'close' } });
    const start = performance.now();
    assert.equal((await fetchPath(server, '/slow/a')).body, '0123456789');
    assert.ok(performance.now() - start >= 60);
    assert.equal((await sendRawRequest(server, '/cut/a', { headers: { Range: 'bytes=4-' } })).body, '456');
    assert.equal((await sendRawRequest(server, '/half/a')).body, '01234');
  },
);

testInBothModes('a client that has sent FIN still gets a file', async (server, t) => {
  server.route('/*', { directory: createTempDirectory(t, { a: 'abc' }) });
  const client = await connectRawClient(server, { allowHalfOpen: true });
  client.socket.end('GET /a HTTP/1.0\r\n\r\n');
  assert.match((await client.ended).text, /\r\n\r\nabc$/);
});

testInBothModes('a range can start at an offset above 4 GiB', async (server, t) => {
  server.route('/f', { file: createHugeFile(t) });
  const { headers, body } = await fetchPath(server, '/f', { range: 'bytes=-2' });
  assert.deepEqual([headers['content-range'], body], ['bytes 5368709118-5368709119/5368709120', '\0\0']);
});

testInBothModes(
  'a file that shrinks while it is being sent truncates the reply, and causes a handler error',
  async (server, t) => {
    const file = createHugeFile(t);
    server.route('/f', { file });
    const response = await fetch(server.url('/f'));
    truncateSync(file, 0);
    await assert.rejects(response.arrayBuffer(), /terminated/);
    assert.equal((await server.nextExchange()).outcome, 'error');
    assert.match(server.takeErrors()[0].message, /shrank while it was being sent/);
  },
);

testInBothModes('a file that is replaced after its path was resolved is not sent', async (server, t) => {
  const root = createTempDirectory(t, { a: 'old', b: 'new' });
  server.route('/*', { directory: root, informational: 103, delay: '1s' });
  const handlerError = firstValueFrom(server.events$.pipe(filter(({ type }) => type === 'handler-error')));
  const client = await connectRawClient(server);
  await client.write('GET /a HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n');
  await client.waitForText('103');
  renameSync(join(root, 'b'), join(root, 'a'));
  assert.doesNotMatch((await client.ended).text, /new$/);
  await handlerError;
  assert.match(server.takeErrors()[0].message, /was replaced while it was being sent/);
});

test('a file is open only while it is sent', { skip: process.platform !== 'linux' }, (t) =>
  withServer({}, async (server) => {
    const file = createHugeFile(t);
    const readDescriptorPath = (descriptor) => {
      try {
        return readlinkSync(`/proc/self/fd/${descriptor}`);
      } catch {
        return 'closed since it was listed';
      }
    };
    const isOpen = () => readdirSync('/proc/self/fd').map(readDescriptorPath).includes(file);
    server.route('/f', { file });
    await fetchPath(server, '/f', {}, 'HEAD');
    await fetchPath(server, '/f', { 'if-none-match': '*' });
    assert.equal(isOpen(), false);
    for (const stopTransfer of [(reader) => reader.cancel(), () => server.close()]) {
      const reader = (await fetch(server.url('/f'))).body.getReader();
      await reader.read();
      assert.equal(isOpen(), true);
      await stopTransfer(reader);
      // Poll, because no event reports that a file descriptor was closed.
      while (isOpen()) await sleep(5);
    }
  }),
);

testInBothModes('files, ranges and 304 responses work over HTTP/2', { http2: true }, async (server, t) => {
  server.route('/*', { directory: createTempDirectory(t, { a: '0123456789' }) });
  const session = http2.connect(server.uri);
  const sendRequest = async (headers) => {
    const stream = session.request({ ':path': '/a', ...headers });
    const [head] = await once(stream, 'response');
    return [head[':status'], await text(stream)];
  };
  assert.deepEqual(await sendRequest({}), [200, '0123456789']);
  assert.deepEqual(await sendRequest({ range: 'bytes=-2' }), [206, '89']);
  assert.deepEqual(await sendRequest({ 'if-none-match': '*' }), [304, '']);
  session.destroy();
});
