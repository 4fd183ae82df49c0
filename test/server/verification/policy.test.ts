// Tests what fails verification without `strict`. Each failing case has a passing variant.
import assert from 'node:assert/strict';
import { get } from 'node:http';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore, fastForward, serve } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';
import { collectProblems } from '../../support/problems.ts';

const OPTIONAL_HINT = 'If a route, a disturbance or a fault may stay unused, give it { optional: true }.';

const getStatus = (server, path) =>
  new Promise((resolve) =>
    get(server.url(path), { agent: false }, (response) =>
      response.resume().on('close', () => resolve(response.statusCode)),
    ).on('error', () => resolve('error')),
  );

/** Returns the first line of each problem that `reset()` reports. */
const listProblems = async (server) =>
  (await collectProblems(server.reset)).map((text) => text.split('\n')[0]);

testInBothModes('a scripted failure must be injected, unless it is optional', async (server) => {
  const scripts = {
    'The disturbance of /a with lost-reply was never injected.': (options) =>
      server.disturb('/a', 'lost-reply', options),
    'The route /a was never used.': (options) => server.route('/a', { status: 400 }, options),
    'The route /b was never used.': (options) =>
      server.route('/b', { fault: { at: 'body', effect: 'close' } }, options),
    'The route /c was never used.': (options) => server.route('/c', ['ok', { status: 503 }], options),
    "The fault 'reset' at 'accept' of failConnections was never injected.": (options) =>
      server.failConnections({ at: 'accept', effect: 'reset' }, options),
  };
  for (const [problem, addScript] of Object.entries(scripts)) {
    addScript({});
    assert.deepEqual(await listProblems(server), [problem, OPTIONAL_HINT]);
    addScript({ optional: true });
    server.verify();
    assert.deepEqual(await listProblems(server), []);
  }
});

testInBothModes('a null entry of a disturbance does not count as an injection', async (server) => {
  for (const requestCount of [1, 2]) {
    server.disturb('/status/200', [null, 'unavailable', 'unavailable']);
    for (let index = 0; index < requestCount; index++) await getStatus(server, '/status/200');
    const problem =
      'The disturbance of /status/200 with null, unavailable, unavailable matched 1 of its 3 requests.';
    assert.deepEqual(await listProblems(server), requestCount === 1 ? [problem, OPTIONAL_HINT] : []);
  }
});

testInBothModes(
  'a scripted failure needs only one use, and a route with a successful reply may stay unused',
  async (server) => {
    server.route('/unused', { status: 399, delay: 1 });
    server.route('/removed', { status: 500 }).remove();
    server.route('/a', ['ok', { status: 409 }]);
    server.disturb('/a', ['unavailable', null, 'unavailable']);
    assert.deepEqual([await getStatus(server, '/a'), await getStatus(server, '/a')], [503, 200]);
    server.failConnections({ at: 'accept', effect: 'close' }, { times: 5 });
    assert.equal(await getStatus(server, '/a'), 'error');
    assert.deepEqual(await listProblems(server), []);
  },
);

testInBothModes(
  'a 404 or a fixed-route response is reported as a mistyped path if a route is unused',
  async (server) => {
    const requests = {
      '/order': 'No route matches GET /order.',
      '/status/200': 'No route matches GET /status/200, so a fixed route answered it.',
      '/fault/upload/close': 'No route matches GET /fault/upload/close, so a fixed route answered it.',
    };
    for (const [path, problem] of Object.entries(requests)) {
      server.route('/orders', 'ok');
      await getStatus(server, path);
      assert.deepEqual(await listProblems(server), [
        problem,
        'The route /orders was never used.',
        OPTIONAL_HINT,
      ]);

      server.route('/orders', 'ok');
      server.route('/carts', 'ok', { optional: true });
      await getStatus(server, path);
      await getStatus(server, '/orders');
      assert.deepEqual(await listProblems(server), []);
    }
  },
);

testInBothModes(
  "a rewrite to a fixed route and a browser's own requests are not reported as mistyped paths",
  async (server) => {
    server.route('/unused', 'ok');
    server.route('/created', { rewrite: '/status/201' });
    assert.equal(await getStatus(server, '/created'), 201);
    assert.equal(await getStatus(server, '/favicon.ico'), 404);
    const headers = { origin: 'http://app.test', 'access-control-request-method': 'PUT' };
    assert.equal((await fetch(server.url('/unused-too'), { method: 'OPTIONS', headers })).status, 404);
    assert.deepEqual(await listProblems(server), []);
  },
);

testInBothModes('close() lets an unawaited request inject the failure', async (server) => {
  const disturbance = server.disturb('/metrics', 'unavailable');
  void getStatus(server, '/metrics');
  await server.close();
  assert.equal(disturbance.requests.length, 1);
});

testInBothModes('verify() lists an interception that never had a subscriber', async (server) => {
  const interception = server.intercept('GET /job');
  assert.deepEqual(await collectProblems(server.verify), [
    'intercept() for GET /job never had a subscriber, so it held no request.',
  ]);
  interception.subscribe().unsubscribe();
  server.verify();
});

test('the fixed routes are disabled with capture and explore, unless fixedRoutes is true', async () => {
  for (const [fixedRoutes, expectedStatus] of [
    [undefined, 404],
    [true, 201],
  ]) {
    await using server = await serve({ capture: 'fixed.test', https: false, fixedRoutes });
    assert.equal((await fetch('http://fixed.test/status/201')).status, expectedStatus);
    assert.equal(server.requests.length, 1);
    const statuses = [];
    await explore(async (runServer) => statuses.push(await getStatus(runServer, '/status/201')), {
      server: { fixedRoutes },
      disturbances: ['unavailable'],
    });
    assert.deepEqual(statuses, [expectedStatus, 503]);
  }
});

test('a fastForward that times out fails the servers that it has used, and no others', async () => {
  const [retried, pooled, offline, forked, unrelated] = await Promise.all(
    [{}, {}, {}, { forked: true }, {}].map((options) => serve(options)),
  );
  await (await fetch(pooled.url('/status/200'))).text();
  await offline.goOffline();
  const call = fastForward(async () => {
    await (await fetch(pooled.url('/status/200'))).text();
    for (;;) {
      for (const server of [retried, offline, forked]) await getStatus(server, '/status/503');
      await sleep(200_000);
    }
  });
  await getStatus(unrelated, '/status/200');
  const timeoutError = await call.catch((error) => error);
  assert.match(timeoutError.message, /^Still waiting after 10m\./);

  assert.deepEqual(
    retried.takeErrors().map(({ cause }) => cause),
    [timeoutError],
  );
  await retried.close();
  for (const server of [pooled, offline, forked])
    await assert.rejects(server.close(), /Still waiting after 10m.*fastForward\(\) timed out.*takeErrors/s);
  await unrelated.close();
});
