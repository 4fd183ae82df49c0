// settle(), a verifying close() and fastForward() while nock or msw is active. Their interceptor gives the client
// a socket that is not connected. To pass a request through, it opens a second socket and moves its handle to the first.
import '../support/block-dns-lookups.js';
import assert from 'node:assert/strict';
import http from 'node:http';
import https from 'node:https';
import { text } from 'node:stream/consumers';
import { after, before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { fastForward, withServer } from 'http-sparring';
import * as msw from 'msw';
import { setupServer } from 'msw/node';
import nock from 'nock';
import { testInBothModes } from '../support/modes.ts';

const HOUR_MS = 3_600_000;
const MOCK_DELAY_MS = 200_000;
const FAST_FORWARD_OPTIONS = { limit: 2 * HOUR_MS };

// Importing nock activates it.
nock.restore();
const mswServer = setupServer();

const INTERCEPTORS = {
  nock: {
    start: () => nock.activate(),
    stop: () => nock.restore(),
    mockUrl: (url) =>
      nock(new URL(url).origin, { allowUnmocked: true })
        .get('/mocked')
        .times(2)
        .delay(MOCK_DELAY_MS)
        .reply(200, 'mocked'),
  },
  msw: {
    start: () => mswServer.listen({ onUnhandledFrame: 'bypass' }),
    stop: () => mswServer.close(),
    mockUrl: (url) =>
      mswServer.use(msw.http.get(url, () => sleep(MOCK_DELAY_MS, msw.HttpResponse.text('mocked')))),
  },
};

const CLIENTS = {
  fetch: async (url, signal?) => (await fetch(url, { signal })).text(),
  'node:http': (url, signal?) =>
    new Promise((resolve, reject) => {
      (url.startsWith('https:') ? https : http)
        .get(url, { signal }, (response) => resolve(text(response)))
        .on('error', reject);
    }),
};

const TRANSPORTS = {
  http: { options: {}, getUrl: (server, path) => server.url(path) },
  'https with capture': {
    options: { capture: 'shop.test', http2: true, fixedRoutes: true },
    getUrl: (_server, path) => `https://shop.test${path}`,
  },
};

function defineTests(getText, { options, getUrl }, mockUrl) {
  testInBothModes(
    'settle() waits for a request on a new and on a pooled connection',
    options,
    async (server) => {
      server.route('/it', 'ok');
      const bodies = [];
      for (const expectedBodies of [['ok'], ['ok', 'ok']]) {
        void getText(getUrl(server, '/it')).then((body) => bodies.push(body));
        await server.settle();
        assert.deepEqual(bodies, expectedBodies);
      }
      // The interceptor offers no HTTP/2.
      assert.deepEqual(
        server.requests.map(({ httpVersion }) => httpVersion),
        ['1.1', '1.1'],
      );
    },
  );

  testInBothModes('settle() resolves while a response is withheld', options, async (server) => {
    const rejection = assert.rejects(getText(getUrl(server, '/fault/head/hang')));
    await server.settle();
    assert.equal(server.requests.length, 1);
    await server.dropConnections();
    await rejection;
  });

  for (const connection of ['new', 'pooled']) {
    const name = `close() verifies a request that is in flight on a ${connection} connection`;
    testInBothModes(name, { ...options, strict: true }, async (server) => {
      if (connection === 'pooled') {
        server.route('/it', 'ok');
        await getText(getUrl(server, '/it'));
        await server.settle();
      }
      const completion = Promise.allSettled([getText(getUrl(server, '/unexpected'))]);
      await assert.rejects(server.close(), /No route matches GET \/unexpected/);
      await completion;
    });
  }

  testInBothModes(
    'fastForward() advances to a timer, but not while a response is in transit',
    options,
    async (server) => {
      server.route('/it', 'ok');
      await fastForward(async () => {
        for (let count = 0; count < 2; count++) {
          assert.equal(await getText(getUrl(server, '/it'), AbortSignal.timeout(5000)), 'ok');
          await sleep(1000);
        }
        await sleep(HOUR_MS);
      }, FAST_FORWARD_OPTIONS);
      assert.equal(server.requests.length, 2);
    },
  );

  // Virtual time does not advance while a forked server has an open request.
  test('fastForward() advances to the timeout of a request', () =>
    withServer({ ...options, timeout: Infinity }, async (server) => {
      const getWithTimeout = () => getText(getUrl(server, '/fault/head/hang'), AbortSignal.timeout(200_000));
      await assert.rejects(
        fastForward(getWithTimeout),
        (error) => (error.cause ?? error).name === 'TimeoutError',
      );
      assert.equal(server.requests.length, 1);
    }));

  testInBothModes('a mocked request blocks neither settle() nor fastForward()', options, async (server) => {
    server.route('/it', 'ok');
    const mockedUrls = [getUrl(server, '/mocked'), 'http://mocked.test/mocked'];
    for (const url of mockedUrls) mockUrl(url);
    await fastForward(async () => {
      for (const url of mockedUrls) assert.equal(await getText(url), 'mocked');
      await sleep(HOUR_MS);
      // These connections are still in the client's pool for settle().
      for (const url of mockedUrls) assert.equal(await getText(url), 'mocked');
    }, FAST_FORWARD_OPTIONS);
    const body = getText(getUrl(server, '/it'));
    await server.settle();
    assert.deepEqual(
      server.requests.map(({ path }) => path),
      ['/it'],
    );
    assert.equal(await body, 'ok');
  });

  testInBothModes(
    'fastForward() advances while a real connection carries a mocked request',
    { ...options, timeout: Infinity },
    async (server) => {
      server.route('/it', 'ok');
      mockUrl(getUrl(server, '/mocked'));
      await fastForward(async () => {
        assert.equal(await getText(getUrl(server, '/it')), 'ok');
        await server.settle();
        assert.equal(await getText(getUrl(server, '/mocked')), 'mocked');
        await sleep(HOUR_MS);
      }, FAST_FORWARD_OPTIONS);
      assert.equal(server.requests.length, 1);
    },
  );
}

for (const [interceptorName, { start, stop, mockUrl }] of Object.entries(INTERCEPTORS)) {
  describe(`with ${interceptorName} active`, () => {
    before(start);
    after(stop);
    for (const [clientName, getText] of Object.entries(CLIENTS))
      for (const [transportName, transport] of Object.entries(TRANSPORTS))
        describe(`${clientName} over ${transportName}`, () => defineTests(getText, transport, mockUrl));
  });
}
