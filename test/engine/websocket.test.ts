import assert from 'node:assert/strict';
import { once } from 'node:events';
import { mock, test } from 'node:test';
import { withServer } from 'http-sparring';
import WebSocket from 'ws';
import { runScript } from '../support/child.ts';
import { collectValues } from '../support/events.ts';
import { testInBothModes } from '../support/modes.ts';
import { connectRawClient } from '../support/raw-client.ts';

/** Returns a frame with a `payload` of at most 125 bytes and an all-zero masking key. */
const createFrame = (firstByte, payload = '') =>
  `${String.fromCharCode(firstByte, 0x80 + payload.length)}\0\0\0\0${payload}`;
const createCloseFrame = (code) => String.fromCharCode(0x88, 2, code >> 8, code & 255);

async function openWebSocket(server, path = '/echo/ws', extraHeaders = '') {
  const client = await connectRawClient(server);
  const handshakeHeaders = `Sec-WebSocket-Key: ${btoa('sixteen bytes...')}\r\nSec-WebSocket-Version: 13\r\n`;
  await client.write(
    `GET ${path} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n${handshakeHeaders}${extraHeaders}\r\n`,
  );
  await client.waitForText('\r\n\r\n');
  return client;
}

const filterByType = (events, expectedType) => events.filter(({ type }) => type === expectedType);

for (const [name, body, bytes, code, expectedMessage] of [
  ['an unmasked frame', 4, '\x81\x01a', 1002, /violated the WebSocket protocol: MASK must be set/],
  ['invalid UTF-8', 4, createFrame(0x81, '\xff'), 1007, /invalid UTF-8/],
  ['invalid UTF-8 in a close frame', 4, createFrame(0x88, '\x03\xe8\xff'), 1007, /invalid UTF-8/],
  ['a reserved bit', 4, createFrame(0xc1, 'a'), 1002, /RSV1 must be clear/],
  ['an unknown opcode', 4, createFrame(0x83), 1002, /invalid opcode 3/],
  ['a fragmented ping', 4, createFrame(0x09), 1002, /FIN must be set/],
  ['a reserved close code', 4, createFrame(0x88, '\x03\xed'), 1002, /invalid status code 1005/],
  ['a message over the limit', 4, createFrame(0x81, '12345'), 1009, /limits.body, which is 4 bytes/],
  [
    'fragments over the limit',
    4,
    createFrame(0x01, '123') + createFrame(0x80, '45'),
    1009,
    /limits.body, which is 4/,
  ],
  [
    'one byte, with a limit of 0,',
    0,
    createFrame(0x81, '1') + createFrame(0x81),
    1009,
    /limits.body, which is 0/,
  ],
  ['two bytes, with a limit of 0,', 0, createFrame(0x82, '12'), 1009, /limits.body, which is 0/],
  [
    '4 GiB, with no limit,',
    Infinity,
    '\x82\xff\0\0\0\x01\0\0\0\0',
    1009,
    /maximum supported size.* 2147483647/,
  ],
]) {
  testInBothModes(
    `${name} causes a 'bad-request' event with the cause`,
    { limits: { body } },
    async (server) => {
      const events = collectValues(server.events$);
      const client = await openWebSocket(server);
      await client.write(bytes);
      assert.ok((await client.ended).text.endsWith(`\r\n\r\n${createCloseFrame(code)}`));
      assert.equal((await server.nextExchange()).outcome, 'error');
      const [badRequest, ...otherBadRequests] = filterByType(events, 'bad-request');
      assert.match(badRequest.message, expectedMessage);
      assert.deepEqual(
        [badRequest.status, badRequest.bytes.toString('latin1')],
        [code === 1009 ? 413 : 400, bytes],
      );
      assert.deepEqual([otherBadRequests, filterByType(events, 'message')], [[], []]);
    },
  );
}

testInBothModes(
  "a protocol violation has the outcome 'error' even if the client disconnects during the close frame",
  async (server) => {
    server.route('/it', { websocket: 'echo', throttle: { bytes: 1, every: '1m' } });
    const client = await openWebSocket(server, '/it');
    await client.write('\x81\x01a');
    await client.waitForText('\x88');
    client.socket.destroy();
    assert.equal((await server.nextExchange()).outcome, 'error');
  },
);

for (const maxBodyBytes of [0, 1, 4]) {
  testInBothModes(
    `a message of exactly limits.body (${maxBodyBytes}) is accepted`,
    { limits: { body: maxBodyBytes } },
    async (server) => {
      const client = await openWebSocket(server);
      await client.write(createFrame(0x81, 'a'.repeat(maxBodyBytes)));
      await client.waitForText(String.fromCharCode(0x81, maxBodyBytes));
      await client.write(createFrame(0x88));
      assert.equal((await server.nextExchange()).outcome, 'completed');
    },
  );
}

