import assert from 'node:assert/strict';
import { test } from 'node:test';
import { explore } from 'http-sparring';
import { tryRequest, retryUntilOk } from './clients.ts';

test('in a disturbed run, an exhausted expectation repeats its last answer', async () => {
  const { runs, missed } = await explore(
    async (server) => {
      server.expect('POST /charges', { status: 503 });
      const created = server.expect('POST /charges', [{ status: 500 }, { status: 201 }]);
      await retryUntilOk(server, '/charges', 'POST');
      assert.ok(created.requests.length >= 2);
    },
    { limit: '5m' },
  );
  assert.deepEqual([runs, missed], [31, 0]);
});

test('a disturbed run may leave an expectation unmet', async () => {
  const { runs } = await explore(async (server) => {
    server.expect('POST /token', 'ok');
    server.expect('GET /cart', 'ok');
    if (await tryRequest(server, '/token', 'POST')) await tryRequest(server, '/cart');
  });
  assert.equal(runs, 21);
});

test('a route takes precedence over an exhausted expectation, as it does outside a search', async () => {
  const { runs } = await explore(async (server) => {
    server.route('/it', 'ok', { optional: true });
    server.expect('/it', { status: 503 });
    await retryUntilOk(server, '/it');
  });
  assert.equal(runs, 21);
});

for (const [name, sendRequests, message] of [
  ['an unmet expectation', () => undefined, /The expectation \/it .* was never met/],
  [
    'one request more than expected',
    (server) => tryRequest(server, '/it').then(() => tryRequest(server, '/it')),
    /was received once more than expected/,
  ],
  [
    'an unmatched request',
    (server) => tryRequest(server, '/it').then(() => tryRequest(server, '/x')),
    /No route matches GET \/x/,
  ],
  [
    'an unmatched request that is not awaited',
    (server) => tryRequest(server, '/it').then(() => void tryRequest(server, '/x')),
    /No route matches GET \/x/,
  ],
]) {
  test(`the undisturbed run fails for ${name}`, () =>
    assert.rejects(
      explore((server) => (server.expect('/it', 'ok'), sendRequests(server))),
      (error) => (assert.match(error.message, message), error.only === undefined),
    ));
}

test('an expected request that is not awaited counts in the undisturbed run', async () => {
  const { runs } = await explore(async (server) => {
    server.expect('/it', 'ok');
    server.expect('POST /metrics', 'ok');
    await tryRequest(server, '/it');
    void tryRequest(server, '/metrics', 'POST');
  });
  assert.equal(runs, 11);
});

test('a retry that does not match the expectation fails its run, even without strict', () =>
  assert.rejects(
    explore(async (server) => {
      server.expect({ path: '/charges', json: { amount: 5 } }, { status: 201 });
      const postCharge = (extraFields) =>
        tryRequest(server, '/charges', 'POST', { body: JSON.stringify({ amount: 5, ...extraFields }) });
      if (!(await postCharge())) await postCharge({ retry: true });
    }),
    { only: 'POST /charges#1=lost-request', message: /json\.retry: expected none, received true/ },
  ));
