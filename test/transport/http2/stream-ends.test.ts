// Checks how a stream ends, frame by frame. Node's client would treat RST_STREAM with NO_ERROR as a normal end.
import assert from 'node:assert/strict';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { createClient } from '../../support/protocols.ts';
import { connectRawClient } from '../../support/raw-client.ts';
import { DATA, describeFrames, encodeFrame, GET, HEADERS, PREFACE, RST_STREAM, SETTINGS } from './frames.ts';

const HTTP2 = { http2: true };
const [PING, WINDOW_UPDATE] = [6, 8];
const POST =
  PREFACE + encodeFrame(SETTINGS, 0, 0) + encodeFrame(HEADERS, 4, 1, '\x83\x86\x04\x03/it\x01\x01a');

/** Sends `bytes`, waits for the exchange to end, and describes the response frames. */
async function fetchFrameDescription(server, bytes) {
  const client = await connectRawClient(server);
  await client.write(bytes);
  await server.nextExchange();
  client.socket.end();
  return describeFrames((await client.ended).text);
}

for (const [name, answer, expectedFrames] of [
  ['no content', { headers: { 'grpc-status': 5 } }, 'head end'],
  ['an empty body', { body: '', delay: 1 }, 'head end'],
  ['a listener that writes no body', { listener: (req, res) => res.writeHead(200).end() }, 'head end'],
  [
    'a status and a listener that writes no body',
    { status: 200, listener: (req, res) => res.end() },
    'head end',
  ],
  ['only trailers', { trailers: { 'grpc-status': 5 } }, 'head, head end'],
]) {
  testInBothModes(`a 200 with ${name} is sent as: ${expectedFrames}`, HTTP2, async (server) => {
    server.route('/it', answer);
    assert.equal(await fetchFrameDescription(server, GET), expectedFrames);
    assert.equal(server.exchanges[0].outcome, 'completed');
  });
}

for (const [fault, expectedOutcome] of [
  [undefined, 'completed'],
  [{ at: 'end', effect: 'close' }, 'fault'],
]) {
  testInBothModes(
    `a concurrent download does not change the outcome of a reply: ${expectedOutcome}`,
    { ...HTTP2, https: true },
    async (server) => {
      server.route('/it', { body: ['a', 'b'], fault });
      for (let round = 0; round < 10; round++) {
        const client = createClient(server, 'h2');
        const paths = ['/it', '/repeat/1000000/a'];
        await Promise.all((round % 2 ? paths : paths.toReversed()).map((path) => client.request(path)));
        const exchange = await server.nextExchange('/it');
        assert.deepEqual([exchange.outcome, exchange.response.bytes], [expectedOutcome, 2]);
        client.close();
      }
    },
  );
}

const createEmptyFramesUpload = (count) =>
  POST + encodeFrame(DATA, 0, 1).repeat(count) + encodeFrame(DATA, 1, 1, 'a');

testInBothModes('9,000 empty frames are served', HTTP2, async (server) => {
  server.route('/it', { status: 204 });
  assert.equal(await fetchFrameDescription(server, createEmptyFramesUpload(9000)), 'head end');
  assert.equal(server.requests[0].text(), 'a');
});

testInBothModes(
  "30,000 empty frames exceed nghttp2's limit, and the 'bad-request' event names the limit",
  HTTP2,
  async (server) => {
    const badRequestEvent = waitForEvent(server, 'bad-request');
    const client = await connectRawClient(server);
    client.socket.write(createEmptyFramesUpload(30_000), 'latin1');
    assert.match((await badRequestEvent).message, /limit .* 10,000 empty frames/);
    assert.equal((await server.nextExchange()).outcome, 'error');
    client.socket.destroy();
  },
);

testInBothModes(
  "a client that exceeds the flow-control window causes a 'bad-request' event",
  { http2: { initialWindowSize: 10 } },
  async (server) => {
    const badRequestEvent = waitForEvent(server, 'bad-request');
    const client = await connectRawClient(server);
    await client.write(POST + encodeFrame(SETTINGS, 1, 0) + encodeFrame(DATA, 0, 1, 'a'.repeat(100)));
    assert.match((await badRequestEvent).message, /violated the HTTP\/2 protocol/);
    assert.equal((await server.nextExchange()).outcome, 'error');
    client.socket.destroy();
  },
);

testInBothModes(
  'response.bytes of a cancelled stream counts the bytes sent until Node read the RST_STREAM',
  { ...HTTP2, https: true },
  async (server) => {
    server.route('/it', '~'.repeat(200_000));
    const client = await connectRawClient(server, { secure: { ALPNProtocols: ['h2'] } });
    await client.write(GET);
    await client.waitForText('\0\0\0\x01~');
    // Node applies each WINDOW_UPDATE before it reads the next TLS record. Frames of an unknown type pad each record.
    client.socket.setMaxSendFragment(512);
    const windowUpdates = [0, 1].map((id) => encodeFrame(WINDOW_UPDATE, 0, id, '\0\0\0\x0a')).join('');
    const record = windowUpdates + encodeFrame(99, 0, 0, 'x'.repeat(234)).repeat(2);
    await client.write(
      record.repeat(10) + encodeFrame(RST_STREAM, 0, 1, '\0\0\0\x08') + encodeFrame(PING, 0, 0, 'the last'),
    );
    await client.waitForText('the last');
    const { outcome, response } = await server.nextExchange();
    client.socket.end();
    assert.deepEqual(
      [outcome, response.bytes],
      ['aborted', describeFrames((await client.ended).text).split('~').length - 1],
    );
  },
);
