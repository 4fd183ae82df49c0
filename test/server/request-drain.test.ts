// A `close()` that verifies first drains the unawaited requests. ROUNDS=200 repeats each race 200 times.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { test } from 'node:test';
import { fastForward, serve } from 'http-sparring';
import { CLIENTS, fetchText, getModeOptions, getWithNodeHttp } from '../capture/clients.ts';
import { runScript } from '../support/child.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { collectProblems } from '../support/problems.ts';
import { connectRawClient } from '../support/raw-client.ts';

const ROUND_COUNT = Number(process.env.ROUNDS ?? 1);
const ignoreError = () => undefined;

const createPostSender = (body) => (url) =>
  fetch(url, { method: 'POST', body }).then((response) => response.text());
const form = new FormData();
form.append('photo', new Blob(['…']));

const SENDERS = {
  ...CLIENTS,
  'fetch, with a form': createPostSender(form),
  'fetch, with 256 KiB': createPostSender(Buffer.alloc(256 * 1024)),
  'fetch, with 4 MiB': createPostSender(Buffer.alloc(4 * 1024 * 1024)),
};

const TRANSPORTS = {
  http: { options: { address: 'localhost' }, getUrl: (server, path) => server.url(path) },
  https: { options: { https: { trust: true } }, getUrl: (server, path) => server.url(path) },
  capture: { options: { capture: 'shop.test' }, getUrl: (_server, path) => `https://shop.test${path}` },
};

for (const [name, sendRequest] of Object.entries(SENDERS)) {
  testEachMode(
    `close() verifies an unawaited request, whether expected or unmatched (${name})`,
    getModeOptions(name),
    async (forked) => {
      for (let round = 0; round < ROUND_COUNT; round++) {
        for (const [transport, { options, getUrl }] of Object.entries(TRANSPORTS)) {
          for (const isPooled of [false, true]) {
            // 256 KiB exceeds HTTP/2's flow-control window, and 4 MiB exceeds the socket buffers under HTTP/1.
            const server = await serve({ ...options, forked, http2: !name.endsWith('4 MiB'), strict: true });
            server.route('/first', 'ok', { optional: true });
            if (isPooled) await sendRequest(getUrl(server, '/first'));
            // The new and the pooled connection alternate between an expected and an unmatched request.
            const isUnmatched = isPooled === (round % 2 === 0);
            if (!isUnmatched) server.expect('/it', 'ok');
            const sending = sendRequest(getUrl(server, '/it')).catch(ignoreError);
            const problems = await collectProblems(server.close);
            await sending;
            const description = `${transport}, ${isPooled ? 'pooled' : 'new'}: ${problems.join('\n')}`;
            assert.match(
              problems.join('|'),
              isUnmatched ? /^No route matches \w+ \/it\.[^|]*$/ : /^$/,
              description,
            );
          }
        }
      }
    },
  );
}

testInBothModes(
  'close() counts an unawaited request on an open HTTP/2 session',
  { http2: true },
  async (server) => {
    const session = http2.connect(server.uri).on('error', ignoreError);
    await once(session.request({ ':path': '/status/200' }).resume(), 'close');
    await server.settle();
    server.expect('/it', 'ok');
    session.request({ ':path': '/it' }).on('error', ignoreError);
    await server.close();
    session.destroy();
  },
);

