// Script a failure and then a success, and check how the client retried. fastForward runs its waits in virtual time.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import got from 'got';
import { fastForward, serve } from 'http-sparring';

/** The code under test: fetch, with up to three attempts. */
async function fetchWithRetry(url) {
  for (let retriesLeft = 2; ; retriesLeft--) {
    try {
      const response = await fetch(url);
      if (response.status !== 503 || retriesLeft === 0) return response;
      await response.body.cancel();
      await new Promise((resolve) => setTimeout(resolve, response.headers.get('retry-after') * 1000));
    } catch (error) {
      if (retriesLeft === 0) throw error;
    }
  }
}

const clients = {
  fetch: async (url) => (await fetchWithRetry(url)).json(),
  got: (url) => got(url).json(),
};

for (const [name, getJson] of Object.entries(clients)) {
  test(`${name} waits for the duration in Retry-After`, async (t) => {
    const server = await serve();
    t.after(() => server.close());
    server.route('GET /stock', [{ status: 503, headers: { 'Retry-After': '120' } }, { json: { left: 3 } }]);

    assert.deepEqual(await fastForward(() => getJson(server.url('/stock'))), { left: 3 });

    const [first, second] = server.requests;
    assert.ok(second.receivedAt - first.receivedAt >= 120_000);
  });

  test(`${name} retries after a reset, on a new connection`, async (t) => {
    const server = await serve();
    t.after(() => server.close());
    server.route('GET /stock', [{ fault: { at: 'head', effect: 'reset' } }, { json: { left: 3 } }]);

    assert.deepEqual(await fastForward(() => getJson(server.url('/stock'))), { left: 3 });

    const [first, second] = server.requests;
    assert.notEqual(second.connection.id, first.connection.id);
  });
}

test('got does not send a POST twice', async (t) => {
  const server = await serve();
  t.after(() => server.close());
  const orders = server.route('POST /orders', { fault: { at: 'head', effect: 'reset' } });

  const sendOrder = () => got.post(server.url('/orders'), { json: { item: 7 } });
  await assert.rejects(fastForward(sendOrder), { code: 'ECONNRESET' });

  assert.equal(orders.requests.length, 1);
});
