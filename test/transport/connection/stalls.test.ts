// Uploads that nothing reads, and downloads that are read slowly.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createReadStream, readFileSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';
import { NEEDS_UNIX_SOCKETS } from '../../support/platform.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

testOnAllProtocols('a reply that streams the request body sends 100 Continue', async (server, { open }) => {
  const handler = (_request, { body }) => ({ body: body.map((bytes) => String(bytes).toUpperCase()) });
  server.route('/it', handler, { early: true });
  const { upload, result } = open('/it', { method: 'PUT', headers: { expect: '100-continue' } });
  await once(upload, 'continue');
  upload.end('abc');
  assert.equal((await result).body, 'ABC');
});

testOnAllProtocols(
  'an early handler can read part of the body and then decline the request',
  async (server, { request }) => {
    const peekAtBody = (_request, { body }) =>
      new Promise((resolve) => body.once('readable', () => resolve(body.read(4) && false)));
    server.route('/echo/body', peekAtBody, { early: true });
    assert.equal((await request('/echo/body', { body: Buffer.alloc(1_000_000) })).bytes.length, 1_000_000);
  },
);

if (process.platform === 'linux') {
  const stallingReplies = {
    'a hang': { fault: { at: 'upload', effect: 'hang', bytes: 1 } },
    'a listener': { listener() {} },
  };
  for (const [name, reply] of Object.entries(stallingReplies)) {
    testOnAllProtocols(
      `a client disconnect is detected while ${name} stalls the upload`,
      async (server, { open }) => {
        server.route('/it', reply);
        const call = open('/it', { method: 'POST' });
        call.upload.write(Buffer.alloc(20_000_000));
        await server.nextRequest('/it', { early: true });
        for (let index = 0; index < 10; index++) await sendRawRequest(server, '/status/200');
        call.abort();
        assert.equal((await server.nextExchange('/it', { timeout: '30s' })).outcome, 'aborted');
      },
    );
  }

  testInBothModes(
    'timeout does not disconnect a client that reads slowly, but disconnects one that stops reading',
    { timeout: '400ms' },
    async (server) => {
      const { socket } = await connectRawClient(server);
      socket
        .removeAllListeners('data')
        .pause()
        .write('GET /repeat/1000000000/x HTTP/1.1\r\nHost: localhost\r\n\r\n');
      for (let index = 0; index < 25; index++) {
        await sendRawRequest(server, '/delay/0.04');
        socket.read();
      }
      assert.deepEqual(
        server.exchanges.filter(({ request }) => request.path.startsWith('/repeat')),
        [],
      );
      assert.equal((await server.nextExchange('/repeat/*', { timeout: '30s' })).outcome, 'timeout');
      socket.destroy();
    },
  );
}

testInBothModes(
  'a client disconnect is detected during a stalled upload on a Unix socket',
  { ...NEEDS_UNIX_SOCKETS, socketPath: join(tmpdir(), `sparring-stalls-${process.pid}.sock`) },
  async (server) => {
    server.route('/it', { fault: { at: 'upload', effect: 'pause', delay: '1h' } });
    const socket = net.connect(server.address).on('error', () => {});
    socket.write(`PUT /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4000000\r\n\r\n${'x'.repeat(4e6)}`);
    await server.nextRequest('/it', { early: true });
    await server.settle({ timeout: '30s' });
    socket.destroy();
    assert.equal((await server.nextExchange('/it', { timeout: '30s' })).outcome, 'aborted');
  },
);

test('a client that half-closes still receives a body that is streamed from a file', () =>
  withServer({ handler: () => ({ body: createReadStream(import.meta.filename) }) }, async (server) => {
    const client = await connectRawClient(server);
    client.socket.end('GET / HTTP/1.0\r\n\r\n');
    assert.ok((await client.ended).text.endsWith(readFileSync(import.meta.filename, 'latin1')));
  }));

testInBothModes('HTTP/1.0 with Transfer-Encoding is not kept alive', async (server) => {
  const head = 'POST /echo/body HTTP/1.0\r\nConnection: keep-alive\r\nTransfer-Encoding: chunked\r\n\r\n';
  assert.match((await sendRawBytes(server, `${head}0\r\n\r\n`)).head, /Connection: close/);
});
