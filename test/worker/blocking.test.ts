import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { Readable } from 'node:stream';
import { mock, test } from 'node:test';
import express from 'express';
import { firstValueFrom, of } from 'rxjs';
import { serve, withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { collectValues } from '../support/events.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

/** Blocks this thread until a child process has fetched the URL. */
function fetchSync(url, env = {}) {
  const script = `
    const [, url] = process.argv;
    require(url.split(':')[0]).get(url, (response) => response.pipe(process.stdout)).on('error', (error) => console.log(error.code));`;
  return execFileSync(process.execPath, ['-e', script, url], {
    encoding: 'utf8',
    env: { ...process.env, ...env },
  });
}

test('a route applies, and its request is recorded, without an await in between', () =>
  withServer({ forked: true, https: true }, (server) => {
    const exchanges = collectValues(server.exchanges$);
    for (const scheme of ['http', 'https']) {
      server.reset();
      const route = server.route('GET /v', { json: { scheme } });
      assert.equal(fetchSync(server.url('/v', { scheme }), server.tls.env), `{"scheme":"${scheme}"}`);
      assert.deepEqual([server.requests[0].path, route.requests.length, server.stats.requests], ['/v', 1, 1]);
      assert.equal(server.exchanges[0].outcome, 'completed');
    }
    assert.equal(exchanges.length, 2);
    server.failConnections({ at: 'accept', effect: 'reset' });
    assert.match(fetchSync(server.url('/v', { scheme: 'http' })), /ECONNRESET|EPIPE/);
  }));

test('a method and a function expression are copied to the worker', () =>
  withServer({ forked: true, state: { word: 'hi' } }, async (server) => {
    const { method, namedFunction } = {
      async method(_request, { state }) {
        const toUpperCase = (text) => text.toUpperCase();
        return toUpperCase((await import('node:path')).basename(`/a/${state.word}`));
      },
      namedFunction: function named() {
        class Local {
          text = Buffer.from('SEk=', 'base64');
        }
        return new Local().text;
      },
    };
    for (const handler of [method, namedFunction]) {
      server.route('/it', handler);
      assert.equal((await sendRawRequest(server, '/it')).body, 'HI');
    }
  }));

test('a handler that uses an outer variable fails with a ReferenceError that lists the alternatives', async () => {
  let callCount = 0;
  const server = await serve({ forked: true, handler: () => String(++callCount) });
  assert.equal((await sendRawRequest(server, '/')).status, 500);
  await assert.rejects(server.close(), {
    name: 'ReferenceError',
    message: /^callCount is not defined.*state.*module.*route\(\)\.requests/s,
  });
});

test('route() and serve() reject values that cannot be copied to the worker', async () => {
  await withServer({ forked: true }, (server) => {
    for (const answer of [{ body: Readable.from(['a']) }, { body: of('a') }, new Response('a')]) {
      assert.throws(
        () => server.route('/it', answer),
        /handler that creates it in the worker.*intercept\(\)/,
      );
    }
    for (const answer of [mock.fn(), (() => 'a').bind(null), { listener: express() }]) {
      assert.throws(() => server.route('/it', answer), /by its source.*module/);
    }
  });
  await assert.rejects(serve({ forked: true, state: { call() {} } }), /state .* only data/);
});

test('serve() with a plain handler loads nothing from node_modules, in either thread', async () => {
  const { stdout } = await runScript(`
    import { createRequire } from 'node:module';
    const handler = () => Object.keys(require.cache).filter((path) => path.includes('node_modules')).join();
    const server = await serve({ forked: true, handler });
    const mainThreadModules = Object.keys(createRequire(import.meta.url).cache).filter((path) => path.includes('node_modules'));
    console.log(JSON.stringify([await (await fetch(server.uri)).text(), mainThreadModules]));
    await server.close();`);
  assert.equal(stdout, '["",[]]\n');
});

test('requests that the worker intercepted together are delivered to consecutive intercept() subscriptions', () =>
  withServer({ forked: true }, async (server) => {
    const first = firstValueFrom(server.intercept('/it'));
    const client = await connectRawClient(server);
    await client.write(
      'GET /it?1 HTTP/1.1\r\nHost: localhost\r\n\r\nGET /it?2 HTTP/1.1\r\nHost: localhost\r\n\r\n',
    );
    const heldRequests = [await first, await firstValueFrom(server.intercept('/it'))];
    assert.deepEqual(
      heldRequests.map(({ request }) => request.target),
      ['/it?1', '/it?2'],
    );
  }));

test('a request that arrives between two intercept() subscriptions in one tick is intercepted', (t) =>
  withServer({ forked: true }, async (server) => {
    const client = await connectRawClient(server);
    const startTime = performance.now();
    server.intercept('/it').subscribe().unsubscribe();
    client.socket.write('GET /it HTTP/1.0\r\n\r\n');
    while (server.requests.length === 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1);
    server.intercept('/it').subscribe(({ reply }) => reply('held'));
    if (performance.now() - startTime >= 250)
      return t.skip('The machine stalled for longer than REMOVAL_TIMEOUT_MS.');
    assert.match((await client.ended).text, /held$/);
  }));

test('an unsubscribed intercept() holds no request, even if a blocking client runs in the same tick', () =>
  withServer({ forked: true }, async (server) => {
    server.route('/it', 'routed');
    server.intercept('/it').subscribe().unsubscribe();
    assert.equal(fetchSync(server.url('/it')), 'routed');
    server.intercept('/it').subscribe().unsubscribe();
    assert.equal((await sendRawRequest(server, '/it')).body, 'routed');
  }));

test('requests$ emits a request only after the blocking client has returned', () =>
  withServer({ forked: true }, async (server) => {
    const observedRequests = collectValues(server.requests$);
    assert.deepEqual([fetchSync(server.url('/repeat/2/x')), observedRequests.length], ['xx', 0]);
    await server.nextRequest();
    assert.equal(observedRequests.length, 1);
  }));

test("a listener's exchange is recorded by the time a blocking client returns", () =>
  withServer({ forked: true }, (server) => {
    server.route('/it', { listener: (_req, res) => res.writeHead(200, { 'Content-Length': 2 }).write('hi') });
    assert.equal(fetchSync(server.url('/it')), 'hi');
    assert.equal(server.exchanges[0].outcome, 'completed');
  }));

test('the journal is complete and ordered after a blocking client has sent 400 requests', () =>
  withServer({ forked: true }, (server) => {
    const script = `for (let index = 0; index < 400; index++)
      await fetch('${server.url('/status/200?')}' + index, { method: 'POST', body: 'a'.repeat(index * 200) });`;
    execFileSync(process.execPath, ['--input-type=module', '-e', script]);
    assert.deepEqual(
      server.exchanges.map(({ request, outcome }) => [request.target, request.body.length, outcome]),
      Array.from({ length: 400 }, (_, index) => [`/status/200?${index}`, index * 200, 'completed']),
    );
  }));
