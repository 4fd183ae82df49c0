// The `listener` option of `serve()`.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'http-sparring';
import { runScript } from '../../support/child.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';

const listener = (req, res) => req.pipe(res.setHeader('X-Url', req.url));

testOnAllProtocols(
  'the listener option handles every request that matches no route, and persists after reset()',
  { listener },
  async (server, { request }) => {
    server.route('/mine', 'routed');
    assert.equal((await request('/mine')).body, 'routed');
    const { body, headers } = await request('/status/500', { body: 'abc' });
    assert.deepEqual([body, headers['x-url']], ['abc', '/status/500']);
    server.reset();
    assert.equal((await request('/mine')).headers['x-url'], '/mine');
    assert.equal((await server.nextExchange('/mine')).outcome, 'completed');
  },
);

test('serve() rejects a listener that is not a function or is combined with another catch-all option', async () => {
  for (const conflictingOption of [
    { handler: () => '' },
    { directory: true },
    { httpbin: true },
    { fallback: '' },
  ])
    await assert.rejects(
      serve({ listener, ...conflictingOption }),
      new RegExp(`listener.*${Object.keys(conflictingOption)}`),
    );
  await assert.rejects(serve({ listener: 1 }), /listener must be a function, but was 1/);
});

test('the listener option works while nock intercepts the HTTP client', async () => {
  const { stdout } = await runScript(`
    import nock from 'nock';
    import { withServer } from 'http-sparring';
    nock.disableNetConnect();
    nock.enableNetConnect('127.0.0.1');
    await withServer({ listener: (req, res) => res.end('heard') }, async (server) => {
      console.log(await (await fetch(server.uri)).text());
    });`);
  assert.equal(stdout.trim(), 'heard');
});
