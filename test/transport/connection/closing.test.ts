import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';
import { test } from 'node:test';
import { Subject } from 'rxjs';
import { runScript } from '../../support/child.ts';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawBytes } from '../../support/raw-client.ts';

testInBothModes('a request after Connection: close is recorded, but not routed', async (server) => {
  const payRoute = server.route('/pay', 'paid');
  const body = new Subject();
  server.intercept('/last').subscribe(({ reply }) => reply({ headers: { Connection: 'close' }, body }));
  const client = await connectRawClient(server);
  await client.write('GET /last HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await client.waitForText('\r\n\r\n');
  await client.write('POST /pay HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await server.nextRequest('/pay');
  body.complete();
  assert.doesNotMatch((await client.ended).text, /paid/);
  assert.deepEqual([(await server.nextExchange('/pay')).outcome, payRoute.requests], ['closed', []]);
});

testInBothModes(
  'Connection: close in a request applies, regardless of other tokens, headers and whitespace',
  async (server) => {
    for (const versionAndHeaders of [
      'HTTP/1.0\r\nConnection: keep-alive, close',
      'HTTP/1.0\r\nConnection: close\r\nProxy-Connection: keep-alive',
      'HTTP/1.1\r\nConnection: close\t',
    ]) {
      const client = await connectRawClient(server);
      await client.write(`GET /status/200 ${versionAndHeaders}\r\n\r\n`);
      assert.match(await client.waitForText('\r\n\r\n'), /\r\nConnection: close\r\n/, versionAndHeaders);
      assert.equal((await client.ended).ending, 'FIN');
    }
  },
);

testInBothModes(
  'the 400 for a malformed head has the default headers',
  { headers: { 'X-All': 'yes' } },
  async (server) => {
    const getResponse = await sendRawBytes(server, 'GET / HTTP/1.1\r\nHost: localhost\r\nX : y\r\n\r\n');
    assert.match(
      getResponse.head,
      /^HTTP\/1.1 400 .*\r\nServer: http-sparring\r\nDate: .* GMT\r\nX-All: yes\r\n/,
    );
    assert.match(getResponse.body, /malformed/);
    const headResponse = await sendRawBytes(server, 'HEAD / HTTP/1.1\r\nHost: localhost\r\nX : y\r\n\r\n');
    assert.deepEqual([headResponse.status, headResponse.body], [400, '']);
  },
);

/** Sends `request` over TLS 1.2, and resolves with whether the last record from the server is an alert. */
async function endsWithAlert(server, request) {
  const socket = net.connect(server.port, server.address).on('error', () => {});
  const tap = new Duplex({ read() {}, write: (bytes, _, done) => void socket.write(bytes, () => done()) });
  const chunks = [];
  socket.on('data', (bytes) => chunks.push(bytes) && tap.push(bytes));
  const options = { socket: tap, ca: server.tls.ca, servername: 'localhost', maxVersion: 'TLSv1.2' };
  const client = tls.connect(options).on('error', () => {});
  client.resume().write(request);
  await once(socket, 'close');
  client.destroy();
  const bytes = Buffer.concat(chunks);
  let recordType;
  for (let offset = 0; offset < bytes.length; offset += 5 + bytes.readUInt16BE(offset + 3))
    recordType = bytes[offset];
  return recordType === 21;
}

testInBothModes(
  'timeout sends a TLS alert on an idle connection, but not during a reply',
  { https: true, timeout: '2s' },
  async (server) => {
    const requests = [
      'GET /status/200 HTTP/1.1\r\nHost: localhost\r\n\r\n',
      'GET /chunks?every=60 HTTP/1.0\r\n\r\n',
    ];
    const alerts = await Promise.all(requests.map((request) => endsWithAlert(server, request)));
    assert.deepEqual(alerts, [true, false]);
    assert.equal((await server.nextExchange('/chunks')).outcome, 'timeout');
  },
);

test('the reply is sent even if the process exits as soon as nextExchange() resolves', async () => {
  const scriptResult = runScript(`
    const server = await serve();
    console.log(JSON.stringify({ address: server.address, port: server.port }));
    await server.nextExchange(undefined, { timeout: '40s' });
    process.exit();`);
  const [line] = await once(scriptResult.child.stdout, 'data');
  assert.equal(
    (await sendRawBytes(JSON.parse(line), 'GET /repeat/1/bye HTTP/1.1\r\nHost: localhost\r\n\r\n')).body,
    'bye',
  );
  await scriptResult;
});

testInBothModes(
  'a pipelined upload that is paused when its client disconnects is recorded before its exchange',
  async (server) => {
    server.route('/hangs', { body: 'ab', fault: { at: 'body', effect: 'hang' }, delay: '20ms' });
    server.route('/unread', { listener: () => {} });
    // At one of these sizes, the last chunk is the one that makes the server stop reading.
    for (let size = 80_000; size < 300_000; size += 30_000) {
      const client = await connectRawClient(server);
      const hangingRequest = 'GET /hangs HTTP/1.1\r\nHost: localhost\r\n\r\n';
      await client.write(
        `${hangingRequest}POST /unread HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999\r\n\r\n${'a'.repeat(size)}`,
      );
      await client.waitForText('\r\n\r\n');
      client.socket.end();
      await server.nextExchange('/unread');
      assert.equal((await server.nextRequest('/unread')).complete, false);
    }
  },
);
