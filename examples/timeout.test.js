// A client's timeout, and the server's. fastForward advances virtual time, so each test takes milliseconds.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { fastForward, serve } from 'http-sparring';

/** The code under test, with its production timeout. */
const fetchWithTimeout = (url) => fetch(url, { signal: AbortSignal.timeout(30_000) });

test('the client waits 25 s for a reply, and times out on one that takes 35 s', async (t) => {
  const server = await serve();
  t.after(server.close);

  await fastForward(async () => {
    assert.equal((await fetchWithTimeout(server.url('/delay/25'))).status, 200);
    await assert.rejects(fetchWithTimeout(server.url('/delay/35')), { name: 'TimeoutError' });
  });
});

test("the client reports a socket error if the server's timeout expires first", async (t) => {
  const server = await serve({ timeout: '20s' });
  t.after(server.close);

  await fastForward(async () => {
    await assert.rejects(
      fetchWithTimeout(server.url('/delay/35')),
      (error) => error.cause.code === 'UND_ERR_SOCKET',
    );
  });

  assert.equal((await server.nextExchange()).outcome, 'timeout');
});
