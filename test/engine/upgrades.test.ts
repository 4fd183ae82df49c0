import assert from 'node:assert/strict';
import { once } from 'node:events';
import WebSocket from 'ws';
import { collectValues } from '../support/events.ts';
import { testInBothModes } from '../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

const UPGRADE_REQUEST =
  'GET /it HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: shout\r\n\r\n';

for (const scheme of ['ws', 'wss']) {
  testInBothModes(
    `/echo/ws echoes, and each message is an event (${scheme})`,
    { https: true },
    async (server) => {
      const events = collectValues(server.events$);
      const socket = new WebSocket(server.url('/echo/ws', { scheme }), ['chat'], { ca: server.tls.ca });
      await once(socket, 'open');
      assert.equal(socket.protocol, 'chat');
      const largeMessage = Buffer.alloc(2_000_000, 'abc');
      for (const message of ['héllo', Buffer.from([0, 255]), largeMessage]) {
        socket.send(message);
        assert.deepEqual(await once(socket, 'message'), [Buffer.from(message), typeof message !== 'string']);
      }
      socket.close(4001);
      assert.equal((await once(socket, 'close'))[0], 4001);
      const { outcome, response } = await server.nextExchange();
      assert.deepEqual([outcome, response.status], ['completed', 101]);
      const messages = events.filter(({ type }) => type === 'message');
      assert.deepEqual(
        messages.map(({ data }) => data),
        ['héllo', Buffer.from([0, 255]), largeMessage],
      );
      assert.equal(messages[0].request.path, '/echo/ws');
    },
  );
}

testInBothModes('a websocket function receives the socket and the request', async (server) => {
  server.route('/room/:name', {
    headers: { 'X-Room': 'open' },
    websocket(socket, { params }) {
      socket.send(`welcome to ${params.name}`);
      socket.on('message', () => socket.close(4000, 'bye'));
    },
  });
  const socket = new WebSocket(server.url('/room/blue'));
  const [[response], [greeting]] = await Promise.all([once(socket, 'upgrade'), once(socket, 'message')]);
  assert.deepEqual([response.headers['x-room'], String(greeting)], ['open', 'welcome to blue']);
  socket.send('anything');
  assert.deepEqual((await once(socket, 'close')).map(String), ['4000', 'bye']);
});

testInBothModes(
  "a WebSocket that the client terminates is 'aborted', and the server's socket closes with 1006",
  { state: {} },
  async (server) => {
    server.route('/it', (_request, { state }) => ({
      websocket: (socket) => (state.code = new Promise((resolve) => socket.on('close', resolve))),
    }));
    server.route('/code', async (_request, { state }) => ({ json: await state.code }));
    const socket = new WebSocket(server.url('/it'));
    await once(socket, 'open');
    socket.terminate();
    assert.equal((await server.nextExchange('/it')).outcome, 'aborted');
    assert.equal((await sendRawRequest(server, '/code')).body, '1006');
  },
);

testInBothModes('an error in a WebSocket event listener is a handler error', async (server) => {
  server.route('/it', { websocket: (socket) => socket.on('message', (data) => JSON.parse(data)) });
  const socket = new WebSocket(server.url('/it'));
  await once(socket, 'open');
  socket.send('no json');
  assert.equal((await once(socket, 'close'))[0], 1006);
  assert.equal(server.takeErrors()[0].name, 'SyntaxError');
});

testInBothModes('a WebSocket can be rejected, delayed, and closed by a fault', async (server) => {
  server.route('/refused', { status: 401 });
  assert.match((await once(new WebSocket(server.url('/refused')), 'error'))[0].message, /401/);
  server.route('/cut', {
    websocket: 'echo',
    delay: '20ms',
    fault: { at: 'body', effect: 'close', bytes: 3 },
  });
  const socket = new WebSocket(server.url('/cut'));
  await once(socket, 'open');
  socket.send('long enough');
  assert.equal((await once(socket, 'close'))[0], 1006);
  const { outcome, response, duration } = await server.nextExchange('/cut');
  assert.deepEqual([outcome, response.bytes, duration >= 20], ['fault', 3, true]);
});