testInBothModes('a message of 20,000 frames and a burst of 5,000 pings are accepted', async (server) => {
  const client = await openWebSocket(server);
  await client.write(createFrame(0x01, 'a') + createFrame(0x00, 'a').repeat(19_998) + createFrame(0x80, 'z'));
  await client.waitForText(`${'a'.repeat(19_999)}z`);
  await client.write(createFrame(0x89, 'p'.repeat(100)).repeat(5000) + createFrame(0x81, 'done'));
  assert.equal((await client.waitForText('done')).split('\x8a').length - 1, 5000);
});

testInBothModes('backpressure applies to a client that sends pings and does not read', async (server) => {
  const { socket } = await openWebSocket(server);
  socket.pause().write(createFrame(0x89, 'p'.repeat(125)).repeat(200_000), 'latin1');
  await server.settle({ timeout: '60s' });
  assert.deepEqual([socket.writableLength > 0, server.exchanges.length], [true, 0]);
  socket.destroy();
});

test('only the timeout option ends a closing handshake that the client does not complete', () =>
  withServer({ clock: 'test' }, async (server) => {
    mock.timers.enable({ apis: ['setTimeout'] });
    try {
      server.route('/it', { websocket: (socket) => socket.close() });
      await openWebSocket(server, '/it');
      for (const stepMs of [59_999, 1]) {
        await server.settle();
        assert.equal(server.exchanges.length, 0);
        mock.timers.tick(stepMs);
      }
      assert.equal((await server.nextExchange()).outcome, 'timeout');
    } finally {
      mock.timers.reset();
    }
  }));

for (const [name, reply, outcome] of [
  ['an immediate terminate()', { websocket: (socket) => socket.terminate() }, 'closed'],
  [
    'terminate() after a message',
    { websocket: (socket) => socket.on('message', () => socket.terminate()) },
    'closed',
  ],
  ["an upgrade's destroy()", { upgrade: (socket) => socket.destroy() }, 'closed'],
  ["an upgrade's end()", { upgrade: (socket) => socket.end() }, 'completed'],
]) {
  testInBothModes(`${name} has the outcome '${outcome}'`, async (server) => {
    server.route('/it', reply);
    await (await openWebSocket(server, '/it')).write(createFrame(0x81, 'a'));
    assert.equal((await server.nextExchange()).outcome, outcome);
  });
}

testInBothModes('socket.protocol is the subprotocol that the server sent', async (server) => {
  const websocket = (socket) => socket.send(`<${socket.protocol}>`);
  server.route('/it', { websocket, headers: { 'Sec-WebSocket-Protocol': 'b' } });
  const socket = new WebSocket(server.url('/it'), ['a', 'b']);
  assert.deepEqual([String((await once(socket, 'message'))[0]), socket.protocol], ['<b>', 'b']);

  const offer = 'Sec-WebSocket-Protocol: a, b\r\n';
  for (const [chosen, offered, sent] of [
    [undefined, offer, 'a'],
    [null, offer, ''],
    ['c', offer, 'c'],
    ['c', '', 'c'],
  ]) {
    server.route('/it', {
      websocket,
      headers: chosen === undefined ? {} : { 'sec-websocket-protocol': chosen },
    });
    const text = await (await openWebSocket(server, '/it', offered)).waitForText('>');
    assert.deepEqual(text.match(/(?<=protocol: ).*/gi) ?? [''], [sent]);
    assert.ok(text.endsWith(`<${sent}>`), text);
  }
});

testInBothModes('a message is recorded for every binaryType', async (server) => {
  const events = collectValues(server.events$);
  server.route('/:type', {
    websocket(socket, { params }) {
      socket.binaryType = params.type;
      socket.on('message', (data) => socket.send(data.constructor.name));
    },
  });
  const classNames = { nodebuffer: 'Buffer', arraybuffer: 'ArrayBuffer', fragments: 'Array', blob: 'Blob' };
  for (const [type, className] of Object.entries(classNames)) {
    const client = await openWebSocket(server, `/${type}`);
    await client.write(createFrame(0x82, 'ab'));
    await client.waitForText(className);
  }
  await server.settle();
  assert.deepEqual(
    filterByType(events, 'message').map(({ data }) => String(data)),
    ['ab', 'ab', 'ab', 'ab'],
  );
});

test('an unanswered close frame leaves no timer, even if timers are faked afterwards', () =>
  runScript(`
    import { once } from 'node:events';
    import { mock } from 'node:test';
    import WebSocket from 'ws';
    const server = await serve();
    server.route('/it', { websocket: (socket) => socket.on('message', () => socket.close()) });
    const client = new WebSocket(server.url('/it', { scheme: 'ws' }));
    await once(client, 'open');
    const messageReceived = new Promise((resolve) => server.events$.subscribe(({ type }) => type === 'message' && resolve()));
    client.pause();
    client.send('x');
    await messageReceived;
    mock.timers.enable({ apis: ['setTimeout'] });
    await server.close();
    await server.settle({ timeout: '20s' });
    mock.timers.reset();
    if (process.getActiveResourcesInfo().includes('Timeout')) process.exit(1);
    client.terminate();`));
