// reset() is synchronous, and drains the requests in flight if it is awaited.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { get } from 'node:http';
import { connect } from 'node:http2';
import { test } from 'node:test';
import { setImmediate as waitForImmediate } from 'node:timers/promises';
import { serve } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';

const CLIENTS = {
  'fetch by capture': () => async (path) => (await fetch(`http://reset.test${path}`)).text(),
  fetch: (server) => async (path) => (await fetch(server.url(path))).text(),
  'node:http': (server) => async (path) => (await once(get(server.url(path)), 'response'))[0].toArray(),
  'node:http2': (server, t) => {
    const session = connect(server.origin).on('error', () => undefined);
    t.after(() => session.destroy());
    return (path) => session.request({ ':path': path }).toArray();
  },
};

for (const [name, createClient] of Object.entries(CLIENTS)) {
  testInBothModes(
    `an awaited reset() counts a request of ${name} for the test that is ending`,
    { strict: true, http2: true, https: false, capture: 'reset.test' },
    async (server, t) => {
      const sendRequest = createClient(server, t);
      // The first request needs a new connection. The others are at different stages on a pooled one.
      for (const iterationCount of [0, 0, 1, 2, 3]) {
        const expectation = server.expect('GET /metrics', 'ok');
        const response = sendRequest('/metrics');
        for (let iteration = 0; iteration < iterationCount; iteration++) await waitForImmediate();
        await server.reset();
        await response;
        assert.equal(expectation.requests.length, 1);
        assert.deepEqual(server.requests, []);
      }

      const unmatchedRequest = sendRequest('/stray');
      await assert.rejects(async () => await server.reset(), /No route matches GET \/stray/);
      await unmatchedRequest;

      server.expect('GET /metrics', 'ok');
      assert.throws(server.reset, /was never met/);
    },
  );
}

testInBothModes('an unawaited reset() takes effect at once', async (server) => {
  server.route('/old', 'old');
  await fetch(server.url('/old'));
  server.reset();
  assert.deepEqual(server.requests, []);
  server.reset();
  server.route('/new', 'new');
  assert.equal(await (await fetch(server.url('/new'))).text(), 'new');
  server.reset();
  assert.equal((await fetch(`${server.origin}/new`)).status, 404);
});

testInBothModes('a route added between calling and awaiting reset() is retained', async (server) => {
  const result = server.reset();
  server.route('/new', 'new');
  await result;
  assert.equal(await (await fetch(server.url('/new'))).text(), 'new');
});

testInBothModes(
  'a failure that an unawaited reset() could not throw is thrown by close()',
  async (server) => {
    server.expect('GET /metrics', 'ok');
    const response = fetch(server.url('/other'));
    server.reset();
    await response;
    await assert.rejects(
      server.close(),
      /GET \/metrics .* was never met.*An earlier reset\(\) detected this/s,
    );
  },
);

test('an unawaited reset() applies to a client that blocks the test thread', async () => {
  await using server = await serve({ forked: true });
  server.route('/old', 'old');
  const script = `http.get('${server.url('/old')}', (response) => console.log(String(response.resume().statusCode)))`;
  server.reset();
  assert.equal(execFileSync(process.execPath, ['-e', script], { encoding: 'utf8' }), '404\n');
  assert.equal(server.requests.length, 1);
});

for (const [protocol, options] of Object.entries({
  'HTTP/1': {},
  'HTTP/2': { https: { trust: true }, http2: true },
})) {
  testInBothModes(
    `an abort just before close() is recorded as 'aborted', on ${protocol}`,
    options,
    async (server) => {
      server.route('/', { delay: '1h' });
      const controller = new AbortController();
      const response = fetch(server.uri, { signal: controller.signal });
      await server.nextRequest();
      controller.abort();
      await assert.rejects(response, { name: 'AbortError' });
      await server.close();
      assert.equal(server.exchanges[0].outcome, 'aborted');
    },
  );
}
