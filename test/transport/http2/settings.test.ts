import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { serve } from 'http-sparring';
import { firstValueFrom } from 'rxjs';
import { testInBothModes } from '../../support/modes.ts';

/**
 * Connects, and waits for the server's SETTINGS. `waitForRoundTrip` resolves once the server has handled every frame
 * that the session has sent.
 */
async function connectSession(server, t) {
  const session = http2.connect(server.uri).on('error', () => {});
  t.after(() => session.destroy());
  await once(session, 'remoteSettings');
  const ping = promisify(session.ping.bind(session));
  // A PING is sent ahead of the other queued frames, so a second PING is needed.
  return { session, waitForRoundTrip: () => ping().then(() => ping()) };
}

for (const [settings, expectedCount] of [
  [{ maxConcurrentStreams: 1 }, 1],
  [{}, 2],
]) {
  testInBothModes(
    `with ${JSON.stringify(settings)}, ${expectedCount} of 2 requests arrive before the first is answered`,
    { http2: settings },
    async (server, t) => {
      const { session, waitForRoundTrip } = await connectSession(server, t);
      const heldRequest = firstValueFrom(server.intercept('/first'));
      const bodies = ['/first', '/repeat/2/x'].map((path) => text(session.request({ ':path': path })));
      const { reply } = await heldRequest;
      await waitForRoundTrip();
      assert.equal(server.requests.length, expectedCount);
      await reply('first');
      assert.deepEqual(await Promise.all(bodies), ['first', 'xx']);
    },
  );
}

testInBothModes(
  'a stream that exceeds maxConcurrentStreams before SETTINGS arrives gets REFUSED_STREAM',
  { http2: { maxConcurrentStreams: 1 } },
  async (server, t) => {
    const session = http2.connect(server.uri).on('error', () => {});
    t.after(() => session.destroy());
    session.request({ ':path': '/delay/30' }).on('error', () => {});
    const secondStream = session.request({ ':path': '/echo' });
    await once(secondStream, 'error');
    assert.equal(secondStream.rstCode, http2.constants.NGHTTP2_REFUSED_STREAM);
    assert.deepEqual(
      server.requests.map(({ path }) => path),
      ['/delay/30'],
    );
  },
);

for (const [initialWindowSize, expectedBodies] of [
  [0, []],
  [undefined, ['abc']],
]) {
  testInBothModes(
    `with initialWindowSize: ${initialWindowSize}, ${expectedBodies.length} of 1 uploads complete`,
    { http2: { initialWindowSize } },
    async (server, t) => {
      const { session, waitForRoundTrip } = await connectSession(server, t);
      session
        .request({ ':method': 'POST', ':path': '/it' })
        .on('error', () => {})
        .end('abc');
      await waitForRoundTrip();
      assert.deepEqual(
        server.requests.map((request) => request.text()),
        expectedBodies,
      );
    },
  );
}

testInBothModes(
  'an upload arrives intact with a small initialWindowSize',
  { http2: { initialWindowSize: 7 } },
  async (server, t) => {
    const { session } = await connectSession(server, t);
    const body = 'abcdefghij'.repeat(20);
    assert.equal(await text(session.request({ ':method': 'POST', ':path': '/echo/body' }).end(body)), body);
  },
);

testInBothModes(
  'a large initialWindowSize also enlarges the connection window',
  { http2: { initialWindowSize: 2 ** 20 } },
  async (server, t) => {
    const { session, waitForRoundTrip } = await connectSession(server, t);
    await waitForRoundTrip();
    assert.deepEqual(
      [session.remoteSettings.initialWindowSize, session.state.remoteWindowSize],
      [2 ** 20, 2 ** 20],
    );
  },
);

test('serve() rejects an invalid http2 setting, and names it', async () => {
  for (const [settings, message] of [
    [{ maxConcurrentStreams: -1 }, /^http2\.maxConcurrentStreams must be a whole number from 0 .* was -1/],
    [{ initialWindowSize: 2 ** 31 }, /^http2\.initialWindowSize must be .* to 2147483647/],
    [{ initialWindowsize: 1 }, /Did you mean initialWindowSize/],
    ['yes', /^http2 must be true or false, or an object/],
  ]) {
    await assert.rejects(serve({ http2: settings }), { message });
  }
});