testInBothModes('a request that is not a valid handshake receives a 426 or a 400', async (server) => {
  server.route('/bare', { upgrade: () => {} });
  assert.match(
    (await sendRawRequest(server, '/echo/ws')).head,
    /^HTTP\/1.1 426 .*\r\nUpgrade: websocket\r\n.*Connection: close, Upgrade\r\n/s,
  );
  assert.equal((await sendRawRequest(server, '/bare')).status, 426);
  const sendHandshake = async (headers) =>
    (await sendRawRequest(server, '/echo/ws', { headers: { Upgrade: 'websocket', ...headers } })).text;
  assert.match(await sendHandshake({ Connection: 'Upgrade, close' }), /^HTTP\/1.1 400 .*Sec-WebSocket-Key/s);
  const handshakeHeaders = { 'Sec-WebSocket-Key': btoa('sixteen bytes...'), 'Sec-WebSocket-Version': 13 };
  assert.match(await sendHandshake(handshakeHeaders), /^HTTP\/1.1 400 .*does not list Upgrade/s);
});

testInBothModes('100 Continue precedes the 101, and an empty entry in Upgrade is ignored', async (server) => {
  server.route('/it', { upgrade: (socket) => socket.end() });
  const client = await connectRawClient(server);
  await client.write(UPGRADE_REQUEST.replace('Upgrade: shout', 'Expect: 100-continue\r\nUpgrade: , shout'));
  const { text } = await client.ended;
  assert.match(text, /^HTTP\/1.1 100 Continue\r\n\r\nHTTP\/1.1 101 .*\r\nUpgrade: shout\r\n/s);
});

testInBothModes(
  'an upgrade function receives the raw bytes, including those sent before the 101',
  async (server) => {
    server.route('/it', {
      upgrade: (socket) => socket.on('data', (bytes) => socket.write(String(bytes).toUpperCase())),
    });
    const client = await connectRawClient(server);
    await client.write(`${UPGRADE_REQUEST}get / `);
    await client.waitForText('GET / ');
    client.socket.end('last');
    const { text, ending } = await client.ended;
    assert.match(
      text,
      /^HTTP\/1.1 101 Switching Protocols\r\n.*Upgrade: shout\r\nConnection: Upgrade\r\n\r\nGET \/ LAST$/s,
    );
    assert.deepEqual([ending, server.requests.length], ['FIN', 1]);
  },
);

testInBothModes('a connection remains HTTP/1.1 if its Upgrade offer is not accepted', async (server) => {
  const client = await connectRawClient(server);
  const upgradeHeaders = 'Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\n';
  await client.write(
    `POST /echo/body HTTP/1.1\r\nHost: localhost\r\n${upgradeHeaders}Content-Length: 5\r\n\r\nhello${UPGRADE_REQUEST}GET /repeat/3/z HTTP/1.1\r\nHost: localhost\r\n\r\n`,
  );
  assert.match(await client.waitForText('zzz'), /^HTTP\/1.1 200 OK.*helloHTTP\/1.1 404 .*HTTP\/1.1 200 OK/s);
});

testInBothModes('an early upgrade starts after the request body', async (server) => {
  server.route(
    '/it',
    { upgrade: (socket) => socket.on('data', (bytes) => socket.end(`<${bytes}>`)) },
    { early: true },
  );
  const client = await connectRawClient(server);
  await client.write(UPGRADE_REQUEST.replace('\r\n', '\r\nContent-Length: 3\r\n'));
  await client.waitForText('101');
  await client.write('abcnew');
  assert.match((await client.ended).text, /<new>$/);
  assert.equal(server.requests[0].text(), 'abc');
});
