// Observe the requests that a client sends, with `requests$` and `nextRequest()`.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'http-sparring';
import { filter, firstValueFrom, map, take, toArray } from 'rxjs';

test('the client requests the pages in order', async (t) => {
  const server = await serve();
  t.after(server.close);
  server.route('GET /items', ({ query }) => ({ json: { more: query.get('page') !== '3' } }));

  const pages = firstValueFrom(
    server.requests$.pipe(
      filter((request) => request.path === '/items'),
      map((request) => request.query.get('page')),
      take(3),
      toArray(),
    ),
  );
  for (let page = 1, more = true; more; page++) {
    ({ more } = await (await fetch(server.url(`/items?page=${page}`))).json());
  }

  assert.deepEqual(await pages, ['1', '2', '3']);
});

test('the client sends metrics in the background', async (t) => {
  const server = await serve({ fallback: { status: 204 } });
  t.after(server.close);

  const pendingResponse = fetch(server.url('/metrics'), { method: 'POST', body: '{"clicks":2}' });

  assert.deepEqual((await server.nextRequest('POST /metrics')).json(), { clicks: 2 });
  await pendingResponse;
});
