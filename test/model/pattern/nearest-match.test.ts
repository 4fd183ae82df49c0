import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

/** Route options. The requests of these tests deliberately match no route. */
const OPTIONAL = { optional: true };

/** Returns the `Nearest:` section of a 404 body as lines, without the route's source location. */
const extractNearestLines = (text) =>
  /^Nearest: .*\n(?: .*\n)*/m
    .exec(text)?.[0]
    .replace(/ \(nearest-match\.test\.ts:\d+\)/, '')
    .trimEnd()
    .split('\n') ?? [];

async function postAndGetNearestLines(server, body, headers = {}) {
  return extractNearestLines(
    await (await fetch(server.url('/orders'), { method: 'POST', body, headers })).text(),
  );
}

testInBothModes('the 404 names the nearest route, and only the parts that differ', async (server) => {
  const order = { method: 'POST', path: '/orders', headers: { 'X-Key': 'k' } };
  server.route({ ...order, json: { kind: 'buy', items: [{ sku: 'A', count: 2 }] } }, 'ok', OPTIONAL);
  server.route({ ...order, json: { kind: 'sell' } }, 'ok', OPTIONAL);
  server.route('GET /orders', 'ok', OPTIONAL);
  server.route('POST /order', 'ok', OPTIONAL);
  assert.deepEqual(
    await postAndGetNearestLines(server, '{"kind":"buy","items":[{"sku":"A","count":"2"}]}', {
      'X-Key': 'k',
    }),
    ['Nearest: POST /orders', '  json.items[0].count: expected 2, received "2"'],
  );
  assert.deepEqual((await postAndGetNearestLines(server, '{"kind":"sell"}', { 'X-Key': 'other' })).slice(1), [
    '  headers.x-key: expected "k", received "other"',
  ]);
});

testInBothModes('the 404 describes each kind of difference', async (server) => {
  const longPrefix = 'x'.repeat(200);
  for (const [pattern, body, expectedLine] of [
    [{ json: { a: [1, 2] } }, '{"a":[1]}', 'json.a: expected [1, 2], received [1]'],
    [{ json: [{}] }, '[{},{}]', 'json: expected an array of 1, received an array of 2'],
    [{ json: { 'a b': /x/ } }, '{}', 'json["a b"]: expected /x/, received none'],
    [
      { json: { id: 1 } },
      '{"ID":1}',
      'json.id: expected 1, received none (but there is "ID": the letter case differs)',
    ],
    [{ json: 'Ab' }, '"ab"', 'json: expected "Ab", received "ab" (the letter case differs)'],
    [{ json: {} }, '', 'json: cannot read the body: it is empty'],
    [
      { body: `${longPrefix}a` },
      `${longPrefix}b`,
      `body: expected …"${'x'.repeat(20)}a", received …"${'x'.repeat(20)}b"`,
    ],
    [{ body: 'a' }, '\x1b[2J\x9b\n', String.raw`body: expected "a", received "\u001b[2J\x9b\n"`],
    [{ body: Buffer.of(1, 2) }, Buffer.of(1), 'body: expected 2 bytes (02 at offset 1), received 1 bytes'],
    [{ form: { a: null } }, new URLSearchParams('a=1'), 'form.a: expected none, received "1"'],
    [{ form: { a: [1, 2] } }, new URLSearchParams('a=1'), 'form.a: expected ["1", "2"], received ["1"]'],
    [{ where: () => false }, '', 'where: did not return true'],
    ['/orders?page=2', '', 'query.page: expected "2", received none'],
    ['PUT /orders', '', 'method: expected "PUT", received "POST"'],
    [server.url('/orders', { scheme: 'https' }), '', 'scheme: expected "https", received "http"'],
  ]) {
    server.route(pattern, 'ok', OPTIONAL);
    assert.deepEqual((await postAndGetNearestLines(server, body)).slice(1), [`  ${expectedLine}`]);
    server.reset();
  }
});

testInBothModes('the 404 has a hint for a likely typo or an exhausted route', async (server) => {
  for (const [pattern, target, expectedHint] of [
    ['GET /repos/:owner', '//repos/ada', /double slash.*server\.origin/],
    [/^\/repos$/, '//repos', /double slash/],
    ['/a//b', '/a/b', /The pattern has a double slash/],
    ['/users', '/users/', /The path has a trailing slash/],
    ['/users/', '/users', /The pattern has a trailing slash/],
    ['/Users/:id', '/users/7', /letter case/],
    ['GET v1/users', '/v1/users', /names the host "v1". Start a path with a slash/],
    ['GET/x', '/x', /names the host "GET". Put a space/],
    ['/{owner}/repos', '/ada/repos', /Write :name/],
    [{ path: '/{owner}' }, '/ada', /Write :name/],
    ['GET /x ', '/x', /the trailing space is part of the path/],
    ['GET /x HTTP/1.1', '/x', /" HTTP\/1.1" is part of the path/],
  ]) {
    server.route(pattern, 'ok', OPTIONAL);
    server.route(`${target.replace(/^\/+/, '/')}s`, 'a decoy', OPTIONAL);
    assert.match(extractNearestLines((await sendRawRequest(server, target)).body).at(-1), expectedHint);
    server.reset();
  }
  server.route('/once', 'ok', { times: 1 });
  await sendRawRequest(server, '/once');
  assert.deepEqual(extractNearestLines((await sendRawRequest(server, '/once')).body), [
    'Nearest: /once',
    '  It is exhausted: it had times: 1.',
  ]);
});

