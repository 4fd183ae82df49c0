// A handler answers the requests that it recognises, and declines the others by returning undefined.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'http-sparring';

test('the client stores a note and reads it back', async (t) => {
  const server = await serve({
    state: new Map(),
    handler(request, { state: notes }) {
      if (request.method === 'PUT') {
        notes.set(request.path, request.text());
        return { status: 201 };
      }
      return notes.get(request.path);
    },
  });
  t.after(server.close);

  assert.equal((await fetch(server.url('/notes/1'))).status, 404);
  assert.equal((await fetch(server.url('/notes/1'), { method: 'PUT', body: 'milk' })).status, 201);
  assert.equal(await (await fetch(server.url('/notes/1'))).text(), 'milk');
});

test('an assertion that fails in a handler makes close() reject', async () => {
  const server = await serve({
    handler: (request) => assert.ok(request.headers.authorization, 'no credentials'),
  });

  assert.equal((await fetch(server.uri)).status, 500);
  await assert.rejects(server.close(), /no credentials/);
});
