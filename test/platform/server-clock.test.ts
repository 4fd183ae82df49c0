// Tests `clock: 'test'` with node:test's fake timers. test/runners covers those of Vitest and Jest.
import assert from 'node:assert/strict';
import { mock, test } from 'node:test';
import { fastForward, serve, withServer } from 'http-sparring';
import { Client } from 'undici';
import { runScript } from '../support/child.ts';
import { createClient, PROTOCOLS } from '../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../support/raw-client.ts';

const START_TIME_MS = Date.UTC(2001, 0, 1);
const formatGetRequest = (path) => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`;

/**
 * Defines a test that calls `callback(server, advanceTime)` with fake timers. `advanceTime(durationMs)` calls
 * `settle()`, advances the fake clock, and calls `settle()` again.
 */
function testWithFakeTimers(name, options, callback) {
  test(name, async () => {
    mock.timers.enable({ apis: ['setTimeout', 'Date'], now: START_TIME_MS });
    try {
      await withServer({ clock: 'test', https: true, http2: true, ...options }, (server) =>
        callback(server, async (durationMs) => {
          await server.settle({ timeout: '30s' });
          mock.timers.tick(durationMs);
          await server.settle({ timeout: '30s' });
        }),
      );
    } finally {
      mock.timers.reset();
    }
  });
}

/** Each case takes 20 s, in a single delay. */
const DELAY_CASES = {
  delay: { reply: { delay: '20s' } },
  latency: { options: { latency: '20s' }, reply: 'late' },
  throttle: { reply: { body: 'ab', throttle: { bytes: 1, every: '20s' } } },
  "a fault's delay": { reply: { fault: { at: 'head', effect: 'close', delay: '20s' } } },
  ...Object.fromEntries(
    ['upload', 'head', 'body'].map((at) => [
      `a pause at '${at}'`,
      { reply: { body: 'ab', fault: { at, effect: 'pause', delay: '20s' } } },
    ]),
  ),
  'a pause in the head': { reply: { fault: { at: 'head', effect: 'pause', delay: '20s' } } },
  'a pause in the body': { reply: { body: 'ab', fault: { at: 'body', effect: 'pause', delay: '20s' } } },
  'a pause in the upload': {
    body: 'ab',
    reply: { fault: { at: 'upload', effect: 'pause', bytes: 1, delay: '20s' } },
  },
  uploadThrottle: { body: 'ab', reply: { uploadThrottle: { bytes: 1, every: '20s' } } },
  '/delay': { path: '/delay/20' },
  '/chunks': { path: '/chunks?count=2&every=20' },
  '/sse': { path: '/sse?count=2&every=20' },
  '/error/timeout': { path: '/error/timeout/20' },
  '/error/close': { path: '/error/close/20' },
  "httpbin's /drip": { options: { httpbin: true }, path: '/drip?numbytes=2&duration=40' },
  "a listener's setTimeout": { reply: { listener: (_req, res) => res.setTimeout(20_000, () => res.end()) } },
  timeout: { options: { timeout: '20s' }, path: '/fault/head/hang' },
};

for (const [name, { options, reply, body, path = '/it' }] of Object.entries(DELAY_CASES)) {
  for (const protocol of reply ? PROTOCOLS : ['http', 'h2']) {
    testWithFakeTimers(
      `${name} follows the fake clock (${protocol})`,
      options,
      async (server, advanceTime) => {
        if (reply) server.route(path, reply);
        const client = createClient(server, protocol);
        const result = client.request(path, { body });
        await advanceTime(19_999);
        assert.equal(server.exchanges.length, 0);
        await advanceTime(1);
        assert.equal(server.exchanges.length, 1);
        await result;
        client.close();
      },
    );
  }
}

for (const protocol of PROTOCOLS) {
  testWithFakeTimers(
    `uploadThrottle follows the fake clock, and each chunk restarts timeout (${protocol})`,
    { timeout: '30s' },
    async (server, advanceTime) => {
      server.route('/it', { uploadThrottle: { bytes: 1, every: '20s' } });
      const client = createClient(server, protocol);
      const result = client.request('/it', { body: 'abc' });
      await advanceTime(20_000);
      await advanceTime(19_999);
      assert.equal(server.requests.length, 0);
      await advanceTime(1);
      assert.equal((await result).status, 200);
      client.close();
    },
  );
}

testWithFakeTimers("a connection fault's delay follows the fake clock", {}, async (server, advanceTime) => {
  server.failConnections({ at: 'accept', effect: 'close', delay: '20s' });
  await connectRawClient(server);
  await advanceTime(19_999);
  assert.equal(server.stats.openConnections, 1);
  await advanceTime(1);
  assert.equal(server.stats.openConnections, 0);
});

for (const at of ['accept', 'handshake']) {
  testWithFakeTimers(
    `a connection pause at '${at}' follows the fake clock`,
    {},
    async (server, advanceTime) => {
      server.failConnections({ at, effect: 'pause', delay: '20s' });
      const reply = sendRawRequest(server, '/status/200', { secure: true });
      await advanceTime(19_999);
      assert.equal(server.requests.length, 0);
      await advanceTime(1);
      assert.deepEqual([server.requests.length, (await reply).status], [1, 200]);
    },
  );
}

for (const secure of [false, true]) {
  testWithFakeTimers(
    `timeout is measured from the last byte (secure: ${secure})`,
    { timeout: '10s' },
    async (server, advanceTime) => {
      const client = await connectRawClient(server, { secure });
      await advanceTime(9000);
      await client.write(formatGetRequest('/delay/9'));
      await advanceTime(9000);
      await advanceTime(9999);
      assert.equal(server.stats.openConnections, 1);
      await advanceTime(1);
      assert.equal(server.stats.openConnections, 0);
      assert.match((await client.ended).text, /issued/);
    },
  );
}

for (const [seconds, outcome] of [
  [59, 'completed'],
  [60, 'completed'],
  [61, 'timeout'],
]) {
  testWithFakeTimers(
    `a single tick past both timeout and /delay/${seconds} gives the outcome '${outcome}'`,
    { timeout: '60s' },
    async (server, advanceTime) => {
      await (await connectRawClient(server)).write(formatGetRequest(`/delay/${seconds}`));
      await advanceTime(100_000);
      assert.equal(server.exchanges[0].outcome, outcome);
    },
  );
}

testWithFakeTimers(
  "a delay may exceed Node's maximum timer duration",
  { timeout: Infinity },
  async (server, advanceTime) => {
    server.route('/it', { delay: 2 ** 31 + 999 });
    await (await connectRawClient(server)).write(formatGetRequest('/it'));
    await advanceTime(2 ** 31 - 1);
    await advanceTime(999);
    assert.equal(server.exchanges.length, 0);
    await advanceTime(1);
    assert.equal(server.exchanges.length, 1);
  },
);

testWithFakeTimers('dates in responses follow the fake clock', {}, async (server) => {
  server.route('/listener', { listener: (_req, res) => res.end() });
  for (const protocol of PROTOCOLS) {
    const client = createClient(server, protocol);
    for (const path of ['/status/200', '/listener']) {
      mock.timers.tick(1000);
      assert.equal((await client.request(path)).headers.date, new Date().toUTCString());
    }
    client.close();
  }
  assert.match((await sendRawBytes(server, 'bad\r\n\r\n')).head, /Date: Mon, 01 Jan 2001 00:00:08 GMT/);
  assert.match((await sendRawRequest(server, '/cookie/1')).head, /expires=Mon, 01 Jan 2001 00:10:08 GMT/);
  assert.equal((await sendRawRequest(server, '/delay/0')).body, 'issued Mon Jan  1 00:00:08 2001\n');
});

testWithFakeTimers('a listener can set or omit the Date header', {}, async (server) => {
  for (const [listener, expectedDateHeaders] of [
    [(_req, res) => res.writeHead(200, { Date: 'mine' }).end(), ['Date: mine']],
    [(_req, res) => Object.assign(res, { sendDate: false }).end(), null],
    [(_req, res) => (res.removeHeader('Date'), res.end()), null],
  ]) {
    server.route('/it', { listener });
    assert.deepEqual((await sendRawRequest(server, '/it')).head.match(/^Date: .*/gm), expectedDateHeaders);
  }
});

testWithFakeTimers(
  'wait timeouts, certificates, a TCP reset and close() use real time',
  {},
  async (server) => {
    await assert.rejects(server.nextRequest('/never', { timeout: '10ms' }), /Timed out after 10ms/);
    assert.equal((await sendRawRequest(server, '/fault/body/reset', { secure: true })).ending, 'ECONNRESET');
    await (await connectRawClient(server)).write(formatGetRequest('/delay/30'));
    await server.nextRequest('/delay/30');
  },
);

test('a server that outlives a fake clock does not clear a timer of the next fake clock', () =>
  withServer({ clock: 'test' }, async (server) => {
    mock.timers.enable({ apis: ['setTimeout'] });
    await connectRawClient(server);
    await server.settle();
    mock.timers.reset();
    mock.timers.enable({ apis: ['setTimeout'] });
    const timerCallback = mock.fn();
    setTimeout(timerCallback, 1);
    await server.dropConnections();
    mock.timers.tick(1);
    mock.timers.reset();
    assert.equal(timerCallback.mock.callCount(), 1);
  }));

const SET_IMMEDIATE_MESSAGE = /Waited 500ms .* waiting for setImmediate\. .* leave setImmediate real\.$/;

for (const forked of [false, true]) {
  for (const scheme of ['http', 'https']) {
    test(`settle() rejects while fetch waits for a fake setImmediate (${scheme}, forked: ${forked})`, async (t) => {
      const server = await serve({ forked, https: { trust: true } });
      t.after(server.close);
      const otherServer = await serve();
      t.after(otherServer.close);
      const url = server.url('/status/200', { scheme });
      await (await fetch(url)).text();
      await server.settle({ timeout: '30s' });

      t.mock.timers.enable({ apis: ['setImmediate'] });
      const response = fetch(url);
      await otherServer.settle({ timeout: '30s' });
      await assert.rejects(server.settle({ timeout: '500ms' }), SET_IMMEDIATE_MESSAGE);
      assert.equal(server.requests.length, 1);

      t.mock.timers.tick(0);
      await server.settle({ timeout: '30s' });
      assert.equal(server.requests.length, 2);
      assert.equal((await response).status, 200);
    });
  }
}

test("settle() rejects while the second request in an undici Client's queue waits for a fake setImmediate", async (t) => {
  const server = await serve();
  t.after(server.close);
  const client = new Client(server.uri);
  t.mock.timers.enable({ apis: ['setImmediate'] });
  const [first, second] = [0, 1].map(() => client.request({ method: 'GET', path: '/status/204' }));
  await first;
  await assert.rejects(server.settle({ timeout: '500ms' }), SET_IMMEDIATE_MESSAGE);
  assert.equal(server.requests.length, 1);

  t.mock.timers.tick(0);
  await server.settle({ timeout: '30s' });
  assert.equal((await second).statusCode, 204);
});

test('settle() resolves while a request is queued behind one that the server delays', async (t) => {
  const server = await serve();
  t.after(server.close);
  const client = new Client(server.uri);
  const results = Promise.allSettled([0, 1].map(() => client.request({ method: 'GET', path: '/delay/50' })));
  await server.settle({ timeout: '30s' });
  assert.equal(server.requests.length, 1);
  await client.destroy();
  await results;
});

test("fetch's HTTP/2 PING fails if one step of the fake clock spans two intervals of 60 s", async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date'] });
  const server = await serve({ clock: 'test', https: { trust: true }, http2: true, timeout: Infinity });
  t.after(server.close);
  server.route('/report', { delay: '3m' });
  const response = fetch(server.url('/report'));
  await server.settle({ timeout: '30s' });
  t.mock.timers.tick(120_000);
  await assert.rejects(response, ({ cause }) => /HTTP\/2: connection unresponsive/.test(cause.message));
});

test("fastForward waits for each acknowledgement of fetch's HTTP/2 PING", async (t) => {
  const server = await serve({ https: { trust: true }, http2: true, timeout: Infinity });
  t.after(server.close);
  server.route('/report', { body: 'done', delay: '3m' });
  assert.equal(await fastForward(async () => (await fetch(server.url('/report'))).text()), 'done');
  assert.equal(server.requests[0].httpVersion, '2.0');
});

test("AbortSignal.timeout() follows node:test's fake clock if apis includes it", async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date', 'AbortSignal.timeout'] });
  const server = await serve();
  t.after(server.close);
  const signal = AbortSignal.timeout(30_000);
  const response = fetch(server.url('/fault/head/hang'), { signal });
  await server.settle({ timeout: '30s' });
  t.mock.timers.tick(29_999);
  assert.equal(signal.aborted, false);
  t.mock.timers.tick(1);
  assert.equal(signal.aborted, true);
  // The real signal aborts with a TimeoutError. docs/time.md states the difference.
  await assert.rejects(response, { name: 'AbortError' });
});

test("with real timers, clock: 'test' waits in real time and does not keep the process alive", async () => {
  const { stdout } = await runScript(`
    const server = await serve({ clock: 'test', unref: true, timeout: '10m' });
    await (await fetch(server.url('/delay/0.05'))).text();
    console.log(server.exchanges[0].duration >= 48);`);
  assert.equal(stdout, 'true\n');
});

test("clock is validated, and cannot be 'test' with forked", async () => {
  await assert.rejects(serve({ clock: 'fake' }), /clock must be one of 'real', 'test', but was 'fake'/);
  await assert.rejects(serve({ clock: 'test', forked: true }), /clock: 'test' requires .* Omit forked/);
});
