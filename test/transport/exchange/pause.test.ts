import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import WebSocket from 'ws';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { createClient, testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const NO_DEFAULT_HEADERS = {
  headers: { Server: null, Date: null, 'Keep-Alive': null, 'Content-Type': null },
};
const HEAD = 'HTTP/1.1 200 OK\r\nContent-Length: 6\r\nConnection: close\r\n\r\n';
const CHUNKED_HEAD = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n';
const POST =
  'POST /it HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 10\r\n\r\n0123456789';
const createPauseReply = (position, delay) => ({ fault: { ...position, effect: 'pause', delay } });

/** Each row has the fault's position, the text sent before the pause, the text sent after it, and an optional body. */
const CASES = [
  [{ at: 'upload', bytes: Infinity }, '', `${HEAD}abcdef`],
  [{ at: 'head' }, '', `${HEAD}abcdef`],
  [{ at: 'head', bytes: 10 }, HEAD.slice(0, 10), `${HEAD.slice(10)}abcdef`],
  [{ at: 'head', bytes: Infinity }, HEAD, 'abcdef'],
  [{ at: 'body', bytes: 0 }, HEAD, 'abcdef'],
  [{ at: 'body' }, `${HEAD}abc`, 'def'],
  [{ at: 'body', bytes: Infinity }, `${CHUNKED_HEAD}6\r\nabcdef\r\n`, '0\r\n\r\n'],
  [{ at: 'body', bytes: 4 }, `${CHUNKED_HEAD}3\r\nabc\r\n1\r\nd\r\n`, '2\r\nef\r\n0\r\n\r\n', ['abc', 'def']],
];

testInBothModes("'pause' starts at the specified byte", NO_DEFAULT_HEADERS, async (server) => {
  for (const [position, textBefore, , body = 'abcdef'] of CASES) {
    server.route('/it', { body, ...createPauseReply(position, '10m') });
    const client = await connectRawClient(server);
    await client.write(POST);
    await Promise.all([client.waitForText(textBefore), server.nextRequest('/it')]);
    await sendRawRequest(server, '/status/200');
    client.socket.end();
    assert.deepEqual([position, (await client.ended).text], [position, textBefore]);
    assert.equal((await server.nextExchange('/it')).outcome, 'aborted');
  }
});

testInBothModes(
  "after a 'pause', the rest of the response is sent unchanged, and the outcome is 'completed'",
  NO_DEFAULT_HEADERS,
  async (server) => {
    for (const [position, textBefore, textAfter, body = 'abcdef'] of CASES) {
      server.route('/it', { body, ...createPauseReply(position, '30ms') });
      assert.deepEqual(
        [position, (await sendRawBytes(server, POST)).text],
        [position, textBefore + textAfter],
      );
      const { outcome, duration, response } = await server.nextExchange();
      assert.deepEqual(
        [outcome, duration >= 30, response.status, response.bytes],
        ['completed', true, 200, 6],
      );
    }
  },
);

testOnAllProtocols(
  'every kind of content can pause at every position, and the connection is reused',
  async (server, { request }) => {
    const file = new URL(import.meta.url);
    for (const [content, expectedBody] of [
      [{ body: 'abcdef' }, 'abcdef'],
      [{ body: '' }, ''],
      [{ file }, readFileSync(file, 'utf8')],
      [{ rewrite: '/repeat/3/x' }, 'xxx'],
      [{ listener: (request, response) => request.pipe(response) }, 'upload'],
    ]) {
      for (const at of ['upload', 'head', 'body']) {
        for (const bytes of [undefined, 2, Infinity]) {
          server.route('/it', { ...content, ...createPauseReply({ at, bytes }, 1) });
          const { body, error } = await request('/it', { body: 'upload' });
          const { outcome } = await server.nextExchange();
          assert.deepEqual(
            [at, bytes, body, error, outcome],
            [at, bytes, expectedBody, undefined, 'completed'],
          );
        }
      }
    }
    assert.equal(new Set(server.requests.map(({ connection }) => connection.id)).size, 1);
  },
);

testOnAllProtocols(
  "'pause' does not delay a response that is already complete",
  async (server, { request }) => {
    for (const at of ['head', 'body']) {
      server.route('/it', { status: 204, ...createPauseReply({ at, bytes: Infinity }, '10m') });
      assert.equal((await request('/it')).status, 204);
      assert.equal((await server.nextExchange()).outcome, 'completed');
    }
  },
);

testInBothModes("on HTTP/2, 'pause' blocks only its own stream", { http2: true }, async (server) => {
  const { open, request, close } = createClient(server, 'h2c');
  for (const faultPath of ['upload/pause?bytes=1', 'head/pause?bytes=5', 'body/pause?bytes=5']) {
    open(`/fault/${faultPath}&delay=10m`, { method: 'POST' }).upload.end(Buffer.alloc(300_000));
    assert.equal((await request('/echo/body', { body: Buffer.alloc(300_000) })).bytes.length, 300_000);
  }
  assert.deepEqual(
    server.exchanges.map(({ request }) => request.path),
    Array(3).fill('/echo/body'),
  );
  close();
});

testInBothModes("a WebSocket opens after a 'pause' inside the response head", async (server) => {
  server.route('/it', { websocket: 'echo', ...createPauseReply({ at: 'head', bytes: 5 }, '10ms') });
  const client = new WebSocket(server.url('/it', { scheme: 'ws' }));
  await once(client, 'open');
  client.send('hello');
  assert.equal(String((await once(client, 'message'))[0]), 'hello');
  client.close();
});

testOnAllProtocols(
  "a connection resumes after a 'pause' at 'accept' or 'handshake'",
  async (server, { request, protocol }) => {
    const stages = protocol === 'https' || protocol === 'h2' ? ['accept', 'handshake'] : ['accept'];
    for (const at of stages) server.failConnections({ at, effect: 'pause', delay: '40ms' });
    const startTime = performance.now();
    assert.equal((await request('/echo/body', { body: Buffer.alloc(3_000_000) })).bytes.length, 3_000_000);
    assert.ok(performance.now() - startTime >= 40 * stages.length);
    assert.equal((await server.nextExchange()).outcome, 'completed');
    server.verify();
  },
);

testInBothModes(
  'a client disconnect is detected on a paused connection, and no request is read',
  async (server) => {
    server.failConnections({ at: 'accept', effect: 'pause', delay: '10m' });
    const closeEvent = waitForEvent(server, 'connection-close');
    const client = await connectRawClient(server);
    client.socket.end(POST);
    assert.deepEqual([(await closeEvent).reason, server.requests], ['client', []]);
  },
);
