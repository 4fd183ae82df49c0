import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { createClient, testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const REPLY_CONTENTS = [
  { body: 'xx' },
  { rewrite: '/repeat/2/x' },
  { listener: (_, response) => response.end('xx') },
];
const RAW_RESPONSE = 'HTTP/1.1 200 Odd\r\ncontent-length:   3\r\n\r\nodd';
const countConnections = ({ requests }) => new Set(requests.map(({ connection }) => connection.id)).size;

testOnAllProtocols("a reply's keepAlive: false closes its connection", async (server, { protocol }) => {
  for (const content of REPLY_CONTENTS) {
    const { request, close } = createClient(server, protocol);
    server.route('/it', { ...content, keepAlive: false });
    const closeEvent = waitForEvent(server, 'connection-close');
    assert.equal((await request('/it')).body, 'xx');
    await closeEvent;
    close();
  }
});

testOnAllProtocols(
  "a reply's keepAlive: true overrides the server's keepAlive: false",
  { keepAlive: false },
  async (server, { request }) => {
    for (const content of REPLY_CONTENTS) {
      server.route('/it', { ...content, keepAlive: true });
      for (const body of [undefined, 'upload']) assert.equal((await request('/it', { body })).body, 'xx');
    }
    const closeEvent = waitForEvent(server, 'connection-close');
    await request('/status/200');
    await closeEvent;
    assert.equal(countConnections(server), 1);
  },
);

testInBothModes(
  'a pipelined request is handled only after a reply that keeps the connection alive',
  { keepAlive: false },
  async (server) => {
    server.route('/keep', { body: 'kept', keepAlive: true, delay: '5ms' });
    const paths = ['/keep', '/repeat/2/x', '/repeat/2/y'];
    const { text } = await sendRawBytes(
      server,
      paths.map((path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`).join(''),
    );
    assert.match(text, /Connection: keep-alive.*kept.*Connection: close.*xx$/s);
    assert.equal(server.requests.length, 2);
  },
);

testInBothModes('a raw reply with keepAlive: true can be followed by another response', async (server) => {
  server.route('/it', [{ raw: RAW_RESPONSE, keepAlive: true }, { raw: RAW_RESPONSE }]);
  const client = await connectRawClient(server);
  await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await client.waitForText('odd');
  await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
  assert.deepEqual(await client.ended, { text: RAW_RESPONSE + RAW_RESPONSE, ending: 'FIN' });
});

testInBothModes(
  "Node's client reuses the connection after a raw reply with keepAlive: true",
  async (server) => {
    const { request } = createClient(server, 'http');
    server.route('/it', { raw: RAW_RESPONSE, keepAlive: true });
    assert.deepEqual([(await request('/it')).body, (await request('/repeat/2/x')).body], ['odd', 'xx']);
    assert.equal(countConnections(server), 1);
  },
);

testInBothModes("a request's Connection: close overrides a reply's keepAlive: true", async (server) => {
  for (const content of [{ raw: RAW_RESPONSE }, { body: 'odd' }]) {
    server.route('/it', { ...content, keepAlive: true });
    const { body, ending } = await sendRawRequest(server, '/it');
    assert.deepEqual([body, ending], ['odd', 'FIN']);
  }
});

test('a complete body that a handler does not finish reading does not block the next request', () =>
  withServer({}, async (server) => {
    const handler = async (_, context) => {
      await server.nextRequest();
      await once(context.body, 'readable');
      return 'first';
    };
    server.route('/', handler, { early: true });
    const client = await connectRawClient(server);
    await client.write(
      `POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 400000\r\n\r\n${'x'.repeat(400_000)}`,
    );
    await client.waitForText('first');
    await client.write('GET /repeat/1/second HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await client.waitForText('second');
  }));
