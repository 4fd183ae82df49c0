import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import { testInBothModes } from '../support/modes.ts';
import { connectRawClient } from '../support/raw-client.ts';
import { waitForEvent } from '../support/events.ts';
import { tryTlsRequest } from './clients.ts';

/** `failHandshake` makes one handshake fail. That must emit one 'tls-error' event, and then close the connection. */
function testTlsError(name, options, failHandshake, expectedCode, expectedMessage) {
  testInBothModes(`a 'tls-error' event reports ${name}`, { https: true, ...options }, async (server) => {
    const events = [];
    server.events$.subscribe((event) => events.push(event));
    const closed = waitForEvent(server, 'connection-close');
    await failHandshake(server);
    await closed;
    assert.deepEqual(
      events.map(({ type }) => type),
      ['connection-open', 'tls-error', 'connection-close'],
    );
    assert.match(events[1].code, expectedCode);
    assert.match(events[1].message, expectedMessage);
    assert.equal(server.stats.openConnections, 0);
  });
}

const createFailingClient = (options) => async (server) =>
  assert.notEqual(await tryTlsRequest(server, options), 'ok');
const createRawSender = (bytes) => async (server) =>
  (await connectRawClient(server)).socket.end(bytes, 'latin1');
const PARTIAL_CLIENT_HELLO = '\x16\x03\x01\x02\x00\x01';

testTlsError(
  'a client that does not trust the authority',
  {},
  createFailingClient({ ca: undefined }),
  /^ECONNRESET$/,
  /server\.tls\.ca/,
);
testTlsError(
  'a client that rejects an expired certificate',
  { https: { defect: 'expired' } },
  createFailingClient(),
  /^ECONNRESET$/,
  /'expired'/,
);
testTlsError(
  "a client below the server's minVersion",
  { https: { minVersion: 'TLSv1.3' } },
  createFailingClient({ maxVersion: 'TLSv1.2' }),
  /^ERR_SSL_UNSUPPORTED_PROTOCOL$/,
  /version.*accepts only TLSv1\.3/,
);
testTlsError(
  "a client above the server's maxVersion",
  { https: { maxVersion: 'TLSv1.2' } },
  createFailingClient({ minVersion: 'TLSv1.3' }),
  /^ERR_SSL_UNSUPPORTED_PROTOCOL$/,
  /version.*accepts only TLSv1\.2/,
);
testTlsError(
  'ciphers that require another keyType',
  { https: { maxVersion: 'TLSv1.2', ciphers: 'ECDHE-RSA-AES128-GCM-SHA256' } },
  createFailingClient(),
  /^ERR_SSL_NO_SHARED_CIPHER$/,
  /cipher.*keyType/,
);
testTlsError(
  'a client that offers only h2',
  {},
  createFailingClient({ ALPNProtocols: ['h2'] }),
  /NO_APPLICATION_PROTOCOL$/,
  /http2/,
);
testTlsError(
  'a truncated ClientHello',
  {},
  createRawSender(PARTIAL_CLIENT_HELLO),
  /^ECONNRESET$/,
  /disconnected/,
);
testTlsError(
  'a TLS record with an invalid handshake message',
  {},
  createRawSender('\x16\x03\x01\x00\x08not one!'),
  /^ERR_SSL_/,
  /handshake/,
);

testInBothModes(
  'a corrupt record after the handshake closes the connection',
  { https: true },
  async (server) => {
    const { socket } = await connectRawClient(server, { allowHalfOpen: true });
    const transport = new Duplex({ read() {}, write: (bytes, _, done) => socket.write(bytes, done) });
    const relayBytes = (bytes) => transport.push(bytes);
    socket.on('data', relayBytes);
    const tlsSocket = tls.connect({ socket: transport, ca: server.tls.ca, servername: 'localhost' });
    tlsSocket.write('GET /repeat/1/x HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await once(tlsSocket, 'data');

    const closed = waitForEvent(server, 'connection-close');
    socket.off('data', relayBytes).write(Buffer.concat([Buffer.from('1703030020', 'hex'), Buffer.alloc(32)]));
    assert.equal((await closed).reason, 'error');
    assert.match((await closed).message, /TLS failed after its handshake: .*bad record mac/);
    socket.destroy();
  },
);
