import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import * as fc from 'fast-check';
import { serve, withServer } from 'http-sparring';
import WebSocket from 'ws';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { collectProblems } from '../support/problems.ts';
import { testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

const NO_EXTRA_NOTE = '(an expectation allows no extra values)';
const FORM_HEADERS = { 'content-type': 'application/x-www-form-urlencoded' };

async function fetchBodies(server, ...targets) {
  const bodies = [];
  for (const target of targets) {
    const { status, body } = await sendRawRequest(server, target);
    bodies.push(status === 200 ? body : status);
  }
  return bodies;
}

testOnAllProtocols('expectations match in the order added, once each', async (server, { request }) => {
  const first = server.expect('POST /charges', { status: 503 });
  const second = server.expect('POST /charges', { status: 201 });
  assert.equal((await request('/charges', { body: 'a' })).status, 503);
  assert.equal((await request('/charges', { body: 'b' })).status, 201);
  assert.deepEqual(
    [first, second].map(({ requests }) => requests.map((request) => request.text())),
    [['a'], ['b']],
  );
});

testInBothModes(
  'expectations take precedence over both older and newer routes and interceptions',
  async (server) => {
    server.route('/a/b', 'older route');
    server.expect('/a/*', 'first');
    server.expect('/a/b', 'second');
    server.expect(/b$/, 'third');
    server.route('/a/b', 'newer route', { times: 1 });
    const subscription = server
      .intercept('/a/b')
      .subscribe(({ reply }) => (reply('held'), subscription.unsubscribe()));
    assert.deepEqual(await fetchBodies(server, ...Array(6).fill('/a/b')), [
      ...['first', 'second', 'third'],
      ...['held', 'newer route', 'older route'],
    ]);
  },
);

test('the documented matching order holds for any sequence of additions, removals and requests', () => {
  const path = fc.constantFrom('/a', '/a/b', '/c');
  const pattern = fc.oneof(path, fc.constantFrom('/*', '/a*', '/a/:one', '/:one'));
  const times = fc.integer({ min: 1, max: 2 });
  const step = fc.oneof(
    fc.record({ add: fc.constantFrom('expect', 'route'), pattern, times }),
    fc.record({ remove: fc.nat() }),
    fc.record({ target: path }),
  );
  const matchesPattern = (routePattern, requestPath) =>
    new RegExp(`^${routePattern.replace('*', '.*').replace(':one', '\\w')}$`).test(requestPath);
  async function runSteps(steps) {
    const server = await serve({ fallback: 'none', fixedRoutes: false });
    const added = [];
    for (const { add, pattern, times, remove, target } of steps) {
      const name = String(added.length);
      if (add) added.push({ add, pattern, times, name, handle: server[add](pattern, name, { times }) });
      else if (target) {
        const candidates = added.filter((entry) => entry.times > 0 && matchesPattern(entry.pattern, target));
        const winner = candidates.find((entry) => entry.add === 'expect') ?? candidates.at(-1);
        if (winner) winner.times--;
        assert.deepEqual(await fetchBodies(server, target), [winner?.name ?? 'none']);
      } else if (added.length > 0) Object.assign(added[remove % added.length], { times: 0 }).handle.remove();
    }
    const isMet = added.every((entry) => entry.add === 'route' || entry.times === 0);
    assert.equal((await collectProblems(server.close)).length === 0, isMet);
  }
  const steps = fc.array(step, { minLength: 10, maxLength: 40 });
  return fc.assert(fc.asyncProperty(steps, runSteps), { seed: Number(process.env.SEED ?? 1), numRuns: 60 });
});

testOnAllProtocols(
  'an excess request receives a 404, and makes reset() throw',
  async (server, { request }) => {
    server.expect('POST /charges', [{ status: 503 }, { status: 201 }]);
    const replies = [];
    for (let n = 0; n < 4; n++) replies.push(await request('/charges', { body: '' }));
    assert.deepEqual(
      replies.map(({ status }) => status),
      [503, 201, 404, 404],
    );
    assert.match(replies[2].body, /The expectation POST \/charges \(expect\.test\.ts:\d+\) is exhausted/);
    assert.deepEqual(await collectProblems(server.reset), [
      'POST /charges was received once more than expected, and then once more.\n' +
        'The expectation POST /charges is exhausted: it expected 2 requests.',
    ]);
  },
);

testInBothModes('only one of several concurrent requests consumes an expectation', async (server) => {
  server.expect('POST /token', async () => ({ json: { token: await 't' } }));
  const refreshToken = () => fetch(server.url('/token'), { method: 'POST', body: 'refresh' });
  const replies = await Promise.all([refreshToken(), refreshToken(), refreshToken()]);
  assert.deepEqual(replies.map(({ status }) => status).sort(), [200, 404, 404]);
  assert.match(
    (await collectProblems(server.close))[0],
    /^POST \/token was received once more than expected/,
  );
});

testInBothModes(
  'a second request with the same method and path fails verification even if its body differs',
  async (server) => {
    server.expect({ method: 'POST', path: '/charges', json: { amount: 5 } }, 'ok');
    for (const amount of [5, 6])
      await fetch(server.url('/charges'), { method: 'POST', body: `{"amount":${amount}}` });
    await fetchBodies(server, '/charges', '/refunds');
    assert.deepEqual(await collectProblems(server.close), [
      'No route matches POST /charges.\nNearest: POST /charges\n  json.amount: expected 5, received 6\n  It is exhausted: it had times: 1.',
    ]);
  },
);

testInBothModes('an excess request is detected regardless of the number of expectations', async (server) => {
  const paths = Array.from({ length: 150 }, (_, index) => `/items/${index}`);
  for (const path of paths) server.expect(path, 'ok');
  await fetchBodies(server, ...paths.slice(0, 30).map((path) => `${path}/lost`), ...paths, paths[0]);
  assert.deepEqual(await collectProblems(server.close), [
    'GET /items/0 was received once more than expected.\nThe expectation /items/0 is exhausted: it expected one request.',
  ]);
});

for (const [name, options, path] of [
  ['a route', {}, '/routed'],
  ['the handler', { handler: () => 'handler' }, '/it'],
  ['httpbin', { httpbin: true }, '/get'],
  ['the fallback', { fallback: 'fallback' }, '/it'],
]) {
  testInBothModes(`a request is not an excess request if ${name} answers it`, options, async (server) => {
    server.route('/routed', 'route');
    server.expect(path, { status: 503 });
    assert.equal((await sendRawRequest(server, path)).status, 503);
    assert.equal((await sendRawRequest(server, path)).status, 200);
    assert.deepEqual(await collectProblems(server.reset), []);
  });
}

testInBothModes('a fixed route does not hide an excess request', async (server) => {
  server.expect('GET /', 'home');
  assert.deepEqual(await fetchBodies(server, '/', '/', '/repeat/2/a'), ['home', 404, 'aa']);
  assert.match(
    (await collectProblems(server.reset)).join('|'),
    /^GET \/ was received once more than expected[^|]*$/,
  );
});

testInBothModes(
  'an unmet expectation reports a pattern function that threw, and a body above limits.body',
  { limits: { body: 1 } },
  async (server) => {
    server.expect({ path: '/it', query: { a: (value) => JSON.parse(value) } }, 'ok');
    server.expect({ path: '/upload/large/body', json: {} }, 'ok');
    await fetchBodies(server, '/it?a=x');
    await sendRawRequest(server, '/upload/large/body', { method: 'POST', headers: { 'Content-Length': 2 } });
    assert.equal(server.takeErrors().length, 1);
    const [functionProblem, bodyProblem] = await collectProblems(server.reset);
    assert.match(functionProblem, /\n {2}a function or a matcher in the pattern threw: .*JSON$/);
    assert.match(bodyProblem, /\n {2}Its body was larger than limits\.body\.$/);
  },
);

testInBothModes('times is the required request count, and Infinity means at least one', async (server) => {
  server.expect('/thrice', 'ok', { times: 3 });
  server.expect('/polled', 'ok', { times: Infinity });
  await fetchBodies(server, '/thrice', '/thrice');
  assert.deepEqual(await collectProblems(server.verify), [
    'The expectation /thrice received 2 of its 3 requests.',
    'The expectation /polled was never met.',
  ]);
  assert.deepEqual(await fetchBodies(server, '/thrice', '/polled', '/polled'), ['ok', 'ok', 'ok']);
});

testInBothModes(
  'without strict, an expectation does not make an unmatched request fail verification',
  async (server) => {
    server.expect('/it', 'ok');
    await fetchBodies(server, '/stray');
    assert.deepEqual(await collectProblems(server.reset), ['The expectation /it was never met.']);
    assert.deepEqual(await collectProblems(server.reset), []);
    assert.deepEqual(await fetchBodies(server, '/it'), [404]);
  },
);

testEachMode(
  'an unmet expectation rejects only the first close(), which still closes the server',
  async (forked) => {
    const server = await serve({ forked });
    server.expect('/it', 'ok');
    const closing = server.close();
    assert.throws(() => server.expect('/late', 'x'), /expect\(\) was called after the server was closed/);
    await assert.rejects(closing, /^Error: The expectation \/it \(expect\.test\.ts:\d+\) was never met\./);
    await server.close();
    await assert.rejects(
      withServer({ forked }, (otherServer) => otherServer.expect('/it', 'ok')),
      /never met/,
    );
  },
);

testInBothModes('a removed expectation reports neither a missing nor an excess request', async (server) => {
  server.expect('/unmet', 'x').remove();
  const met = server.expect('/met', 'ok');
  await fetchBodies(server, '/met');
  met.remove();
  assert.deepEqual(await fetchBodies(server, '/unmet', '/met'), [404, 404]);
});

testInBothModes('a handler that declines a request still consumes its expectation, once', async (server) => {
  server.expect('/it', () => undefined);
  server.expect('/it', 'next');
  server.expect('/alone', () => undefined);
  assert.deepEqual(await fetchBodies(server, '/it', '/alone'), ['next', 404]);
});

for (const [name, pattern, exactRequest, inexactRequest, difference] of [
  [
    'an extra JSON key',
    { json: { name: 'Ada' } },
    { body: '{"name":"Ada"}' },
    { body: '{"name":"Ada","password":"x"}' },
    `json.password: expected none, received "REDACTED-2d" ${NO_EXTRA_NOTE}`,
  ],
  [
    'an extra nested JSON key with a null value',
    { json: [{ user: {} }] },
    { body: '[{"user":{}}]' },
    { body: '[{"user":{"__proto__":null}}]' },
    `json[0].user.__proto__: expected none, received null ${NO_EXTRA_NOTE}`,
  ],
  [
    'an extra form field',
    { form: { name: 'Ada' } },
    { body: 'name=Ada', headers: FORM_HEADERS },
    { body: 'name=Ada&password=x', headers: FORM_HEADERS },
    `form.password: expected none, received "REDACTED-2d" ${NO_EXTRA_NOTE}`,
  ],
  [
    'a repeated form field',
    { form: { name: 'Ada', tag: ['a', 'b'] } },
    { body: 'tag=a&name=Ada&tag=b', headers: FORM_HEADERS },
    { body: 'tag=a&name=Ada&tag=b&name=Ada', headers: FORM_HEADERS },
    `form.name: expected "Ada", received ["Ada", "Ada"] ${NO_EXTRA_NOTE}`,
  ],
  [
    'a repeated query parameter',
    '/it?page=2',
    { query: '?page=2' },
    { query: '?page=1&page=2' },
    `query.page: expected "2", received ["1", "2"] ${NO_EXTRA_NOTE}`,
  ],
  [
    'a repeated query parameter whose values satisfy a function',
    { query: { page: (page) => page > 0 } },
    { query: '?page=2' },
    { query: '?page=1&page=2' },
    `query.page: expected a value that the function accepts, received ["1", "2"] ${NO_EXTRA_NOTE}`,
  ],
  [
    'an extra query parameter',
    { query: { a: 1, b: 2 } },
    { query: '?b=2&a=1' },
    { query: '?a=1&b=2&key' },
    `query.key: expected none, received "" ${NO_EXTRA_NOTE}`,
  ],
  [
    'an unexpected query',
    '/it',
    { query: '?' },
    { query: '?debug=1' },
    `query.debug: expected none, received "1" ${NO_EXTRA_NOTE}`,
  ],
  ['HEAD for GET', 'GET /it', {}, { method: 'HEAD' }, 'method: expected "GET", received "HEAD"'],
]) {
  testOnAllProtocols(`an expectation rejects ${name}, which a route accepts`, async (server, { request }) => {
    const fetchStatus = async ({ query = '', ...options }) => (await request(`/it${query}`, options)).status;
    server.route(pattern, { status: 201 });
    assert.equal(await fetchStatus(inexactRequest), 201);
    server.reset();
    server.expect(pattern, { status: 201 });
    server.expect(pattern, { status: 201 });
    assert.deepEqual([await fetchStatus(inexactRequest), await fetchStatus(exactRequest)], [404, 201]);
    const [problem, ...others] = await collectProblems(server.reset);
    assert.match(problem, /^The expectation .* was never met\.\nNearest: /);
    assert.deepEqual([problem.split('\n').slice(2), others], [[`  ${difference}`], []]);
  });
}

testInBothModes('an expectation rejects an extra field in a multipart form', async (server) => {
  server.expect({ form: { photo: 'a.jpg' } }, 'ok');
  const body = new FormData();
  body.append('photo', new File(['…'], 'a.jpg'));
  const bodyWithPassword = new FormData();
  for (const entry of [...body, ['password', 'x']]) bodyWithPassword.append(...entry);
  assert.equal((await fetch(server.uri + 'it', { method: 'POST', body: bodyWithPassword })).status, 404);
  assert.equal((await fetch(server.uri + 'it', { method: 'POST', body })).status, 200);
});

testInBothModes(
  'an expectation allows extra headers, and extra keys in a value that a function matches',
  async (server) => {
    const json = { id: 7, extra: (extra) => extra.a === 1 };
    server.expect({ path: '/it', query: () => true, headers: { 'x-a': 1 }, json }, 'ok');
    const init = {
      method: 'PUT',
      headers: { 'x-a': '1', 'x-b': '2' },
      body: '{"id":7,"extra":{"a":1,"b":2}}',
    };
    assert.equal((await fetch(server.url('/it?any=thing'), init)).status, 200);
  },
);

testInBothModes(
  'with strict, the report of an unmatched request names the extra key',
  { strict: true },
  async (server) => {
    server.expect({ path: '/users', json: { name: 'Ada' } }, 'ok');
    for (const body of ['{"name":"Ada","password":"x"}', '{"name":"Ada"}'])
      await fetch(server.url('/users'), { method: 'POST', body });
    assert.deepEqual(await collectProblems(server.reset), [
      `No route matches POST /users.\nNearest: /users\n  json.password: expected none, received "REDACTED-2d" ${NO_EXTRA_NOTE}`,
    ]);
  },
);

testInBothModes('an expectation works with a disturbance, a listener and a WebSocket', async (server) => {
  server.expect('POST /echo-it', { listener: (req, res) => req.pipe(res) });
  server.expect('GET /socket', { websocket: (socket) => socket.close(4000) });
  server.disturb('POST /echo-it', 'unavailable');
  const sendPost = () => fetch(server.url('/echo-it'), { method: 'POST', body: 'hi' });
  assert.equal((await sendPost()).status, 503);
  assert.equal(await (await sendPost()).text(), 'hi');
  assert.equal((await once(new WebSocket(server.url('/socket', { scheme: 'ws' })), 'close'))[0], 4000);
});

testInBothModes(
  'an interrupted upload meets no expectation, and can be an excess request',
  async (server) => {
    const sendTruncatedUpload = async () => {
      (await connectRawClient(server)).socket.end(
        'POST /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nabc',
      );
      await server.nextExchange({ headers: { 'content-length': 9 } });
    };
    server.expect('POST /it', 'ok');
    await sendTruncatedUpload();
    assert.match(
      (await collectProblems(server.verify))[0],
      /never met.*\n.*\n {2}Its body was interrupted after 3 bytes/,
    );
    await sendRawRequest(server, '/it', { method: 'POST' });
    assert.deepEqual(await collectProblems(server.verify), []);
    await sendTruncatedUpload();
    assert.match(
      (await collectProblems(server.reset))[0],
      /^POST \/it was received once more than expected\.\nIts body was interrupted/,
    );
  },
);

testInBothModes('expect() throws synchronously for invalid arguments, and adds no expectation', (server) => {
  for (const [args, message] of [
    [['/it', []], /^expect\(\) needs at least one answer/],
    [['/it', ['a', 'b'], { times: 2 }], /^times must be omitted with an array, .* but was 2\.$/],
    [['/it', 'a', { times: 0 }], /^times must be a whole number above 0, or Infinity, but was 0\.$/],
    [
      ['/it', 'a', { optional: true }],
      /^Unknown key 'optional' in the options of expect\(\)\. .* use route\(\)/,
    ],
    [[{ json: {} }, { listener: () => {} }], /json needs the whole body/],
    [['it', 'a'], /^pattern must be/],
  ])
    assert.throws(() => server.expect(...args), { message });
});