testInBothModes('the timeout error of nextRequest() names the nearest request', async (server) => {
  await postAndGetNearestLines(server, '{"n":1}');
  await sendRawRequest(server, '/other');
  await assert.rejects(
    server.nextRequest({ path: '/orders', json: { n: 2 } }, { timeout: 0 }),
    /\nNearest: POST \/orders\n {2}json\.n: expected 2, received 1$/,
  );
  const client = await connectRawClient(server);
  await client.write('PUT /cut HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{}');
  client.socket.end();
  await server.nextExchange('/cut');
  await assert.rejects(
    server.nextRequest({ path: '/cut', json: {} }, { timeout: 0 }),
    /json: cannot read the body: it is incomplete after 2 bytes/,
  );
});

testInBothModes('the mismatch message is short for a deeply nested or oversized body', async (server) => {
  server.route({ json: { a: [[1]] } }, 'ok', OPTIONAL);
  assert.deepEqual(
    (await postAndGetNearestLines(server, `{"a":${'['.repeat(100_000)}${']'.repeat(100_000)}}`)).slice(1),
    ['  json.a[0][0]: expected 1, received an array of 1'],
  );
  assert.match(
    (await postAndGetNearestLines(server, Buffer.alloc(100_000_000, '[')))[1],
    /100000000 bytes.* up to 16 MiB/,
  );
  server.reset();
  server.route({ form: { b: 1 } }, 'ok', OPTIONAL);
  const headers = { 'content-type': 'application/x-www-form-urlencoded' };
  assert.match(
    (await postAndGetNearestLines(server, 'a&'.repeat(5_000_000), headers))[1],
    /more than the 10,000 fields/,
  );
});

testInBothModes(
  'a deeply nested body matches, unless it has an integer that JSON.parse rounds, which the 404 reports',
  async (server) => {
    server.route({ json: { ok: true } }, { status: 201 }, OPTIONAL);
    const createBody = (id) => `{"ok":true,"id":${id},"a":${'['.repeat(100_000)}${']'.repeat(100_000)}}`;
    for (const id of ['1700000000000000', '"9007199254740993"', '0.9007199254740993']) {
      const { status } = await fetch(server.url('/orders'), { method: 'POST', body: createBody(id) });
      assert.equal(status, 201, id);
    }
    assert.match(
      (await postAndGetNearestLines(server, createBody('9007199254740993')))[1],
      /nested too deeply/,
    );
  },
);

testInBothModes(
  'among thousands of routes, the nearest is found and the message is short',
  async (server) => {
    for (let n = 0; n < 3000; n++) server.route(`GET /items/${n}`, 'ok', OPTIONAL);
    const { body } = await sendRawRequest(server, `/items/1500/?${'x'.repeat(100_000)}`);
    assert.equal(extractNearestLines(body)[0], 'Nearest: GET /items/1500');
    assert.ok(body.length < 2000, body);
  },
);

testInBothModes('the 404 reports an encoded slash as the cause of a mismatch', async (server) => {
  const expectedHint = '  An encoded slash, %2F, is not the same as a slash.';
  server.route('GET /@scope%2fpkg', 'x', OPTIONAL);
  assert.deepEqual(extractNearestLines((await sendRawRequest(server, '/@scope/pkg')).body).slice(1), [
    '  path: expected "/@scope%2Fpkg", received "/@scope/pkg"',
    expectedHint,
  ]);
  server.reset();
  server.route('GET /@scope/pkg', 'x', OPTIONAL);
  assert.equal(
    extractNearestLines((await sendRawRequest(server, '/@scope%2fpkg')).body).at(-1),
    expectedHint,
  );
});

testInBothModes('the 404 shows all digits of an integer that a number cannot represent', async (server) => {
  server.route({ path: '/orders', json: { id: 2 ** 53 } }, 'x', OPTIONAL);
  assert.equal(
    (await postAndGetNearestLines(server, '{"id":9007199254740993}')).at(-1),
    '  json.id: expected 9007199254740992, received 9007199254740993n (a number cannot represent it exactly: use a bigint)',
  );
});
