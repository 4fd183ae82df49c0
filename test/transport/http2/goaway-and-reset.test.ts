import assert from 'node:assert/strict';
import { withServer } from 'http-sparring';
import { firstValueFrom } from 'rxjs';
import { collectValues } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { createClient } from '../../support/protocols.ts';
import { connectRawClient } from '../../support/raw-client.ts';
import { describeFrames, encodeFrame, GET, HEADERS, RST_STREAM } from './frames.ts';

const OPTIONS = { http2: true, https: true };
const GOAWAY_AT_HEAD = { fault: { at: 'head', effect: 'goaway' } };
const encodeGetFrame = (streamId, path) =>
  encodeFrame(HEADERS, 5, streamId, `\x82\x86\x04${String.fromCharCode(path.length)}${path}\x01\x01a`);

/** Opens streams 1 and 3. Resolves with the client and the two intercepted requests. */
async function interceptTwoStreams(server) {
  const heldRequests = Promise.all(['/it', '/other'].map((path) => firstValueFrom(server.intercept(path))));
  const client = await connectRawClient(server);
  await client.write(GET + encodeGetFrame(3, '/other'));
  return [client, ...(await heldRequests)];
}

testInBothModes(
  "'goaway' includes a later routed stream in Last-Stream-ID, and sends REFUSED_STREAM on its own stream",
  OPTIONS,
  async (server) => {
    const [client, first, second] = await interceptTwoStreams(server);
    assert.equal((await first.reply(GOAWAY_AT_HEAD)).outcome, 'fault');
    assert.equal((await second.reply('paid')).outcome, 'completed');
    const { text } = await client.ended;
    assert.equal(describeFrames(text), 'goaway after 3 code 0, rst 7, head, paid end');
    assert.ok(text.includes(encodeFrame(RST_STREAM, 0, 1, '\0\0\0\x07')));
  },
);

testInBothModes(
  "'goaway' excludes its own stream from Last-Stream-ID if that stream is the last",
  OPTIONS,
  async (server) => {
    const [client, first, second] = await interceptTwoStreams(server);
    await second.reply(GOAWAY_AT_HEAD);
    await first.reply('paid');
    assert.equal(describeFrames((await client.ended).text), 'goaway after 1 code 0, head, paid end');
  },
);

testInBothModes(
  "a second 'goaway' sends REFUSED_STREAM on a stream that the first GOAWAY included",
  OPTIONS,
  async (server) => {
    const [client, first, second] = await interceptTwoStreams(server);
    await first.reply(GOAWAY_AT_HEAD);
    await second.reply(GOAWAY_AT_HEAD);
    assert.equal(describeFrames((await client.ended).text), 'goaway after 3 code 0, rst 7, rst 7');
  },
);

testInBothModes(
  "'goaway' with an error code sends REFUSED_STREAM before it closes the connection",
  OPTIONS,
  async (server) => {
    const [client, first] = await interceptTwoStreams(server);
    await first.reply({ fault: { ...GOAWAY_AT_HEAD.fault, code: 11 } });
    assert.equal(describeFrames((await client.ended).text), 'goaway after 3 code 11, rst 7');
  },
);

for (const secure of [false, { ALPNProtocols: ['h2'] }]) {
  testInBothModes(
    `timeout sends GOAWAY only on an idle connection (${secure ? 'h2' : 'h2c'})`,
    { ...OPTIONS, timeout: '300ms' },
    async (server) => {
      for (const [reply, expectedFrames] of [
        ['abc', 'head, abc end, goaway after 1 code 0'],
        [{ body: 'abc', throttle: { bytes: 2, every: '1m' } }, 'head, ab'],
        [{ body: 'abc', fault: { at: 'end', effect: 'hang' } }, 'head, abc end'],
      ]) {
        server.route('/it', reply);
        const client = await connectRawClient(server, { secure });
        await client.write(GET);
        assert.equal(describeFrames((await client.ended).text), expectedFrames);
      }
    },
  );
}

