import assert from 'node:assert/strict';
import { once } from 'node:events';
import { collectValues, waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';
import { getResetDelay, canObserveClientReads } from '../../support/platform.ts';
import { OWN_PORT } from '../../support/ports.ts';

const OPTIONS = {
  https: true,
  timeout: Infinity,
  headers: { Server: null, Date: null, 'Keep-Alive': null, 'Content-Type': null },
};
const HEAD = 'HTTP/1.1 200 OK\r\nContent-Length: 6\r\nConnection: keep-alive\r\n\r\n';
const CHUNKED_HEAD = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: keep-alive\r\n\r\n';
const POST = 'POST /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\n0123456789';
const CASES = [
  [{ at: 'upload' }, ''],
  [{ at: 'upload', bytes: 4 }, ''],
  [{ at: 'upload', bytes: 99 }, ''],
  [{ at: 'upload', bytes: Infinity }, ''],
  [{ at: 'head' }, ''],
  [{ at: 'head', bytes: Infinity }, HEAD],
  [{ at: 'body', bytes: Infinity }, `${CHUNKED_HEAD}6\r\nabcdef\r\n`],
  [{ at: 'head', bytes: 10 }, HEAD.slice(0, 10)],
  [{ at: 'head', bytes: 999 }, HEAD],
  [{ at: 'body' }, `${HEAD}abc`],
  [{ at: 'body', bytes: 0 }, HEAD],
  [{ at: 'body', bytes: 6 }, `${HEAD}abcdef`],
  [{ at: 'body', bytes: 7 }, `${CHUNKED_HEAD}6\r\nabcdef\r\n`],
  [{ at: 'body' }, CHUNKED_HEAD, ''],
  [{ at: 'body' }, CHUNKED_HEAD, ['abc', 'def']],
  [{ at: 'body', bytes: 4 }, `${CHUNKED_HEAD}3\r\nabc\r\n1\r\nd\r\n`, ['abc', 'def']],
  [{ at: 'body', bytes: 99 }, `${CHUNKED_HEAD}3\r\nabc\r\n3\r\ndef\r\n`, ['abc', 'def']],
  [{ at: 'end' }, `${HEAD}abcdef`],
];

for (const secure of [false, true]) {
  const protocol = secure ? 'HTTPS' : 'HTTP';

  testInBothModes(
    `'close' is injected at the specified byte, and sends a FIN (${protocol})`,
    OPTIONS,
    async (server) => {
      for (const [position, expectedText, body = 'abcdef'] of CASES) {
        server.route('/it', { body, fault: { ...position, effect: 'close' } });
        const { text, ending } = await sendRawBytes(server, POST, { secure });
        assert.deepEqual([position, text, ending], [position, expectedText, 'FIN']);
        const { outcome, request } = await server.nextExchange();
        const uploadedText = '0123456789'.slice(0, position.at === 'upload' ? (position.bytes ?? 0) : 10);
        assert.deepEqual(
          [outcome, request.text(), request.complete],
          ['fault', uploadedText, uploadedText.length === 10],
        );
      }
    },
  );

  testInBothModes(
    `'reset' is injected at the specified byte, and sends an RST (${protocol})`,
    OPTIONS,
    async (server, _t, forked) => {
      for (const [position, expectedText, body = 'abcdef'] of CASES) {
        server.route('/it', { body, fault: { ...position, effect: 'reset', delay: getResetDelay(forked) } });
        const client = await connectRawClient(server, { secure });
        await client.write(POST);
        const { text, ending } = await client.ended;
        assert.deepEqual([position, text, ending], [position, expectedText, 'ECONNRESET']);
        assert.equal((await server.nextExchange()).outcome, 'fault');
      }
    },
  );

  testInBothModes(
    `'hang' is injected at the specified byte, and lasts until the client disconnects (${protocol})`,
    OPTIONS,
    async (server) => {
      for (const [position, expectedText, body = 'abcdef'] of CASES) {
        server.route('/it', { body, fault: { ...position, effect: 'hang' } });
        const client = await connectRawClient(server, { secure });
        await client.write(`${POST}GET /repeat/1/x HTTP/1.1\r\nHost: localhost\r\n\r\n`);
        await Promise.all([client.waitForText(expectedText), server.nextRequest('/it')]);
        await sendRawRequest(server, '/status/200');
        assert.equal(client.socket.readableEnded, false);
        client.socket.end();
        assert.deepEqual([position, await client.ended], [position, { text: expectedText, ending: 'FIN' }]);
        assert.equal((await server.nextExchange('/it')).outcome, position.at === 'end' ? 'fault' : 'aborted');
      }
    },
  );

  testInBothModes(`a reply can be truncated at every byte offset (${protocol})`, OPTIONS, async (server) => {
    const fullResponse = `${HEAD}abcdef`;
    for (let offset = 0; offset <= fullResponse.length; offset++) {
      const position =
        offset < HEAD.length ? { at: 'head', bytes: offset } : { at: 'body', bytes: offset - HEAD.length };
      server.route('/it', { body: 'abcdef', fault: { ...position, effect: 'close' } });
      assert.equal((await sendRawBytes(server, POST, { secure })).text, fullResponse.slice(0, offset));
      const { response } = await server.nextExchange();
      assert.equal(response?.bytes, offset < HEAD.length ? undefined : offset - HEAD.length);
    }
  });
}

testInBothModes("a 'body' fault counts encoded bytes, and waits for its delay", async (server) => {
  server.route('/it', {
    body: 'x'.repeat(5000),
    encoding: 'gzip',
    fault: { at: 'body', effect: 'close', bytes: 2, delay: '30ms' },
  });
  assert.equal((await sendRawRequest(server, '/it')).body, '\x1f\x8b');
  assert.ok((await server.nextExchange()).duration >= 30);
});

testInBothModes(
  "a request on a connection with a pending 'end' fault is recorded, but not answered",
  async (server) => {
    const route = server.route('/it', [
      { body: 'first', fault: { at: 'end', effect: 'close', delay: '2m' } },
      'second',
    ]);
    const client = await connectRawClient(server);
    await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await client.waitForText('first');
    await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await Promise.all([server.nextRequest(), server.nextRequest()]);
    assert.equal((await sendRawRequest(server, '/it')).body, 'second');
    assert.equal(route.requests.length, 2);
  },
);

testInBothModes("a raw reply ends with the effect of its 'end' fault", async (server, _t, forked) => {
  const fault = { at: 'end', effect: 'reset', delay: getResetDelay(forked) };
  server.route('/it', { raw: 'HTTP/1.1 200', fault });
  const { text, ending } = await sendRawRequest(server, '/it');
  assert.deepEqual([text, ending], ['HTTP/1.1 200', 'ECONNRESET']);
});

testInBothModes("a hang at 'upload' stops a large upload", async (server) => {
  server.route('/it', { fault: { at: 'upload', effect: 'hang', bytes: 5 } });
  const client = await connectRawClient(server);
  client.socket.write('POST /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100000000\r\n\r\n');
  client.socket.write(Buffer.alloc(100_000_000));
  assert.equal((await server.nextRequest()).body.length, 5);
  for (let index = 0; index < 20; index++) await sendRawRequest(server, '/status/200');
  assert.ok(client.socket.writableLength > 0);
  client.socket.destroy();
});

testInBothModes(
  'failConnections() applies its faults to the next connections, in order',
  { https: true },
  async (server) => {
    const events = collectValues(server.events$);
    server.failConnections({ at: 'accept', effect: 'reset' }, { times: 2 });
    server.failConnections({ at: 'accept', effect: 'close' });
    server.failConnections({ at: 'handshake', effect: 'reset' });
    server.failConnections({ at: 'handshake', effect: 'close' });
    const endings = [];
    for (let index = 0; index < 3; index++)
      endings.push((await (await connectRawClient(server)).ended).ending);
    assert.deepEqual(endings, ['ECONNRESET', 'ECONNRESET', 'FIN']);
    assert.equal((await sendRawRequest(server, '/status/200')).status, 200, 'plain HTTP has no handshake');
    for (const expectedMessage of [/read ECONNRESET/, /disconnected before secure/]) {
      const { connect: connectTls } = await import('node:tls');
      const [error] = await once(
        connectTls({ port: server.port, host: server.address, ca: server.tls.ca }),
        'error',
      );
      assert.match(error.message, expectedMessage);
    }
    assert.equal((await sendRawRequest(server, '/status/200', { secure: true })).status, 200);
    assert.equal(events.filter(({ reason }) => reason === 'fault').length, 5);
  },
);

testInBothModes(
  "a connection that hangs at 'accept' receives nothing, and is closed by timeout",
  { timeout: '100ms' },
  async (server) => {
    server.failConnections({ at: 'accept', effect: 'hang' });
    const closeEvent = waitForEvent(server, 'connection-close');
    assert.equal((await sendRawRequest(server, '/status/200')).text, '');
    assert.deepEqual([(await closeEvent).reason, server.requests], ['timeout', []]);
  },
);

testInBothModes(
  'dropConnections() closes all connections, and goOffline() also refuses new ones until goOnline()',
  OWN_PORT,
  async (server) => {
    const pendingResponse = sendRawRequest(server, '/delay/60');
    await server.nextRequest();
    await server.dropConnections();
    assert.deepEqual([(await pendingResponse).text, server.exchanges[0].outcome], ['', 'closed']);
    const openEvent = waitForEvent(server, 'connection-open');
    const idleClient = await connectRawClient(server);
    await openEvent;
    await Promise.all([server.goOffline(), server.goOffline()]);
    assert.equal((await idleClient.ended).ending, 'FIN');
    assert.equal((await sendRawRequest(server, '/')).ending, 'ECONNREFUSED');
    await Promise.all([server.goOnline(), server.goOnline()]);
    assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
  },
);

testInBothModes(
  'a client whose thread is blocked when the bytes arrive still gets ECONNRESET',
  async (server, t, forked) => {
    if (!canObserveClientReads(forked))
      return t.skip('a worker can observe the reads of the client only on Linux');
    server.route('/it', { body: 'abcdef', delay: '10ms', fault: { at: 'body', effect: 'reset' } });
    const result = sendRawRequest(server, '/it');
    await server.nextRequest();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 80);
    const { body, ending } = await result;
    assert.deepEqual([body, ending], ['abc', 'ECONNRESET']);
  },
);

testOnAllProtocols(
  "after an 'upload' fault, the later answers of an array receive the complete body",
  async (server, { request }) => {
    const uploadFaultReply = { fault: { at: 'upload', effect: 'close', bytes: 3 } };
    const route = server.route('/it/:id', [
      uploadFaultReply,
      'ok',
      ({ body, params }) => `${params.id}: ${body.length}`,
    ]);
    const upload = { body: 'x'.repeat(2_000_000) };
    assert.ok((await request('/it/7', upload)).error);
    await server.nextExchange();
    const { body, informational } = await request('/it/7', {
      ...upload,
      headers: { expect: '100-continue' },
    });
    assert.deepEqual([body, informational[0].status], ['ok', 100]);
    assert.equal(server.requests[1].body.length, 2_000_000);
    assert.equal((await request('/it/7', upload)).body, '7: 2000000');
    assert.deepEqual(
      route.requests.map(({ complete }) => complete),
      [false, true, true],
    );
  },
);
