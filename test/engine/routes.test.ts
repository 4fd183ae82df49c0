import assert from 'node:assert/strict';
import { once } from 'node:events';
import { firstValueFrom, take, toArray } from 'rxjs';
import { collectValues } from '../support/events.ts';
import { testInBothModes } from '../support/modes.ts';
import { testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

testInBothModes('patterns match as documented', async (server) => {
  const cases = [
    ['/users/:id', 'GET /users/a%20b?x=1', { id: 'a b' }],
    ['/users/:id', 'GET /users/a%2Fb', { id: 'a/b' }],
    ['/users/:id', 'GET /users/', undefined],
    ['/users/:id', 'GET /users/1/', undefined],
    ['/files/*', 'GET /files/a/b', { '*': 'a/b' }],
    ['/v1/things:search', 'GET /v1/things:search', {}],
    ['/v1/things:search', 'GET /v1/thingsX', undefined],
    ['/grüße', 'GET /gr%C3%BC%C3%9Fe', {}],
    ['GET /a', 'HEAD /a', {}],
    ['post /a', 'POST /a', {}],
    ['POST /a', 'PUT /a', undefined],
    ['*.shop.test/*', 'GET /cart api.SHOP.test:8080', { '*': 'cart' }],
    ['*.shop.test/*', 'GET /cart evilshop.test', undefined],
    ['shop.test/a', 'GET http://shop.test/a other.test', {}],
    [/^\/v(?<version>\d+)$/g, 'GET /v12', { version: '12' }],
    [{ query: { page: 2 } }, 'GET /a?page=1&page=2', {}],
    [{ query: { page: 2 } }, 'GET /a?page=3', undefined],
    [{ headers: { HOST: /^local/ } }, 'GET /a', {}],
  ];
  for (const [pattern, requestLine, params] of cases) {
    const route = server.route(pattern, { status: 202 });
    const [method, target, Host = 'localhost'] = requestLine.split(' ');
    const { status } = await sendRawRequest(server, target, { method, headers: { Host } });
    assert.deepEqual(
      [requestLine, status, route.requests[0]?.params],
      [requestLine, params ? 202 : 404, params],
    );
    route.remove();
  }
});

testOnAllProtocols(
  'the order of precedence is the newest route, older routes, the handler, and the fixed routes',
  { handler: ({ query }) => query.has('handler') && 'handler' },
  async (server, { request }) => {
    server.route('/repeat/*', ({ query }) => query.has('old') && 'old');
    server.route('/repeat/1/x', ({ query }) => (query.has('new') ? 'new' : undefined));
    const bodies = [];
    for (const query of ['new&old&handler', 'old&handler', 'handler', '']) {
      bodies.push((await request(`/repeat/1/x?${query}`)).body);
    }
    assert.deepEqual(bodies, ['new', 'old', 'handler', 'x']);
  },
);

testOnAllProtocols(
  'an array of answers is used in order, its last entry repeats, and times limits the route',
  async (server, { request }) => {
    const route = server.route('/it', [{ status: 503 }, () => ({ status: 429 }), 'ok'], { times: 4 });
    const statuses = [];
    for (let attempt = 0; attempt < 5; attempt++) statuses.push((await request('/it')).status);
    assert.deepEqual(statuses, [503, 429, 200, 200, 404]);
    assert.equal(route.requests.length, 4);
  },
);

testInBothModes(
  'a catch-all route can rewrite to a path that it matches',
  { handler: ({ target }) => target },
  async (server) => {
    server.route('/*', { rewrite: '/index' });
    assert.equal((await sendRawRequest(server, '/deep/link?a=1')).body, '/index?a=1');
  },
);

testOnAllProtocols(
  'intercepted requests can be answered in any order after unsubscribing',
  async (server, { request }) => {
    const intercepted = firstValueFrom(server.intercept('/job/:n').pipe(take(2), toArray()));
    const firstResponse = request('/job/1');
    await server.nextRequest();
    const secondResponse = request('/job/2');
    const [firstJob, secondJob] = await intercepted;
    const exchange = await secondJob.reply({ json: secondJob.request.params });
    assert.deepEqual([exchange.outcome, (await secondResponse).body], ['completed', '{"n":"2"}']);
    assert.throws(() => secondJob.reply('again'), /already been answered/);
    assert.equal((await request('/job/3')).status, 404);
    void firstJob.reply('late');
    assert.equal((await firstResponse).body, 'late');
  },
);

testInBothModes(
  "reply() reports 'aborted' after the client disconnects, and two subscribers share a request",
  async (server) => {
    const interception = server.intercept();
    const [intercepted, collected] = [firstValueFrom(interception), collectValues(interception)];
    const client = await connectRawClient(server);
    await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
    const { reply } = await intercepted;
    assert.equal(collected.length, 1);
    assert.throws(() => reply({ listener: () => {} }), /too late for a listener/);
    client.socket.destroy();
    await server.nextExchange();
    assert.equal((await reply('nobody')).outcome, 'aborted');
  },
);

testOnAllProtocols(
  'an early route answers before the body, which is still drained and recorded',
  async (server, { open }) => {
    const route = server.route('/up', ({ body }) => ({ status: 401, body: `saw ${body.length}` }), {
      early: true,
    });
    const call = open('/up', { method: 'POST' });
    call.upload.write('start');
    await call.waitForText('saw 0');
    assert.equal(route.requests[0].complete, false);
    call.upload.end(Buffer.alloc(8_000_000));
    const { request, outcome } = await server.nextExchange('/up', { timeout: '60s' });
    assert.deepEqual([request.body.length, request.complete, outcome], [8_000_005, true, 'completed']);
    assert.equal(route.requests[0].complete, true);
  },
);

testOnAllProtocols(
  'an early route sends 100 Continue only if it reads the body',
  async (server, { open }) => {
    server.route('/no', { status: 417 }, { early: true });
    server.route('/yes', async (_request, { body }) => (await body.toArray()).join(''), { early: true });
    server.route('/mirror', (_request, { body }) => ({ body }), { early: true });
    const continueOptions = { method: 'PUT', headers: { expect: '100-continue', 'content-length': 3 } };
    const rejected = await open('/no', continueOptions).result;
    assert.deepEqual([rejected.status, rejected.informational], [417, []]);
    assert.equal((await server.nextExchange('/no')).request.complete, false);
    for (const path of ['/yes', '/mirror', '/echo/body']) {
      const { upload, result } = open(path, continueOptions);
      await once(upload, 'continue');
      upload.end('abc');
      assert.equal((await result).body, 'abc');
    }
  },
);

testOnAllProtocols(
  'an early handler can echo a large body, or decline and leave the body intact',
  async (server, { request }) => {
    server.route('/mirror', (_request, { body }) => ({ body }), { early: true });
    server.route('/echo/body', () => undefined, { early: true });
    const body = Buffer.alloc(3_000_000, 'abcdefg');
    for (const path of ['/mirror', '/echo/body'])
      assert.ok((await request(path, { body })).bytes.equals(body));
  },
);

testInBothModes('cors answers preflights and reflects the origin', { cors: true }, async (server) => {
  server.route('/it', { headers: { 'X-Total': '3' } });
  const origin = 'https://app.test';
  const preflightHeaders = {
    origin,
    'access-control-request-method': 'PUT',
    'access-control-request-headers': 'x-a, x-b',
  };
  const { status, headers } = await fetch(server.url('/it'), {
    method: 'OPTIONS',
    headers: preflightHeaders,
  });
  const allowed = ['origin', 'credentials', 'methods', 'headers'].map((name) =>
    headers.get(`access-control-allow-${name}`),
  );
  assert.deepEqual([status, ...allowed], [204, origin, 'true', 'PUT', 'x-a, x-b']);
  const actual = await fetch(server.url('/it'), { headers: { origin } });
  assert.equal(actual.headers.get('access-control-allow-origin'), origin);
  assert.match(actual.headers.get('access-control-expose-headers'), /X-Total/);
  server.route('OPTIONS /it', { status: 403 });
  assert.equal(
    (await fetch(server.url('/it'), { method: 'OPTIONS', headers: preflightHeaders })).status,
    403,
  );
});

testInBothModes(
  'without cors, a preflight reaches the handler',
  { handler: ({ method }) => method },
  async (server) => {
    const headers = { origin: 'https://app.test', 'access-control-request-method': 'PUT' };
    const response = await fetch(server.uri, { method: 'OPTIONS', headers });
    assert.deepEqual(
      [await response.text(), response.headers.has('access-control-allow-origin')],
      ['OPTIONS', false],
    );
  },
);

testInBothModes(
  'cors preserves a custom Vary header, and adds its headers to a 413',
  { cors: true, headers: { Vary: 'Cookie' }, limits: { body: 1 } },
  async (server) => {
    server.route('/own', { headers: { Vary: 'Accept' } });
    server.route('/none', { headers: { Vary: null } });
    const headers = { Origin: 'http://page.test' };
    const fetchVaryHeader = async (path) => (await fetch(server.url(path), { headers })).headers.get('vary');
    assert.deepEqual(await Promise.all(['/own', '/none', '/status/200'].map(fetchVaryHeader)), [
      'Accept, Origin',
      null,
      'Cookie, Origin',
    ]);
    const rejected = await fetch(server.url('/echo'), { method: 'POST', body: 'too long', headers });
    assert.deepEqual(
      [rejected.status, rejected.headers.get('access-control-allow-origin')],
      [413, headers.Origin],
    );
  },
);
