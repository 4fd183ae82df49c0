import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import { withServer } from 'http-sparring';
import { first } from 'rxjs';
import { Agent } from 'undici';
import { collectValues, waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

testInBothModes(
  'maxconn counts idle HTTP and HTTPS connections together',
  { maxconn: 2, https: true },
  async (server) => {
    const plainClient = await connectRawClient(server);
    await connectRawClient(server, { secure: true });
    const refuseEvent = waitForEvent(server, 'connection-refuse');
    assert.equal((await sendRawRequest(server, '/status/200')).text, '');
    assert.match((await refuseEvent).message, /maxconn is 2/);
    assert.deepEqual(server.stats, {
      requests: 0,
      forgotten: 0,
      connections: 2,
      openConnections: 2,
      peakConnections: 2,
    });
    plainClient.socket.destroy();
    assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
  },
);

testInBothModes(
  'a client that disconnects during a delay frees its maxconn slot immediately',
  { maxconn: 1 },
  async (server) => {
    for (let index = 0; index < 30; index++) {
      const client = await connectRawClient(server);
      await client.write('GET /delay/60 HTTP/1.1\r\nHost: localhost\r\n\r\n');
      await server.nextRequest();
      client.socket.destroy();
    }
    assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
    assert.equal(server.stats.peakConnections, 1);
  },
);

testInBothModes(
  'keepAlive: false closes the connection after each reply',
  { keepAlive: false, maxconn: 1 },
  async (server) => {
    const events = collectValues(server.events$);
    for (let index = 0; index < 20; index++) {
      assert.match(
        (await sendRawBytes(server, 'GET /status/200 HTTP/1.1\r\nHost: localhost\r\n\r\n')).head,
        /Connection: close/,
      );
    }
    assert.equal(server.stats.openConnections, 0);
    assert.equal(events.filter(({ reason }) => reason === 'completed').length, 20);
  },
);

testInBothModes(
  'timeout closes a connection at any stage',
  { timeout: '150ms', https: true, http2: true },
  async (server) => {
    const events = collectValues(server.events$);
    const stageInputs = [
      '',
      'PR',
      '\x16\x03\x01\x00\x05\x01',
      'GET / HT',
      'POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n\r\nab',
    ];
    stageInputs.push(
      'GET /delay/60 HTTP/1.1\r\nHost: localhost\r\n\r\n',
      'GET /status/200 HTTP/1.1\r\nHost: localhost\r\n\r\n',
      'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n',
    );
    const closePromises = stageInputs.map(async (bytes) => {
      const startTime = performance.now();
      await sendRawBytes(server, bytes);
      assert.ok(performance.now() - startTime >= 150);
    });
    await Promise.all([...closePromises, sendRawBytes(server, '', { secure: true })]);
    assert.equal(server.stats.openConnections, 0);
    const closeEvents = events.filter(({ type }) => type === 'connection-close');
    assert.deepEqual(
      closeEvents.map(({ reason }) => reason),
      Array(stageInputs.length + 1).fill('timeout'),
    );
    assert.match(closeEvents[0].message, /150ms.*timeout/);
  },
);

testOnAllProtocols(
  'timeout ends a delay, but not a throttled reply that keeps sending bytes',
  { timeout: '600ms' },
  async (server, { request }) => {
    server.route('/drip', { body: 'x'.repeat(36), throttle: { bytes: 1, every: '20ms' } });
    assert.equal((await request('/drip')).body.length, 36);
    assert.ok((await request('/delay/60')).error);
    assert.equal((await server.nextExchange('/delay/60')).outcome, 'timeout');
  },
);

test('bytes that arrive while the event loop is blocked count as activity for timeout', () =>
  withServer({ timeout: '200ms' }, async (server) => {
    server.events$
      .pipe(first())
      .subscribe(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300));
    assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
  }));

for (const [name, answer] of Object.entries({
  delay: { body: 'late', delay: 100 },
  handler: () => sleep(100, 'late'),
})) {
  test(`timeout fires before a slower ${name}, even if the event loop was blocked past both deadlines`, () =>
    withServer({ timeout: 50 }, async (server) => {
      server.route('/it', answer);
      const response = sendRawRequest(server, '/it');
      await server.nextRequest();
      await setImmediate();
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 150);
      assert.deepEqual([(await response).text, (await server.nextExchange()).outcome], ['', 'timeout']);
    }));
}

testInBothModes('the Keep-Alive header makes undici reuse an idle connection', async (server) => {
  // Without the Keep-Alive response header, this client would close the connection after 1 ms.
  const dispatcher = new Agent({ keepAliveTimeout: 1, connections: 1 });
  const fetchText = async (path) =>
    (await dispatcher.request({ origin: server.uri.slice(0, -1), path, method: 'GET' })).body.text();
  await fetchText('/status/200');
  await sendRawRequest(server, '/delay/0.05');
  await fetchText('/status/200');
  assert.deepEqual(
    server.requests.map(({ connection }) => connection.id),
    [1, 2, 1],
  );
  await dispatcher.destroy();
});

