// Back-offs and a timeout on a fake clock, to the millisecond. Where that is not needed, fastForward is simpler.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'http-sparring';
import ky from 'ky';

test('ky backs off for 1, 2 and 4 s, and then rejects with the 502', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date'] });
  const server = await serve({ clock: 'test' });
  t.after(server.close);
  server.route('GET /stock', { status: 502 });

  const retry = { limit: 3, delay: (attempt) => 500 * 2 ** attempt };
  const result = ky(server.url('/stock'), { retry }).catch((error) => error);
  await server.settle();

  for (const [index, backOffMs] of [1000, 2000, 4000].entries()) {
    t.mock.timers.tick(backOffMs - 1);
    await server.settle();
    assert.equal(server.requests.length, index + 1); // no retry 1 ms before the back-off ends
    t.mock.timers.tick(1);
    await server.settle();
    assert.equal(server.requests.length, index + 2);
  }
  assert.equal((await result).response.status, 502);
});

test('ky times out after 30 s', async (t) => {
  t.mock.timers.enable({ apis: ['setTimeout', 'setInterval', 'Date'] });
  const server = await serve({ clock: 'test' });
  t.after(server.close);

  const result = ky(server.url('/delay/31'), { timeout: 30_000 }).catch((error) => error);
  await server.settle();
  t.mock.timers.tick(30_000);

  assert.equal((await result).name, 'TimeoutError');
  assert.equal((await server.nextExchange()).outcome, 'aborted');
});
