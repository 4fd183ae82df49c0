// Each request records the connection that it arrived on, so a test can check whether a client reuses connections.
import assert from 'node:assert/strict';
import { Agent } from 'node:http';
import { test } from 'node:test';
import axios from 'axios';
import { serve } from 'http-sparring';

test('fetch reuses its connections', async (t) => {
  const server = await serve();
  t.after(() => server.close());

  for (let count = 0; count < 10; count++) await (await fetch(server.url('/echo/head'))).text();

  // Not always 1: fetch may open a second connection just before it frees the first.
  assert.ok(server.stats.connections <= 2);
});

for (const [keepAlive, expectedSequences] of [
  [true, [0, 1, 2]],
  [false, [0, 0, 0]],
]) {
  test(`axios ${keepAlive ? 'reuses' : 'does not reuse'} its connection with keepAlive: ${keepAlive}`, async (t) => {
    const server = await serve();
    t.after(() => server.close());
    const client = axios.create({ baseURL: server.uri, httpAgent: new Agent({ keepAlive }) });

    for (let count = 0; count < 3; count++) await client.get('/echo/head');

    // `sequence` counts the requests that arrived earlier on the same connection.
    assert.deepEqual(
      server.requests.map((request) => request.sequence),
      expectedSequences,
    );
  });
}
