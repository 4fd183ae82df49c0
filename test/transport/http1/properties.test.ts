// Seeded, so that a failure is reproducible. SEED=… tries other cases.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import * as fc from 'fast-check';
import { filter, firstValueFrom } from 'rxjs';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';
import { createLatin1Arbitrary, request, seed } from './arbitraries.ts';

const OPTIONS = { https: true, http2: true, timeout: Infinity };

async function waitForConnectionsToClose(server) {
  if (server.stats.openConnections > 0)
    await firstValueFrom(server.events$.pipe(filter(() => server.stats.openConnections === 0)));
}

async function assertServerHealthy(server) {
  assert.equal((await sendRawRequest(server, '/repeat/2/x')).body, 'xx');
  await waitForConnectionsToClose(server);
  assert.equal(server.exchanges.length, server.requests.length);
  server.reset();
}

testInBothModes('any pipeline, split anywhere, is recorded and echoed exactly', OPTIONS, (server) =>
  fc.assert(
    fc.asyncProperty(
      fc.array(request, { minLength: 1, maxLength: 4 }),
      fc.array(fc.integer({ min: 1, max: 40 }), { maxLength: 30 }),
      fc.boolean(),
      async (requests, chunkSizes, secure) => {
        server.reset();
        const client = await connectRawClient(server, { secure });
        let rest = requests.map(({ wire }) => wire).join('');
        for (const size of chunkSizes) {
          await client.write(rest.slice(0, size));
          await new Promise(setImmediate);
          rest = rest.slice(size);
        }
        client.socket.end(rest, 'latin1');
        let { text } = await client.ended;
        for (const { head, body } of requests) {
          const [responseHead, length] = /^HTTP\/1.1 200 .*?Content-Length: (\d+).*?\r\n\r\n/s.exec(text);
          assert.equal(text.substr(responseHead.length, Number(length)), head + body);
          text = text.slice(responseHead.length + Number(length));
        }
        assert.equal(text, '');
        assert.deepEqual(
          server.requests.map(({ head, body }) => [head, body.toString('latin1')]),
          requests.map(({ head, body }) => [head, body]),
        );
      },
    ),
    { seed, numRuns: 150 },
  ),
);

const PROTOCOL_PREFIXES = [
  '',
  '\x16\x03\x01\x00\x10',
  'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0',
  'CONNECT a.test:443 HTTP/1.1\r\nHost: localhost\r\n\r\n',
  'POST /echo HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n',
  'GET /echo/ws HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n',
];
const corruptedRequest = fc
  .tuple(request, fc.nat(), fc.nat(4), createLatin1Arbitrary(3))
  .map(([{ wire }, position, removedLength, insertedText]) => {
    const offset = position % wire.length;
    return wire.slice(0, offset) + insertedText + wire.slice(offset + removedLength) + wire;
  });

testInBothModes('after arbitrary bytes, the server still responds and leaks no socket', OPTIONS, (server) =>
  fc.assert(
    fc.asyncProperty(
      fc.constantFrom(...PROTOCOL_PREFIXES),
      fc.oneof(createLatin1Arbitrary(80), corruptedRequest),
      fc.boolean(),
      async (prefix, bytes, shouldReset) => {
        const client = await connectRawClient(server);
        await client.write(prefix + bytes);
        if (shouldReset) client.socket.resetAndDestroy();
        else client.socket.end();
        await client.ended;
        await assertServerHealthy(server);
      },
    ),
    { seed, numRuns: 300 },
  ),
);

/** Opens a connection that is closed, or reset if `shouldReset`, once the client has written `byteLimit` bytes. */
async function connectWithByteLimit(server, byteLimit, shouldReset) {
  const socket = net.connect(server.port, server.address).on('error', () => {});
  await once(socket, 'connect');
  let remainingBytes = byteLimit;
  const write = (bytes, _encoding, done) => {
    const isLimitReached = (remainingBytes -= bytes.length) <= 0;
    socket.write(isLimitReached ? bytes.subarray(0, bytes.length + remainingBytes) : bytes, () => {
      if (isLimitReached) return shouldReset ? socket.resetAndDestroy() : socket.destroy();
      done();
    });
  };
  const stream = new Duplex({ read() {}, write });
  socket.on('data', (bytes) => stream.push(bytes));
  return { socket, stream };
}

testInBothModes(
  'after a disconnect at any offset of any protocol, the server still responds',
  OPTIONS,
  (server) =>
    fc.assert(
      fc.asyncProperty(
        fc.boolean(),
        fc.boolean(),
        fc.integer({ min: 0, max: 1000 }),
        fc.boolean(),
        async (secure, isHttp2, permille, shouldReset) => {
          const byteLimit = Math.floor((permille * (secure ? 2400 : 300)) / 1000);
          const { socket, stream } = await connectWithByteLimit(server, byteLimit, shouldReset);
          const ALPNProtocols = [isHttp2 ? 'h2' : 'http/1.1'];
          const clientStream = secure
            ? tls.connect({ socket: stream, servername: 'localhost', ca: server.tls.ca, ALPNProtocols })
            : stream;
          clientStream.on('error', () => {});
          const body = 'x'.repeat(2500);
          const session =
            isHttp2 &&
            http2.connect(server.uri, { createConnection: () => clientStream }).on('error', () => {});
          if (session)
            session
              .request({ ':method': 'POST', ':path': '/echo' })
              .on('error', () => {})
              .end(body);
          else
            clientStream.write(
              `POST /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2500\r\n\r\n${body}`,
            );
          await once(socket, 'close');
          if (session) session.destroy();
          await assertServerHealthy(server);
        },
      ),
      { seed, numRuns: 120 },
    ),
);