const MALFORMED_REQUESTS = [
  ['nonsense\r\n\r\n', /method/i],
  ['GET / HTTP/9.9\r\n\r\n', /version/i],
  ['GET / HTTP/1.1\r\nHost: localhost\r\nNo colon\r\n\r\n', /header/i],
  ['GET / HTTP/1.1\nHost: a\n\n', /malformed/],
  ['GET / HTTP/1.1\n\n', /malformed/],
  ['GET / HTTP/1.1\nHost: a\r\n\r\n', /malformed/],
  ['GET / HTTP/1.1\r\nHost: a\r\n\n', /malformed/],
  ['GET / HTTP/1.1\r\nHost: a\r\n\rX\r\n\r\n', /malformed/],
  ['GET / HTTP/1.1\r\nHost: localhost\r\nHost : a\r\n\r\n', /header/i],
  ['GET / HTTP/1.1\r\nHost: localhost\r\nTwo words: a\r\n\r\n', /header/i],
  ['GET / HTTP/1.1\r\nHost: localhost\r\n: a\r\n\r\n', /header/i],
  ['GET /a\tb HTTP/1.1\r\nHost: localhost\r\n\r\n', /invalid char/i],
  ['GET /\xe9 HTTP/1.1\r\nHost: localhost\r\n\r\n', /invalid char/i],
  ['POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n', /Content-Length/i],
  [
    'POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n',
    /Content-Length|Transfer/i,
  ],
  ['POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: gzip\r\n\r\n', /Transfer-Encoding/i],
  ['\x16\x03\x01\x02\x00\x01', /https: true/],
  ['PRI * HTTP/2.0\r\n\r\n', /http2: true/],
];

testInBothModes(
  "a malformed request gets 400 and emits 'bad-request', and the server keeps serving",
  async (server) => {
    for (const [bytes, expectedCause] of MALFORMED_REQUESTS) {
      const event = waitForEvent(server, 'bad-request');
      const { status, body, ending } = await sendRawBytes(server, bytes);
      assert.deepEqual([bytes, status, ending], [bytes, 400, 'FIN']);
      assert.match(body, expectedCause);
      assert.equal((await event).bytes.toString('latin1'), bytes);
    }
    assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
  },
);

testInBothModes(
  'a 400 is sent after earlier pipelined replies, and an invalid chunk size makes the request incomplete',
  async (server) => {
    const { text } = await sendRawBytes(server, 'GET /delay/0.02 HTTP/1.1\r\nHost: localhost\r\n\r\n\0');
    assert.match(text, /^HTTP\/1.1 200.*HTTP\/1.1 400/s);
    const badChunkResponse = await sendRawBytes(
      server,
      'POST /bad HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\nzz\r\n',
    );
    const { request, outcome } = await server.nextExchange('/bad');
    assert.deepEqual(
      [badChunkResponse.status, request.text(), request.complete, outcome],
      [400, 'ab', false, 'error'],
    );
  },
);

testOnAllProtocols(
  'a head that exceeds limits.head gets 431',
  { limits: { head: 1000 } },
  async (server, { request }) => {
    const event = waitForEvent(server, 'bad-request');
    const { status, body } = await request('/echo', { headers: { big: 'x'.repeat(1000) } });
    assert.deepEqual([status, (await event).status], [431, 431]);
    assert.match(body, /limits\.head, which is 1000/);
    assert.equal((await request('/echo')).status, 200);
  },
);

testInBothModes(
  'limits.head and limits.body are exact to the byte',
  { limits: { head: 100, body: 3 } },
  async (server) => {
    const formatSizedRequest = (headLength, bodyLength) =>
      `${`POST /echo HTTP/1.0\r\nContent-Length: ${bodyLength}\r\nX: `.padEnd(headLength - 4, 'x')}\r\n\r\n${'x'.repeat(bodyLength)}`;
    const statuses = [];
    for (const sizes of [
      [100, 3],
      [101, 3],
      [100, 4],
    ])
      statuses.push((await sendRawBytes(server, formatSizedRequest(...sizes))).status);
    assert.deepEqual(statuses, [200, 431, 413]);
  },
);

testOnAllProtocols(
  'a body that exceeds limits.body gets 413 immediately',
  { limits: { body: 10 } },
  async (server, { open, request }) => {
    for (const headers of [{ 'content-length': 1e9 }, {}]) {
      const call = open('/echo', { method: 'POST', headers });
      call.upload.write('x'.repeat(11));
      await call.waitForText('limits.body, which is 10 bytes');
      const { request: recordedRequest, response, outcome } = await server.nextExchange();
      assert.deepEqual([response.status, recordedRequest.complete, outcome], [413, false, 'error']);
    }
    assert.equal((await request('/echo/body', { body: '0123456789' })).body, '0123456789');
  },
);

testInBothModes(
  'a chunk size that exceeds limits.body gets 413 before the chunk data arrives',
  { limits: { body: 10 } },
  async (server) => {
    const requestPrefix =
      'POST /echo/body HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nabcd\r\n';
    assert.equal((await sendRawBytes(server, `${requestPrefix}6\r\nefghij\r\n0\r\n\r\n`)).body, 'abcdefghij');
    assert.equal((await sendRawBytes(server, `${requestPrefix}7\r\n`)).status, 413);
  },
);

testOnAllProtocols('an aborted upload is recorded, and is not answered', async (server, { open }) => {
  const route = server.route('/it', 'unused', { optional: true });
  const call = open('/it', { method: 'POST', headers: { 'content-length': 1000 } });
  await new Promise((resolve) => call.upload.write('0123456789', resolve));
  await server.nextRequest('/it', { early: true });
  await sendRawRequest(server, '/status/200');
  call.abort();
  const { request, outcome } = await server.nextExchange('/it');
  assert.deepEqual([request.text(), request.complete, outcome], ['0123456789', false, 'aborted']);
  assert.deepEqual(route.requests, []);
});

testInBothModes("a truncated head emits 'bad-request'", async (server) => {
  const event = waitForEvent(server, 'bad-request');
  (await connectRawClient(server)).socket.end('GET /half HT');
  assert.equal(String((await event).bytes), 'GET /half HT');
});
