import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { firstValueFrom } from 'rxjs';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const MIB = 1024 * 1024;
const THROTTLE = { bytes: 3, every: '15ms' };
const formatPost = (body) =>
  `POST /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${body.length}\r\n\r\n${body}`;

testOnAllProtocols(
  'uploadThrottle limits the read rate of a small body, and the reply follows the body',
  async (server, { request }) => {
    server.route('/it', { status: 201, uploadThrottle: THROTTLE });
    for (const headers of [{ 'content-length': 10 }, { expect: '100-continue' }]) {
      assert.equal((await request('/it', { body: '0123456789', headers })).status, 201);
      const { request: recordedRequest, duration, outcome } = await server.nextExchange();
      assert.deepEqual([recordedRequest.text(), duration >= 45, outcome], ['0123456789', true, 'completed']);
    }
  },
);

testOnAllProtocols('uploadThrottle reads the first chunk without a delay', async (server, { request }) => {
  server.route('/it', { uploadThrottle: { bytes: 3, every: '10m' } });
  for (const body of [undefined, 'abc']) assert.equal((await request('/it', { body })).status, 200);
});

testOnAllProtocols('a large body arrives intact with uploadThrottle', async (server, { request }) => {
  const body = Buffer.alloc(3 * MIB, 'abcdefg');
  server.route('/it', { uploadThrottle: { bytes: MIB, every: '20ms' } });
  await request('/it', { body });
  const { request: recordedRequest, duration } = await server.nextExchange();
  assert.ok(recordedRequest.body.equals(body) && duration >= 40);
});

testOnAllProtocols(
  'a throttled or paused upload applies backpressure, and only the bytes that were read are recorded',
  async (server, { open }) => {
    for (const reply of [
      { uploadThrottle: { bytes: 5, every: '10m' } },
      { fault: { at: 'upload', effect: 'pause', bytes: 5, delay: '10m' } },
    ]) {
      const route = server.route('/it', reply);
      const { upload, abort } = open('/it', { method: 'POST' });
      let isWritten = false;
      upload.write(Buffer.alloc(64 * MIB, 'x'), () => (isWritten = true));
      for (let index = 0; index < 30; index++) await sendRawRequest(server, '/status/200');
      assert.deepEqual([isWritten, route.requests.some(({ complete }) => complete)], [false, false]);
      abort();
      // Only on Linux can the server detect a client disconnect on a socket that it is not reading.
      if (process.platform !== 'linux') await server.dropConnections();
      const { request } = await server.nextExchange('/it');
      assert.deepEqual([request.text(), request.complete], ['xxxxx', false]);
    }
  },
);

testOnAllProtocols('a pending early handler does not slow an upload', async (server, { open }) => {
  server.route('/it', () => new Promise(() => {}), { early: true });
  open('/it', { method: 'POST' }).upload.end(Buffer.alloc(32 * MIB));
  assert.equal((await server.nextRequest('/it', { timeout: '30s' })).body.length, 32 * MIB);
});

testOnAllProtocols(
  "uploadThrottle combines with a 'pause' or a 'close' at 'upload'",
  async (server, { request }) => {
    const upload = { body: '0123456789' };
    server.route('/it', {
      uploadThrottle: THROTTLE,
      fault: { at: 'upload', effect: 'pause', bytes: 4, delay: '30ms' },
    });
    await request('/it', upload);
    assert.ok((await server.nextExchange()).duration >= 75);
    server.route('/it', { uploadThrottle: THROTTLE, fault: { at: 'upload', effect: 'close', bytes: 7 } });
    assert.ok((await request('/it', upload)).error);
    const { request: recordedRequest, duration, outcome } = await server.nextExchange();
    assert.deepEqual(
      [recordedRequest.text(), recordedRequest.complete, duration >= 30, outcome],
      ['0123456', false, true, 'fault'],
    );
  },
);

testOnAllProtocols(
  'a throttled body that exceeds limits.body gets 413',
  { limits: { body: 100_000 } },
  async (server, { open }) => {
    server.route('/it', { uploadThrottle: { bytes: 50_000, every: 1 } });
    const { upload, result } = open('/it', { method: 'POST' });
    upload.write(Buffer.alloc(200_000));
    assert.equal((await result).status, 413);
  },
);

testOnAllProtocols(
  'throttled reads of buffered bytes count as activity for timeout',
  { timeout: '500ms' },
  async (server, { request }) => {
    server.route('/it', { uploadThrottle: { bytes: 1, every: '20ms' } });
    assert.equal((await request('/it', { body: 'x'.repeat(40) })).status, 200);
  },
);

testInBothModes('uploadThrottle applies to each pipelined request separately', async (server) => {
  server.route('/it', [
    { body: 'one', uploadThrottle: THROTTLE },
    { body: 'two', uploadThrottle: THROTTLE },
    'three',
  ]);
  const client = await connectRawClient(server);
  await client.write(formatPost('0123456') + formatPost('abcdefg') + formatPost('z'));
  assert.match(await client.waitForText('three'), /one.*two.*three/s);
  assert.deepEqual(
    server.requests.map((request) => request.text()),
    ['0123456', 'abcdefg', 'z'],
  );
  assert.ok(server.exchanges.slice(0, 2).every(({ duration }) => duration >= 30));
});

testInBothModes("a 'pause' before the first byte of the upload delays 100 Continue", async (server) => {
  server.route('/it', { fault: { at: 'upload', effect: 'pause', delay: '40ms' } });
  const client = await connectRawClient(server);
  const startTime = performance.now();
  await client.write(
    'POST /it HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n',
  );
  await client.waitForText('100 Continue');
  assert.ok(performance.now() - startTime >= 40);
  await client.write('x');
  await client.waitForText('200 OK');
});

test("a client disconnect during a throttled upload destroys the reply's body stream", () =>
  withServer({}, async (server) => {
    const body = new Readable({ read() {} });
    server.route('/it', { body, uploadThrottle: { bytes: 1, every: '10m' } });
    (await connectRawClient(server)).socket.end(formatPost('abc'));
    await once(body, 'close');
  }));

testInBothModes('uploadThrottle is rejected if the request body has already been read', async (server) => {
  const reply = { uploadThrottle: THROTTLE };
  await assert.rejects(serve({ fallback: reply }), /too late for an uploadThrottle/);
  server.route('/late', () => ({ uploadThrottle: { bytes: 1, every: 1 } }));
  assert.equal((await sendRawRequest(server, '/late')).status, 500);
  assert.match(server.takeErrors()[0].message, /an uploadThrottle needs an unread body/);
  const heldRequest = firstValueFrom(server.intercept('/it'));
  void sendRawBytes(server, formatPost('abc'));
  const { reply: sendReply } = await heldRequest;
  assert.throws(() => sendReply(reply), /too late for an uploadThrottle/);
});
