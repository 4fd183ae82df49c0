// A suite that called httpbin.org changes its base URL, and runs offline.
import assert from 'node:assert/strict';
import { after, test } from 'node:test';
import { serve } from 'http-sparring';

const server = await serve({ httpbin: true });
const baseUrl = server.uri; // instead of 'https://httpbin.org/'
after(() => server.close());

test('the client posts a form', async () => {
  const body = new URLSearchParams({ name: 'Zoë' });
  const echoed = await (await fetch(`${baseUrl}post?page=2`, { method: 'POST', body })).json();

  assert.deepEqual(echoed.args, { page: '2' });
  assert.deepEqual(echoed.form, { name: 'Zoë' });
});

test('the client follows redirects, and the journal records each hop', async () => {
  server.reset();
  await fetch(`${baseUrl}redirect/2`);

  const paths = server.requests.map((request) => request.path);
  assert.deepEqual(paths, ['/redirect/2', '/relative-redirect/1', '/get']);
});

test('an httpbin route can be made to fail once', async () => {
  server.route('/uuid', { fault: { at: 'head', effect: 'reset' } }, { times: 1 });

  await assert.rejects(fetch(`${baseUrl}uuid`));
  assert.equal((await fetch(`${baseUrl}uuid`)).status, 200);
});
