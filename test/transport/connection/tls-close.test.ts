import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import { waitForEvent } from '../../support/events.ts';
import { startDeferredHandshake } from '../../support/handshake.ts';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const [ALERT, APPLICATION_DATA] = [21, 23];

/**
 * Requests `path` over TLS 1.2, which does not encrypt record types. Resolves with the response `text`, and the `type`
 * of the last record before the FIN.
 */
async function fetchWithLastRecordType(server, path) {
  const socket = net.connect({ port: server.port, host: server.address, allowHalfOpen: true });
  const records = [];
  const tap = new Duplex({ read() {}, write: (bytes, _, done) => socket.write(bytes, done) });
  socket.on('data', (bytes) => records.push(bytes) && tap.push(bytes)).on('end', () => tap.push(null));
  const ended = once(socket, 'end');
  const secure = tls.connect({
    socket: tap,
    servername: 'localhost',
    ca: server.tls.ca,
    maxVersion: 'TLSv1.2',
  });
  secure.write(`GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
  const text = (await secure.toArray()).join('');
  await ended;
  socket.destroy();
  let type;
  for (let rest = Buffer.concat(records); rest.length > 0; rest = rest.subarray(5 + rest.readUInt16BE(3)))
    type = rest[0];
  return { text, type };
}

testInBothModes("'close' sends close_notify, and 'cut' does not", { https: true }, async (server) => {
  for (const [effect, expectedType] of [
    ['close', ALERT],
    ['cut', APPLICATION_DATA],
  ]) {
    for (const [at, expectedLength] of [
      ['body', 512],
      ['end', 1024],
    ]) {
      const closeEvent = waitForEvent(server, 'connection-close');
      const { text, type } = await fetchWithLastRecordType(server, `/fault/${at}/${effect}`);
      assert.deepEqual(
        [effect, text.split('\r\n\r\n')[1].length, type],
        [effect, expectedLength, expectedType],
      );
      assert.equal((await closeEvent).message, `A fault was injected: ${effect} at '${at}'.`);
    }
  }
});

testOnAllProtocols("'cut' truncates a large body at fault.bytes", async (server, { request }) => {
  server.route('/it', {
    body: Buffer.alloc(3_000_000),
    fault: { at: 'body', effect: 'cut', bytes: 2_000_000 },
  });
  assert.ok((await request('/it')).error);
  const { outcome, response } = await server.nextExchange();
  assert.deepEqual([outcome, response.bytes], ['fault', 2_000_000]);
});

testInBothModes("'cut' ends with a FIN, with and without TLS", { https: true }, async (server) => {
  for (const secure of [false, true]) {
    const { body, ending } = await sendRawRequest(server, '/fault/body/cut?bytes=3', { secure });
    assert.deepEqual([body, ending], ['===', 'FIN']);
  }
  server.failConnections({ at: 'accept', effect: 'cut' });
  const { text, ending } = await sendRawRequest(server, '/');
  assert.deepEqual([text, ending], ['', 'FIN']);
});

testInBothModes(
  "'alert' sends the client a TLS alert code, and 'close' does not",
  { https: true },
  async (server) => {
    for (const [fault, expectedCode] of [
      [{ effect: 'alert' }, /^ERR_SSL_.*_ALERT_HANDSHAKE_FAILURE$/],
      [{ effect: 'alert', code: 70, delay: '10ms' }, /^ERR_SSL_TLSV1_ALERT_PROTOCOL_VERSION$/],
      [{ effect: 'close' }, /^ECONNRESET$/],
    ]) {
      const closeEvent = waitForEvent(server, 'connection-close');
      server.failConnections({ at: 'handshake', ...fault });
      const [error] = await once(
        tls.connect({ port: server.port, host: server.address, ca: server.tls.ca }),
        'error',
      );
      assert.match(error.code, expectedCode);
      assert.equal((await closeEvent).reason, 'fault');
    }
    assert.equal((await sendRawRequest(server, '/status/200', { secure: true })).status, 200);
  },
);

testInBothModes(
  'a TCP reset immediately after the TLS handshake closes the connection',
  { https: true },
  async (server) => {
    const closeEvent = waitForEvent(server, 'connection-close');
    const { socket, secure, sendWithHandshake } = await startDeferredHandshake(server);
    await sendWithHandshake('GET /repeat/3000000/a HTTP/1.1\r\nHost: localhost\r\n\r\n');
    socket.resetAndDestroy();
    assert.equal((await closeEvent).reason, 'client');
    assert.equal(server.exchanges.length, server.requests.length);
    secure.destroy();
  },
);

testInBothModes(
  'a TCP reset after the TLS handshake closes the connection, even with many HTTP/2 frames to read',
  { https: true, http2: true },
  async (server) => {
    const closeEvent = waitForEvent(server, 'connection-close');
    const { socket, secure, sendWithHandshake } = await startDeferredHandshake(server, {
      ALPNProtocols: ['h2'],
    });
    const settingsFrame = Buffer.from([0, 0, 0, 4, 0, 0, 0, 0, 0]);
    const unknownFrame = Buffer.concat([Buffer.from([0, 16, 0, 99, 0, 0, 0, 0, 0]), Buffer.alloc(4096)]);
    await sendWithHandshake(
      Buffer.concat([
        Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n'),
        settingsFrame,
        ...Array(14).fill(unknownFrame),
      ]),
    );
    socket.resetAndDestroy();
    assert.equal((await closeEvent).reason, 'client');
    secure.destroy();
  },
);
