// Verification of requests that are never routed, because they are malformed, too large or interrupted.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import WebSocket from 'ws';
import { waitForEvent } from '../support/events.ts';
import { testInBothModes } from '../support/modes.ts';
import { collectProblems } from '../support/problems.ts';
import { testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../support/raw-client.ts';

const STRICT = { strict: true, limits: { body: 10, head: 1000 } };
const TOO_LARGE_MESSAGE = "The request's body is larger than limits.body, which is 10 bytes.";

async function abortUpload(server, client, path) {
  const { upload, abort } = client.open(path, { method: 'POST' });
  upload.write('abc');
  await server.nextRequest('*', { early: true });
  await server.settle();
  abort();
  await server.nextExchange();
}

testInBothModes("strict reports fetch's lower-case method", STRICT, async (server) => {
  server.route('PATCH /users/7', 'ok', { optional: true });
  // Suppress the warning that fetch prints for a lower-case method.
  const { emitWarning } = process;
  process.emitWarning = () => {};
  const response = await fetch(server.url('/users/7'), { method: 'patch' });
  process.emitWarning = emitWarning;
  assert.equal(response.status, 400);
  assert.deepEqual(await collectProblems(server.close), [
    'The server could not read "patch /users/7 HTTP/1.1".\n' +
      'The request is malformed: its method has a lower-case letter, and methods are case-sensitive.',
  ]);
});

for (const [name, bytes, problem] of [
  [
    'a malformed header',
    'GET /it HTTP/1.1\r\nHost: localhost\r\nNo colon\r\n\r\n',
    /^The server could not read "GET \/it HTTP\/1.1"\./,
  ],
  [
    'a malformed chunk',
    'POST /it HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n',
    /^The server could not read "POST \/it"\.\nThe request is malformed/,
  ],
  [
    'a head that is too large',
    `GET /it HTTP/1.1\r\nHost: localhost\r\nA: ${'a'.repeat(2000)}\r\n\r\n`,
    /limits\.head/,
  ],
  [
    'a TLS handshake',
    '\x16\x03\x01\x00\x01\x01\r\n\r\n',
    /^The server could not read a request\.\n.*https: true/,
  ],
  [
    'control characters',
    'G\x1b[2J / HTTP/1.1\r\nHost: localhost\r\n\r\n',
    /^The server could not read "G\\x1b\[2J \/ HTTP/,
  ],
]) {
  testInBothModes(`strict reports ${name} once, even if a route matches`, STRICT, async (server) => {
    server.route('*', 'ok', { optional: true });
    await sendRawBytes(server, bytes);
    const [first, ...others] = await collectProblems(server.reset);
    assert.match(first, problem);
    assert.deepEqual(others, []);
  });
}

testInBothModes('strict reports an HTTP/2 protocol error', { ...STRICT, http2: true }, async (server) => {
  const settingsOfWrongLength = '\x00\x00\x01\x04\x00\x00\x00\x00\x00\x00';
  await sendRawBytes(server, `PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${settingsOfWrongLength}`);
  assert.match(
    (await collectProblems(server.reset)).join('|'),
    /^The server could not read a request\.\n[^|]*HTTP\/2[^|]*$/,
  );
});

testInBothModes('strict does not report a malformed WebSocket frame', STRICT, async (server) => {
  server.route('/socket', { websocket: () => {} });
  const socket = new WebSocket(server.url('/socket', { scheme: 'ws' }));
  await once(socket, 'open');
  const badRequestEvent = waitForEvent(server, 'bad-request');
  socket.send('unmasked', { mask: false });
  await badRequestEvent;
  assert.deepEqual(await collectProblems(server.close), []);
});

for (const headers of [{ 'content-length': '11' }, {}]) {
  const lengthSource = 'content-length' in headers ? 'declared' : 'streamed';
  testOnAllProtocols(
    `strict reports a ${lengthSource} length above limits.body if no route matches`,
    STRICT,
    async (server, client) => {
      server.route('POST /upload', 'ok', { optional: true });
      for (const path of ['/upload', '/uplaod']) {
        const { upload } = client.open(path, { method: 'POST', headers });
        upload.write('0123456789');
        upload.end('!');
        assert.equal((await server.nextExchange()).response.status, 413);
      }
      assert.deepEqual(await collectProblems(server.reset), [
        `No route matches POST /uplaod.\n${TOO_LARGE_MESSAGE}\nNearest: POST /upload\n  path: expected "/upload", received "/uplaod"`,
      ]);
    },
  );
}

testOnAllProtocols(
  'strict reports a head above limits.head if no route matches',
  STRICT,
  async (server, { request }) => {
    assert.equal((await request('/it', { headers: { a: 'a'.repeat(2000) } })).status, 431);
    assert.match((await collectProblems(server.reset)).join('|'), /^[^|]*\/it[^|]*limits\.head[^|]*$/);
  },
);

testOnAllProtocols(
  'strict reports an interrupted upload if no route matches its head',
  STRICT,
  async (server, client) => {
    server.route({ path: '/upload', json: { a: 1 } }, 'ok', { optional: true });
    await abortUpload(server, client, '/upload');
    assert.deepEqual(await collectProblems(server.reset), []);
    await abortUpload(server, client, '/stray');
    assert.deepEqual(await collectProblems(server.reset), [
      'No route matches POST /stray.\nIts body was interrupted after 3 bytes.',
    ]);
  },
);

testInBothModes('strict reports an unmatched upload that close() interrupts', STRICT, async (server) => {
  await (
    await connectRawClient(server)
  ).write('POST /stray HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nabc');
  assert.match(
    (await collectProblems(server.close))[0],
    /^No route matches POST \/stray\.\nIts body was interrupted/,
  );
});

testInBothModes(
  'strict does not report an interrupted upload whose retry has exhausted its route',
  STRICT,
  async (server) => {
    server.route('POST /it', 'ok', { times: 1 });
    const first = await connectRawClient(server);
    await first.write('POST /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nabc');
    await server.nextRequest('*', { early: true });
    await sendRawRequest(server, '/it', { method: 'POST' });
    first.socket.destroy();
    assert.deepEqual(await collectProblems(server.close), []);
  },
);

for (const [name, options, path] of [
  ['a fallback', { fallback: 'ok' }, '/it'],
  ['a server-wide listener', { listener: (req, res) => req.resume().on('end', () => res.end()) }, '/it'],
  ['a fixed route', { fixedRoutes: true }, '/echo'],
]) {
  testOnAllProtocols(
    `with ${name}, strict does not report an interrupted or oversized body`,
    { ...STRICT, ...options },
    async (server, client) => {
      await abortUpload(server, client, path);
      await client.request(path, { body: 'more than ten bytes' });
      assert.deepEqual(await collectProblems(server.close), []);
    },
  );
}

testInBothModes(
  'with a fallback, strict does not report a malformed request',
  { ...STRICT, fallback: 'ok' },
  async (server) => {
    assert.equal((await sendRawRequest(server, '/it', { method: 'patch' })).status, 400);
    assert.deepEqual(await collectProblems(server.close), []);
  },
);

testOnAllProtocols(
  'strict does not report an upload that a disturbance interrupts',
  { strict: true, handler: () => 'ok' },
  async (server, { request }) => {
    server.disturb('POST /it', { fault: { at: 'upload', effect: 'close', bytes: 2 } });
    assert.ok((await request('/it', { body: 'abcdef' })).error);
    assert.deepEqual(await collectProblems(server.close), []);
  },
);

testInBothModes('strict does not report a request that began before reset()', STRICT, async (server) => {
  const clients = [await connectRawClient(server), await connectRawClient(server)];
  for (const client of clients)
    await client.write('POST /old HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n');
  await server.settle();
  server.reset();
  clients[0].socket.end();
  await clients[1].write('zz\r\n');
  await Promise.all(clients.map(({ ended }) => ended));
  assert.deepEqual(await collectProblems(server.close), []);
});

testInBothModes(
  'an error that a pattern function throws for an oversized request is reported as a handler error',
  STRICT,
  async (server) => {
    server.route({ headers: { host: (host) => host.no.such } }, 'ok', { optional: true });
    await sendRawRequest(server, '/it', { method: 'POST', headers: { 'Content-Length': 11 } });
    assert.equal(server.takeErrors()[0].name, 'TypeError');
  },
);