testInBothModes(
  'a 205 is sent with an empty body, regardless of the content of the reply',
  OPTIONS,
  async (server) => {
    const { request, close } = createClient(server, 'h2c');
    for (const reply of [
      { status: 205, body: 'abc' },
      { status: 205, body: ['a', 'bc'] },
      { status: 205, body: 'abc', encoding: 'gzip', trailers: { sum: '1' } },
      { status: 205, file: new URL(import.meta.url) },
      { listener: (_, response) => Object.assign(response, { statusCode: 205 }).end('abc') },
    ]) {
      server.route('/it', reply);
      const { status, body, error } = await request('/it');
      assert.deepEqual([status, body, error], [205, '', undefined]);
      assert.equal((await server.nextExchange()).outcome, 'completed');
    }
    close();
  },
);

testInBothModes(
  "'reset-stream' at 'end' sends RST_STREAM with its code after the complete response",
  OPTIONS,
  async (server) => {
    const events = collectValues(server.events$);
    for (const code of [undefined, 1]) {
      server.route('/it', { body: 'abc', fault: { at: 'end', effect: 'reset-stream', code } });
      const client = await connectRawClient(server);
      await client.write(GET);
      await client.waitForText(encodeFrame(RST_STREAM, 0, 1, `\0\0\0${String.fromCharCode(code ?? 0)}`));
      await client.write(encodeGetFrame(3, '/repeat/3/z'));
      assert.match(
        describeFrames(await client.waitForText('zzz')),
        RegExp(`^head, abc end, rst ${code ?? 0}, head, zzz`),
      );
      assert.equal((await server.nextExchange('/it')).outcome, 'fault');
    }
    assert.ok(events.every(({ type }) => type !== 'bad-request'));
  },
);

testInBothModes(
  "'reset-stream' at 'end' stops an upload, but an early reply does not",
  OPTIONS,
  async (server) => {
    server.route('/enough', { body: 'enough', fault: { at: 'end', effect: 'reset-stream' } });
    server.route('/early', 'early', { early: true });
    const { open, close } = createClient(server, 'h2');
    for (const [path, expectedLength] of [
      ['/enough', 6],
      ['/fault/end/reset-stream', 1024],
    ]) {
      const { upload, result } = open(path, { method: 'POST' });
      upload.write('part');
      const { status, body, error } = await result;
      assert.deepEqual([status, body.length, error], [200, expectedLength, undefined]);
      const { request, outcome } = await server.nextExchange(path);
      assert.deepEqual([request.complete, outcome], [false, 'fault']);
    }
    const { upload, waitForText } = open('/early', { method: 'POST' });
    upload.write('part');
    await waitForText('early');
    upload.end(' two');
    assert.equal((await server.nextRequest('/early')).text(), 'part two');
    close();
  },
);

testInBothModes(
  'no handler runs for a stream that GOAWAY or REFUSED_STREAM reports as unprocessed',
  OPTIONS,
  async (server) => {
    const backendOptions = { fallback: 'handled' };
    await withServer(backendOptions, async (backend) => {
      for (const fault of [GOAWAY_AT_HEAD.fault, { at: 'head', effect: 'reset-stream', code: 7 }]) {
        const route = server.route('/disturbed', 'handled');
        server.disturb('/disturbed', { fault });
        server.route('/scripted', { forward: backend.origin, fault });
        for (const path of ['/disturbed', '/scripted']) {
          const client = createClient(server, 'h2c');
          assert.ok((await client.request(path, { body: 'amount=1' })).error);
          client.close();
          assert.equal((await server.nextExchange(path)).outcome, 'fault');
        }
        assert.deepEqual([route.requests.length, backend.requests.length], [0, 0]);
        route.remove();
      }
    });
  },
);

testInBothModes(
  'with keepAlive: false, sequential and concurrent POSTs from fetch all succeed',
  { https: { trust: true }, http2: true, keepAlive: false },
  async (server) => {
    const events = collectValues(server.events$);
    server.route('POST /orders', 'ok');
    const postInSequence = async () => {
      for (let index = 0; index < 4; index++)
        assert.equal(await (await fetch(server.url('/orders'), { method: 'POST', body: 'x' })).text(), 'ok');
    };
    await postInSequence();
    assert.equal(server.stats.connections, 4);
    await Promise.all([postInSequence(), postInSequence(), postInSequence()]);
    await server.settle();
    const closeReasons = events.filter(({ type }) => type === 'connection-close').map(({ reason }) => reason);
    assert.deepEqual([server.requests.length, closeReasons[0]], [16, 'completed']);
  },
);
