// execFileSync blocks this thread, so the server runs in a worker thread.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';
import { serve } from 'http-sparring';

const handlers = {
  'an inline handler': (request, { state }) => `${state.greeting}, ${request.query.get('name')}`,
  'a module': new URL('greeter.js', import.meta.url),
};

for (const [kind, handler] of Object.entries(handlers)) {
  test(`curl receives a response from ${kind}`, async (t) => {
    const server = await serve({ forked: true, https: true, handler, state: { greeting: 'Hello' } });
    t.after(server.close);
    const options = { encoding: 'utf8', env: { ...process.env, ...server.tls.env } };

    for (const scheme of ['http', 'https']) {
      assert.equal(
        execFileSync('curl', ['-sS', server.url('/?name=curl', { scheme })], options),
        'Hello, curl',
      );
      assert.equal(server.requests.at(-1).url.protocol, `${scheme}:`);
    }
  });
}