testInBothModes('close() counts an unawaited request whose client has disconnected', async (server) => {
  const client = await connectRawClient(server);
  await client.write('GET /status/204 HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await client.waitForText('204');
  server.expect('/it', 'ok');
  client.socket.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
  client.socket.destroy();
  await server.close();
});

for (const options of [{}, { maxconn: 100 }]) {
  testInBothModes(
    `close() counts each unawaited request of a burst, with ${JSON.stringify(options)}`,
    options,
    async (server) => {
      server.expect('/it', 'ok', { times: 40 });
      const burst = Array.from({ length: 40 }, () =>
        getWithNodeHttp(server.url('/it'), { agent: false }).catch(ignoreError),
      );
      await server.close();
      await Promise.all(burst);
    },
  );
}

testInBothModes('close() counts an unawaited excess request', async (server) => {
  server.expect('/it', 'ok');
  await fetchText(server.url('/it'));
  const excessRequest = fetchText(server.url('/it')).catch(ignoreError);
  await assert.rejects(server.close(), /was received once more than expected/);
  await excessRequest;
});

testEachMode('close() counts the unawaited first fetch of a process', async (forked) => {
  await runScript(`
    const server = await serve({ forked: ${forked} });
    server.expect('/it', 'ok');
    fetch(server.url('/it')).catch(() => {});
    await server.close();`);
});

testEachMode(
  'inside fastForward, close() counts an unawaited request without advancing virtual time',
  (forked) =>
    fastForward(async () => {
      const server = await serve({ forked });
      server.expect('/it', 'ok');
      const sending = fetchText(server.url('/it')).catch(ignoreError);
      const timer = setTimeout(() => assert.fail('Virtual time advanced during close().'), 60_000);
      await server.close();
      clearTimeout(timer);
      await sending;
    }),
);

test('a close() that has nothing to verify does not drain requests', async () => {
  const server = await serve();
  const sending = assert.rejects(getWithNodeHttp(server.url('/status/200')));
  await server.close();
  await sending;
  assert.deepEqual(server.requests, []);
});

testInBothModes('close() does not keep draining a client that polls', { strict: true }, async (server) => {
  server.route('/poll', 'again');
  const agent = new http.Agent({ keepAlive: true });
  const polling = assert.rejects(async () => {
    for (;;) await getWithNodeHttp(server.url('/poll'), { agent });
  });
  await server.nextExchange();
  const initialRequestCount = server.stats.requests;
  await server.close();
  await polling;
  // If `close()` waited for its whole timeout of 1 s, there would be thousands of requests.
  assert.ok(
    server.stats.requests - initialRequestCount < 300,
    `${server.stats.requests - initialRequestCount} more requests arrived`,
  );
});

testInBothModes(
  'close() resolves without an error during endless traffic',
  { strict: true },
  async (server) => {
    server.route('/download', () => ({
      body: (function* () {
        for (;;) yield Buffer.alloc(65_536);
      })(),
    }));
    server.route('/upload', 'ok', { optional: true });
    server.route('/silent', { fault: { at: 'head', effect: 'hang' } });
    http
      .get(server.url('/download'), (response) => response.on('error', ignoreError).resume())
      .on('error', ignoreError);
    http.get(server.url('/silent')).on('error', ignoreError);
    const upload = http.request(server.url('/upload'), { method: 'PUT' }).on('error', ignoreError);
    const writeContinuously = () =>
      upload.destroyed || upload.write('x', () => setImmediate(writeContinuously));
    writeContinuously();
    await connectRawClient(server);
    await server.close();
    assert.deepEqual(server.requests.map(({ path }) => path).sort(), ['/download', '/silent', '/upload']);
  },
);

testEachMode('close() resolves if the server is offline or its connections hang', async (forked) => {
  for (const blockConnections of [
    (server) => server.goOffline(),
    (server) => server.failConnections({ at: 'accept', effect: 'hang' }),
    (server) => server.failConnections({ at: 'handshake', effect: 'hang' }),
  ]) {
    const server = await serve({ forked, strict: true, https: { trust: true } });
    await blockConnections(server);
    const sending = assert.rejects(getWithNodeHttp(server.url('/it')));
    await server.close();
    await sending;
  }
});

test('a forked server closes under a faked nextTick, and with its worker blocked', async () => {
  const { stdout } = await runScript(`
    const server = await serve({ forked: true, strict: true });
    server.route('/it', () => { for (;;); });
    fetch(server.url('/it')).catch(() => {});
    await server.close().catch(() => {});
    const otherServer = await serve({ forked: true, strict: true });
    const { nextTick } = process;
    process.nextTick = () => {};
    await otherServer.close();
    process.nextTick = nextTick;
    console.log('closed');`);
  assert.equal(stdout, 'closed\n');
});
