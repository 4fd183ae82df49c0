import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { waitForEvent } from '../support/events.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { testOnAllProtocols } from '../support/protocols.ts';

const fetchText = async (server, path, init?) => (await fetch(server.url(path), init)).text();

testOnAllProtocols(
  'a handler receives the request and the state, and can decline the request',
  {
    state: { calls: 0 },
    handler: (request, { state }) => request.path === '/count' && { json: [++state.calls, request.text()] },
  },
  async (_server, { request }) => {
    assert.equal((await request('/count', { body: 'a' })).body, '[1,"a"]');
    assert.equal((await request('/count', { body: 'b' })).body, '[2,"b"]');
    assert.equal((await request('/repeat/2/x')).body, 'xx');
    assert.equal((await request('/other')).status, 404);
  },
);

testInBothModes('the default 404 lists the request and the routes', async (server) => {
  server.route('POST /orders', 'made', { optional: true });
  assert.match(
    await fetchText(server, '/order?x=1'),
    /GET \/order\?x=1\.\nThe routes are:\n {2}POST \/orders\n/,
  );
});

testInBothModes(
  'fallback answers requests that nothing else handles',
  { fallback: { status: 503, body: 'later' } },
  async (server) => {
    assert.deepEqual(
      [await fetchText(server, '/any'), await fetchText(server, '/repeat/1/x')],
      ['later', 'x'],
    );
  },
);

testOnAllProtocols(
  'a handler that throws causes a 500, and the server keeps running',
  async (server, { request }) => {
    server.route('/sync', () => {
      throw Object.assign(new RangeError('boom'), { code: 'E_BOOM' });
    });
    server.route('/async', () => Promise.reject(new Error('later')));
    const errorEvent = waitForEvent(server, 'handler-error');
    const { status, body } = await request('/sync');
    assert.deepEqual([status, body, (await request('/async')).status], [500, 'boom\n', 500]);
    assert.equal((await errorEvent).request.path, '/sync');
    assert.equal((await server.nextExchange()).outcome, 'error');
    const [syncError, asyncError] = server.takeErrors();
    assert.ok(syncError instanceof RangeError);
    assert.deepEqual([syncError.code, asyncError.message, server.takeErrors()], ['E_BOOM', 'later', []]);
    assert.equal((await request('/repeat/1/x')).body, 'x');
  },
);

testOnAllProtocols(
  'a body generator that throws truncates the response and causes a handler error',
  async (server, { request }) => {
    server.route('/it', () => ({
      body: (function* () {
        yield 'part';
        throw new Error('midway');
      })(),
    }));
    assert.ok((await request('/it')).error);
    const { outcome, response } = await server.nextExchange();
    assert.deepEqual([outcome, response.bytes], ['error', 4]);
    assert.deepEqual(
      server.takeErrors().map(({ message }) => message),
      ['midway'],
    );
  },
);

testEachMode('reset() and close() complete, and then throw the original handler error', async (forked) => {
  const handler = async ({ path }) => (await import('node:assert/strict')).equal(path, '/right');
  const server = await serve({ forked, handler });
  await fetchText(server, '/wrong');
  const expected = { name: 'AssertionError', actual: '/wrong', message: /GET \/wrong\.\n.*takeErrors\(\)/ };
  assert.throws(() => server.reset(), expected);
  assert.deepEqual(server.requests, []);
  await fetchText(server, '/wrong');
  await fetchText(server, '/worse');
  await assert.rejects(server.close(), { ...expected, message: /1 more occurred after it/ });
  await server.close();
  await assert.rejects(fetch(server.uri));
});

testEachMode(
  "withServer() prefers its callback's error, and wraps a thrown value that is not an Error",
  async (forked) => {
    const options = { forked, handler: () => Promise.reject('plain text') };
    await assert.rejects(
      withServer(options, (server) => fetchText(server, '/')),
      /Thrown: 'plain text'/,
    );
    const serverRun = withServer(options, async (server) =>
      assert.fail(`own ${await fetchText(server, '/')}`),
    );
    await assert.rejects(serverRun, /own 'plain text'/);
  },
);

testInBothModes('an invalid answer causes a handler error with a hint', async (server) => {
  server.route('/object', () => ({ id: 1 }));
  server.route('/number', () => 42);
  server.route('/late', () => ({ fault: { at: 'upload', effect: 'close' } }));
  server.route('/frame', () => ({ fault: { at: 'body', effect: 'goaway' } }));
  server.route('/a', { rewrite: '/b' });
  server.route('/b', { rewrite: '/a' });
  const expected = {
    object: /\{ json: … \}/,
    number: /but was 42/,
    late: /early: true/,
    frame: /http2: true/,
    a: /loop/,
  };
  for (const [path, message] of Object.entries(expected)) {
    assert.match(await fetchText(server, path), message);
    assert.match(server.takeErrors()[0].message, message);
  }
});

testOnAllProtocols(
  "a handler's signal is aborted when the client disconnects",
  { state: {} },
  async (server, { open, request }) => {
    server.route('/wait', async (_request, { signal, state }) => {
      state.aborted = new Promise((resolve) => signal.addEventListener('abort', resolve));
      await state.aborted;
      signal.throwIfAborted();
    });
    server.route('/left', async (_request, { state }) => (await state.aborted).type);
    const call = open('/wait');
    call.upload.end();
    await server.nextRequest('/wait');
    call.abort();
    const { outcome, response } = await server.nextExchange('/wait');
    assert.deepEqual([outcome, response], ['aborted', undefined]);
    assert.equal((await request('/left')).body, 'abort');
    assert.deepEqual(server.takeErrors(), []);
  },
);

test('a stream, a generator or a Response passed to route() is sent only once', () =>
  withServer({}, async (server) => {
    for (const answer of [
      new Response('once'),
      { body: ['once'].values() },
      { body: new Blob(['once']).stream() },
    ]) {
      server.route('/it', answer);
      assert.equal(await fetchText(server, '/it'), 'once');
      assert.match(await fetchText(server, '/it'), /pass a function/);
      assert.equal(server.takeErrors().length, 1);
    }
  }));

for (const name of ['handler.mjs', 'handler.cjs', 'compiled.cjs']) {
  const handler = new URL(`fixtures/${name}`, import.meta.url);
  testInBothModes(
    `handler accepts the URL of the module ${name}`,
    { handler, state: { word: 'hi' } },
    async (server) => {
      assert.equal(await fetchText(server, '/x'), 'hi /x');
    },
  );
}

testEachMode('serve() rejects with the cause if the handler module cannot be loaded', async (forked) => {
  const serveFixture = (name) => serve({ forked, handler: new URL(`fixtures/${name}`, import.meta.url) });
  await assert.rejects(serveFixture('missing.mjs'), /Cannot load the handler .*missing\.mjs.*Cannot find/s);
  await assert.rejects(serveFixture('no-default.mjs'), /must have a function as its default export/);
  await assert.rejects(serveFixture('throws.mjs'), (error) => error.cause.message === 'at load');
});

testInBothModes(
  'the default 404 lists the routes and options that declined the request',
  { directory: true, handler() {} },
  async (server) => {
    server.route('/:any', () => {});
    assert.match(
      await fetchText(server, '/a'),
      /Declined by: \/:any; the handler; the served directory, which has no such file\.\nThe routes/,
    );
  },
);

testInBothModes('the 404 for a dotfile mentions dotfiles: true', { directory: true }, async (server) => {
  assert.match(await (await fetch(server.url('/.env'))).text(), /Declined by: .* needs dotfiles: true/);
});
