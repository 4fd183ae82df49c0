// Checks whether a client's connection pool stays within the server's `maxconn`.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import { test } from 'node:test';
import { serve } from 'http-sparring';

async function countFailedRequests(server, { maxSockets }) {
  const agent = new http.Agent({ keepAlive: true, maxSockets });
  const sendRequest = async () =>
    (await once(http.get(server.url('/delay/0.01'), { agent }), 'response'))[0].toArray();
  const results = await Promise.allSettled(Array.from({ length: 6 }, sendRequest));
  agent.destroy();
  return results.filter(({ status }) => status === 'rejected').length;
}

test('every request succeeds if maxSockets is within maxconn', async (t) => {
  const server = await serve({ maxconn: 2 });
  t.after(server.close);

  assert.equal(await countFailedRequests(server, { maxSockets: 2 }), 0);
  assert.equal(server.stats.peakConnections, 2);
});

test('the connections above maxconn are refused', async (t) => {
  const server = await serve({ maxconn: 2 });
  t.after(server.close);

  assert.equal(await countFailedRequests(server, { maxSockets: 6 }), 4);
});
