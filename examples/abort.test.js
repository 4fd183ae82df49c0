// A client that rejects on abort may still leave its request running. Only the server can detect that.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import axios from 'axios';
import { serve } from 'http-sparring';

const clients = [
  { name: 'fetch', get: fetch, errorName: 'AbortError' },
  { name: 'axios', get: axios.get, errorName: 'CanceledError' },
];

for (const { name, get, errorName } of clients) {
  test(`an abort by ${name} ends the exchange with the outcome 'aborted'`, async (t) => {
    const server = await serve();
    t.after(() => server.close());
    const controller = new AbortController();

    const pendingResponse = get(server.url('/delay/60'), { signal: controller.signal });
    await server.nextRequest('/delay/60');
    controller.abort();

    await assert.rejects(pendingResponse, { name: errorName });
    const { outcome } = await server.nextExchange('/delay/60');
    assert.equal(outcome, 'aborted');
  });
}
