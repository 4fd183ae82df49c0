import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { collectValues } from '../../support/events.ts';
import { startDeferredHandshake } from '../../support/handshake.ts';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

const openSocket = (server) =>
  net
    .connect(server.port, server.address)
    .on('error', () => {})
    .resume();

for (const options of [{}, { maxconn: 30 }, { maxconn: 5 }]) {
  testInBothModes(
    `dropConnections() closes connections that are not yet accepted, with ${JSON.stringify(options)}`,
    options,
    async (server) => {
      const sockets = Array.from({ length: 20 }, () => openSocket(server));
      const closePromises = sockets.map((socket) => new Promise((resolve) => socket.on('close', resolve)));
      await Promise.all(sockets.map((socket) => once(socket, 'connect')));
      await server.dropConnections();
      assert.equal(server.stats.openConnections, 0);
      await Promise.all(closePromises);
      assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
    },
  );
}

testInBothModes('a client that reconnects immediately after dropConnections() is served', async (server) => {
  const clients = await Promise.all(Array.from({ length: 20 }, () => connectRawClient(server)));
  const retries = clients.map(({ ended }) => ended.then(() => sendRawRequest(server, '/status/200')));
  await server.dropConnections();
  for (const { status } of await Promise.all(retries)) assert.equal(status, 200);
});

testInBothModes(
  'a connection that is dropped during its TLS handshake emits no request afterwards',
  { https: true },
  async (server) => {
    const events = collectValues(server.events$);
    const { secure, sendWithHandshake } = await startDeferredHandshake(server);
    await Promise.all([
      server.dropConnections(),
      sendWithHandshake('GET /status/200 HTTP/1.1\r\nHost: localhost\r\n\r\n'),
    ]);
    await secure.toArray();
    assert.equal(server.stats.openConnections, 0);
    assert.equal(events.at(-1).type, 'connection-close');
  },
);
