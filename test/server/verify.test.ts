import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { serve, withServer } from 'http-sparring';
import { waitForEvent } from '../support/events.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { OWN_PORT } from '../support/ports.ts';
import { testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

/** Returns the paragraphs of the error that `verify()` throws, without the timeline and source locations. */
function listProblems(server) {
  try {
    server.verify();
    return [];
  } catch ({ message }) {
    return message
      .replaceAll(/ \(verify\.test\.ts:\d+\)/g, '')
      .split('\n\n')
      .slice(0, -1);
  }
}

testOnAllProtocols(
  'verify() reports an unmatched request and the nearest route',
  async (server, { request }) => {
    server.route('POST /orders', { status: 201 });
    await request('/order', { body: '' });
    await request('/order', { body: '' });
    assert.deepEqual(listProblems(server), [
      'No route matches POST /order (2 requests).\nNearest: POST /orders\n  path: expected "/orders", received "/order"',
      'The route POST /orders was never used.',
    ]);
    await request('/orders', { body: '' });
  },
);

testInBothModes('an unused route is reported with the nested values of its pattern', (server) => {
  server.route({ path: '/graphql', json: { variables: { items: [{ id: 7 }] } } }, 'x');
  assert.deepEqual(listProblems(server), [
    "The route { path: '/graphql', json: { variables: { items: [ { id: 7 } ] } } } was never used.",
  ]);
});

testInBothModes(
  'an unused route is reported with its file and line, followed by the last events',
  async (server) => {
    const route = server.route('/marked', 'x');
    const line = readFileSync(import.meta.filename, 'utf8')
      .split("server.route('/marked'")[0]
      .split('\n').length;
    for (let n = 0; n < 5; n++) await sendRawRequest(server, `/status/20${n}`);
    assert.throws(server.verify, ({ message }) => {
      assert.ok(message.startsWith(`The route /marked (verify.test.ts:${line}) was never used.\n`), message);
      const events = message.split('The last events:\n')[1].split('\n');
      return events.length === 10 && events.some((event) => event.includes('GET /status/204, 204'));
    });
    route.remove();
  },
);

testInBothModes(
  'a route must be used once per answer, or as often as its times option specifies',
  async (server) => {
    server.route('/retry', [{ status: 503 }, 'ok']);
    server.route('/thrice', 'ok', { times: 3 });
    server.route('/optional', ['a', 'b'], { optional: true });
    server.route('/removed', 'ok').remove();
    server.intercept('/held').subscribe();
    for (const path of ['/retry', '/thrice', '/thrice']) await sendRawRequest(server, path);
    assert.deepEqual(listProblems(server), [
      'The route /retry used 1 of its 2 answers.',
      'The route /thrice was used 2 of 3 times.',
    ]);
    for (const path of ['/retry', '/thrice', '/retry']) await sendRawRequest(server, path);
    assert.deepEqual(listProblems(server), []);
  },
);

testInBothModes(
  'an unused route is explained, even if no request received a 404',
  { fallback: 'ok' },
  async (server) => {
    server.route('GET /a?n=1', 'x');
    server.route('/shadowed/by/a/newer/one', 'x');
    server.route('/shadowed/*', 'x');
    server.route('GET v1/x', 'x');
    for (const target of ['/a?n=2', '/shadowed/by/a/newer/one']) await sendRawRequest(server, target);
    const [query, shadowed, mistyped] = listProblems(server);
    assert.match(query, /never used\.\nNearest: GET \/a\?n=2\n {2}query\.n: expected "1", received "2"$/);
    assert.match(shadowed, /a newer route matched it first/);
    assert.match(mistyped, /names the host "v1"/);
  },
);

testInBothModes(
  'an unmatched request is reported even with no routes, and after the journal has dropped it',
  { history: { requests: 1 } },
  async (server) => {
    await sendRawRequest(server, '/lost');
    await sendRawRequest(server, '/status/404');
    assert.deepEqual(listProblems(server), ['No route matches GET /lost.']);
    for (let n = 0; n < 25; n++) await sendRawRequest(server, `/lost/${n}`);
    assert.deepEqual(listProblems(server).slice(20), ['No route matches 6 more requests.']);
    server.reset();
    assert.deepEqual(listProblems(server), []);
  },
);

testInBothModes(
  'verify() distinguishes a rewrite and a CORS preflight from an ordinary mismatch',
  { cors: true },
  async (server) => {
    server.route('/old', { rewrite: '/new' });
    server.route('/api', 'x');
    await sendRawRequest(server, '/old');
    const headers = { origin: 'http://app.test', 'access-control-request-method': 'PUT' };
    await fetch(server.url('/api'), { method: 'OPTIONS', headers });
    const [rewritten, unused] = listProblems(server);
    assert.match(rewritten, /^No route matches GET \/old\.\nIt was rewritten to \/new\./);
    assert.match(unused, /Nearest: OPTIONS \/api\n.*cors answered it/);
    await sendRawRequest(server, '/api');
  },
);

testInBothModes("a client's control characters are escaped in a handler's error", async (server) => {
  server.route('/it', (request) => request.json());
  await fetch(server.url('/it'), { method: 'POST', body: '\x1b[2J' });
  assert.match(server.takeErrors()[0].message, /^\P{Cc}*\\x1b\[2J\P{Cc}*$/u);
});

testInBothModes(
  'a request for a file that is missing from the served directory is reported',
  { directory: true },
  async (server) => {
    await sendRawRequest(server, '/missing.txt');
    assert.match(
      listProblems(server)[0],
      /^No route matches GET \/missing\.txt\.\nDeclined by: the served directory/,
    );
  },
);

testInBothModes('a request that began before reset() is not reported', async (server) => {
  const head = waitForEvent(server, 'request-head');
  const slowClient = await connectRawClient(server);
  await slowClient.write('POST /late HTTP/1.0\r\nContent-Length: 1\r\n\r\n');
  await head;
  server.reset();
  await slowClient.write('x');
  assert.match((await slowClient.ended).text, /^HTTP\/1.1 404/);
  assert.deepEqual(listProblems(server), []);
});

testInBothModes(
  'a connection fault must be injected as often as its times option specifies',
  async (server) => {
    const pooled = await connectRawClient(server);
    await pooled.write('GET /status/204 HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await pooled.waitForText('204');
    server.failConnections({ at: 'accept', effect: 'close' }, { times: 2 });
    server.failConnections({ at: 'accept', effect: 'reset' }, { times: Infinity });
    await pooled.write('GET /status/202 HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await pooled.waitForText('202 Accepted');
    const getFirstLines = () => listProblems(server).map((problem) => problem.split('\n')[0]);
    const unlimitedFaultProblem = "The fault 'reset' at 'accept' of failConnections was never injected.";
    assert.deepEqual(getFirstLines(), [
      "The fault 'close' at 'accept' of failConnections was never injected.",
      unlimitedFaultProblem,
    ]);
    await sendRawRequest(server, '/');
    assert.match(getFirstLines()[0], /was injected 1 of 2 times/);
    await sendRawRequest(server, '/');
    assert.deepEqual(getFirstLines(), [unlimitedFaultProblem]);
    await sendRawRequest(server, '/');
    assert.deepEqual(getFirstLines(), []);
  },
);

testInBothModes('verify() reports a pending nextRequest() or nextExchange()', async (server) => {
  const waits = [server.nextRequest('/echo'), server.nextExchange()];
  assert.deepEqual(listProblems(server), [
    'nextRequest() is still waiting for /echo. Is an await missing?',
    'nextExchange() is still waiting for an exchange. Is an await missing?',
  ]);
  await sendRawRequest(server, '/echo');
  await Promise.all(waits);
  assert.deepEqual(listProblems(server), []);
});

testEachMode('with strict, reset() and close() take effect and then throw, once', async (forked) => {
  const server = await serve({ ...OWN_PORT, forked, strict: true });
  server.route('/unused', 'x');
  assert.throws(server.reset, /\/unused .* never used/);
  server.reset();
  const wait = server.nextRequest('/x');
  await assert.rejects(server.close(), /still waiting for \/x/);
  await assert.rejects(wait, /the server was closed/);
  assert.equal((await sendRawRequest(server, '/')).ending, 'ECONNREFUSED');
  await server.close();
});

testEachMode(
  'with strict, a callback error or a handler error precedes the verification failures',
  async (forked) => {
    const runWithUnusedRoute = (callback) =>
      withServer({ forked, strict: true }, (server) => (server.route('/unused', 'x'), callback(server)));
    await assert.rejects(
      runWithUnusedRoute(() => assert.fail('mine')),
      { name: 'AssertionError', message: /^mine\n.*The route \/unused/s },
    );
    await assert.rejects(
      runWithUnusedRoute(
        (server) => (server.route('/it', () => JSON.parse('{')), sendRawRequest(server, '/it')),
      ),
      { name: 'SyntaxError', message: /takeErrors.*\n\nThe route \/unused/s },
    );
  },
);

testEachMode('strict disables the fixed routes, unless fixedRoutes is true', async (forked) => {
  for (const [options, status] of [
    [{ strict: true }, 404],
    [{ fixedRoutes: false }, 404],
    [{ strict: true, fixedRoutes: true }, 200],
  ]) {
    const server = await serve({ forked, ...options });
    const response = await sendRawRequest(server, '/download/report.pdf');
    const closeMessage = await server.close().catch(({ message }) => message);
    assert.equal(response.status, status);
    assert.equal(
      /fixed route has this path, but fixed routes are disabled/.test(response.body),
      status === 404,
    );
    assert.equal(/fixed routes are disabled/.test(closeMessage), status === 404 && options.strict === true);
  }
});

testInBothModes(
  'fixedRoutes: false does not disable httpbin',
  { fixedRoutes: false, httpbin: true },
  async (server) => {
    assert.equal((await sendRawRequest(server, '/get')).status, 200);
    const upload = await fetch(server.url('/fault/upload/reset'), {
      method: 'POST',
      body: Buffer.alloc(1_000_000),
    });
    assert.equal(upload.status, 404);
  },
);

testInBothModes('origin is uri without the trailing slash', { https: true }, (server) => {
  assert.equal(server.origin, `https://127.0.0.1:${server.port}`);
});

testInBothModes(
  'the report of an unused route explains that the matching upload was interrupted',
  async (server) => {
    server.route('POST /orders', 'x');
    const client = await connectRawClient(server);
    client.socket.end('POST /orders HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nabc');
    await server.nextExchange();
    assert.deepEqual(listProblems(server), [
      'The route POST /orders was never used.\nNearest: POST /orders\n' +
        '  Its body was interrupted after 3 bytes, and a route requires the complete body.',
    ]);
  },
);
