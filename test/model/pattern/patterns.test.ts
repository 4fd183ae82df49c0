import assert from 'node:assert/strict';
import { test } from 'node:test';
import { gzipSync } from 'node:zlib';
import { withServer } from 'http-sparring';
import { firstValueFrom } from 'rxjs';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

const postBody = (server, body, headers = {}) => fetch(server.url('/it'), { method: 'POST', body, headers });
const createMatcher = (predicate) => ({ asymmetricMatch: predicate });

/**
 * Each case is `[pattern, shouldMatch, ...sendArguments]`. `sendRequest` is called with the server and `sendArguments`.
 */
async function assertMatchResults(server, cases, sendRequest) {
  for (const [pattern, shouldMatch, ...sendArguments] of cases) {
    const route = server.route(pattern, { status: 202 });
    const { status } = await sendRequest(server, ...sendArguments);
    assert.deepEqual([pattern, sendArguments, status], [pattern, sendArguments, shouldMatch ? 202 : 404]);
    route.remove();
  }
}

testInBothModes('json matches a body that contains the expected value', (server) =>
  assertMatchResults(
    server,
    [
      [{ a: { b: 1 } }, true, '{"a":{"b":1,"c":2},"d":3}'],
      [{ a: { b: 1 } }, false, '{"a":{"b":"1"}}'],
      [{ a: null }, true, '{"a":null}'],
      [{ a: null }, false, '{}'],
      [{ a: {} }, false, '{"a":[]}'],
      [{ a: {} }, false, '{"a":null}'],
      [[1, { a: 2 }], true, '[1,{"a":2,"b":3}]'],
      [[1, 2], false, '[2,1]'],
      [[1], false, '[1,2]'],
      [[], false, '{}'],
      [{ length: 0 }, false, '[]'],
      [{ id: /^\d+$/g }, true, '{"id":"12"}'],
      [{ id: /^\d+$/ }, false, '{"id":12}'],
      [{ at: new Date(0) }, true, '{"at":"1970-01-01T00:00:00.000Z"}'],
      [{ constructor: {} }, false, '{}'],
      [JSON.parse('{"__proto__":{}}'), false, '{}'],
      [null, true, 'null'],
      [null, false, '0'],
      [false, false, ''],
      [{}, false, '{'],
      [{ a: 'é' }, true, gzipSync('\uFEFF{"a":"é"}'), { 'content-encoding': 'gzip' }],
      [{}, false, '{}', { 'content-encoding': 'gzip' }],
    ].map(([json, ...rest]) => [{ json }, ...rest]),
    postBody,
  ),
);

testInBothModes('body matches the decoded text or the raw bytes', (server) =>
  assertMatchResults(
    server,
    [
      ['abc', true, 'abc'],
      ['abc', false, 'abcd'],
      ['', true, ''],
      ['', false, 'a'],
      [/b/, true, 'abc'],
      ['é', true, Buffer.of(0xe9), { 'content-type': 'text/plain; charset=latin1' }],
      [/.*/, false, Buffer.of(0xff)],
      [Buffer.of(0xff, 0), true, Buffer.of(0xff, 0)],
      [Uint8Array.of(0xff), false, Buffer.of(0xfe)],
    ].map(([body, ...rest]) => [{ body }, ...rest]),
    postBody,
  ),
);

testInBothModes('form matches fields, and a file by its name', (server) => {
  const multipart = new FormData();
  multipart.append('title', 'Größe');
  multipart.append('photo', new File([Buffer.alloc(17_000_000, 0xff)], 'a.jpg'));
  const urlencoded = new URLSearchParams('a=1&a=2&b=x y');
  return assertMatchResults(
    server,
    [
      [{ b: 'x y', a: 2 }, true, urlencoded],
      [{ a: [1, 2], c: null }, true, urlencoded],
      [{ a: [2, 1] }, false, urlencoded],
      [{ b: null }, false, urlencoded],
      [{ title: 'Größe', photo: /\.jpg$/ }, true, multipart],
      [{ photo: 'b.jpg' }, false, multipart],
      [{ a: null }, false, 'b=1'],
    ].map(([form, ...rest]) => [{ form }, ...rest]),
    postBody,
  );
});

testInBothModes(
  'null means absent, an array means exactly these values, and a pattern string can have a query',
  (server) =>
    assertMatchResults(
      server,
      [
        [{ query: { a: null } }, true, '/it?b'],
        [{ query: { a: null } }, false, '/it?a'],
        [{ query: { a: ['1', /2/] } }, true, '/it?a=1&a=2'],
        [{ query: { a: [1] } }, false, '/it?a=1&a=2'],
        [{ headers: { Authorization: null, constructor: null } }, true, '/it'],
        [{ headers: { authorization: null } }, false, '/it', { Authorization: '' }],
        [{ headers: { a: ['1, 2', '3'] } }, true, '/it', { a: '1, 2', A: '3' }],
        [{ headers: { a: [1, 2] } }, true, '/it', { a: '1, 2' }],
        [{ headers: { a: [1] } }, false, '/it', { a: '1', A: '2' }],
        ['GET /it?q=a b&to=/x', true, '/it?page=1&to=%2Fx&q=a+b'],
        ['GET /it?q=a', false, '/it?q=b'],
        ['/it?a=1&a=2', false, '/it?a=1&a=2&a=3'],
        ['*?debug', true, '/any?debug'],
      ],
      (server, target, headers) => sendRawRequest(server, target, { headers }),
    ),
);

testInBothModes('a URL matches its scheme, host, port and path', { https: true }, (server) =>
  assertMatchResults(
    server,
    [
      ['GET https://shop.test/cart', true, '/cart', 'shop.test', true],
      ['GET https://shop.test/cart', false, '/cart', 'shop.test:443', false],
      ['GET https://shop.test/cart', false, '/cart', 'shop.test:8443', true],
      ['GET https://shop.test/cart', false, '/cart', 'other.test', true],
      ['http://shop.test/:page?a=1', true, 'http://shop.test:80/cart?a=1', 'other.test', false],
      ['wss://*.shop.test/*', true, '/cart', 'api.shop.test', true],
      ['ws://[::1]:81/cart', true, '/cart', '[::1]:81', false],
      ['http://shop.test', false, '/cart', 'shop.test', false],
      [server.url('/cart'), true, '/cart', `127.0.0.1:${server.port}`, true],
    ],
    (server, target, Host, secure) => sendRawRequest(server, target, { headers: { Host }, secure }),
  ),
);

testOnAllProtocols(
  'a request that does not match does not count toward times',
  async (server, { request }) => {
    const [cart, user] = ['Cart', 'User'].map((operationName) =>
      server.route({ path: '/graphql', json: { operationName } }, operationName, { times: 1 }),
    );
    const sendOperation = (operationName) => request('/graphql', { body: JSON.stringify({ operationName }) });
    assert.deepEqual(
      [(await sendOperation('Cart')).body, (await sendOperation('User')).body],
      ['Cart', 'User'],
    );
    assert.deepEqual([cart.requests.length, user.requests.length], [1, 1]);
  },
);

testInBothModes(
  'an interception with a body pattern takes precedence over an older early route',
  async (server) => {
    server.route('/it', 'early', { early: true });
    const interception = firstValueFrom(server.intercept({ body: 'ab' }));
    const client = await connectRawClient(server);
    await client.write('POST /it HTTP/1.0\r\nContent-Length: 2\r\n\r\na');
    await server.nextRequest('/it', { early: true });
    await client.write('b');
    void (await interception).reply('held');
    assert.match((await client.ended).text, /held$/);
    assert.equal(await (await postBody(server, 'other')).text(), 'early');
  },
);

testInBothModes('where is evaluated last, and an exception from it is a handler error', async (server) => {
  server.route({ path: '/:name', where: (request) => request.json().n > request.params.name.length }, 'big');
  server.route('GET /it', 'newer', { optional: true });
  assert.equal(await (await fetch(server.url('/it'))).text(), 'newer');
  assert.deepEqual(
    [(await postBody(server, '{"n":3}')).status, (await postBody(server, '{"n":2}')).status],
    [200, 404],
  );
  assert.deepEqual(server.takeErrors(), []);
  assert.equal((await postBody(server, 'no JSON')).status, 500);
  assert.match(server.takeErrors()[0].message, /as JSON/);
  server.route({ where: () => Promise.resolve(false) }, 'never', { optional: true });
  assert.equal((await postBody(server, '')).status, 500);
  assert.match(server.takeErrors()[0].message, /^where's result must be true or false/);
});

testInBothModes(
  "the pattern of nextRequest() or nextExchange() runs on the test's thread",
  async (server) => {
    const minimum = 2;
    const waits = [
      server.nextRequest({ where: (request) => request.json().n >= minimum }),
      server.nextExchange({ json: { n: createMatcher((n) => n >= minimum) } }),
    ];
    for (const body of ['{', '{"n":1}', '{"n":2}']) await postBody(server, body);
    const [request, exchange] = await Promise.all(waits);
    assert.deepEqual([request.id, exchange.request.id], [3, 3]);
    assert.throws(
      server.reset,
      /as JSON.*\n\nThis error was thrown by the pattern of nextRequest\(\), at POST \/it/s,
    );
  },
);

test('an asymmetric matcher can replace any value of a pattern', () =>
  withServer({}, async (server) => {
    const receivedValues = {};
    const createSpyMatcher = (name) => createMatcher((value) => ((receivedValues[name] = value), true));
    const createSpyMatchers = (...names) =>
      Object.fromEntries(names.map((name) => [name, createSpyMatcher(name)]));
    server.route(createSpyMatchers('method', 'host', 'path', 'query', 'body', 'form'), 'whole');
    await fetch(server.url('/it?a=1&a=2'), { method: 'PUT', body: new URLSearchParams('b=3') });
    server.route(
      {
        query: createSpyMatchers('a', 'none'),
        headers: createSpyMatchers('x'),
        json: [createSpyMatchers('n', 'no')],
      },
      'each',
    );
    await fetch(server.url('/it?a=1&a=2'), { method: 'PUT', body: '[{"n":1}]', headers: { x: 'y' } });
    assert.deepEqual(receivedValues, {
      ...{
        method: 'PUT',
        host: '127.0.0.1',
        path: '/it',
        query: { a: ['1', '2'] },
        body: 'b=3',
        form: { b: '3' },
      },
      ...{ a: ['1', '2'], none: undefined, x: 'y', n: 1, no: undefined },
    });
    server.reset();
    const rejectingMatcher = createMatcher(() => false);
    const rejectingPatterns = ['method', 'host', 'path', 'query', 'headers', 'json', 'body'].map((key) => ({
      [key]: rejectingMatcher,
    }));
    await assertMatchResults(
      server,
      [...rejectingPatterns, { query: { a: rejectingMatcher } }, { json: { a: rejectingMatcher } }].map(
        (pattern) => [pattern, false, '{}'],
      ),
      postBody,
    );
  }));

test('with forked, route() and intercept() throw for an asymmetric matcher', () =>
  withServer({ forked: true }, (server) => {
    const pattern = { json: [{ id: createMatcher(() => true) }] };
    assert.throws(() => server.route(pattern, 'x'), /matcher object .* Use a RegExp or where/);
    assert.throws(() => server.intercept(pattern), /matcher object/);
    server.verify();
  }));

test('a body is parsed once, and only when a pattern reads it', (t) =>
  withServer({}, async (server) => {
    const parseSpy = t.mock.method(JSON, 'parse');
    const countParseCalls = (text) => parseSpy.mock.calls.filter((call) => call.arguments[0] === text).length;
    for (let n = 0; n < 5; n++) server.route({ path: '/:any', json: { n } }, 'ok', { optional: true });
    await postBody(server, '{"n":7}');
    await server.nextRequest({ json: { n: 7 } });
    server.route('/it', 'plain');
    await postBody(server, '{"n":8}');
    assert.deepEqual([countParseCalls('{"n":7}'), countParseCalls('{"n":8}')], [1, 0]);
  }));

testInBothModes('an invalid pattern throws synchronously', (server) => {
  const circular = {};
  circular.self = circular;
  for (const [call, message] of [
    [() => server.route({ json: { a: [{ b: undefined }] } }, 'x'), /json\.a\[0\]\.b must .* was undefined/],
    [() => server.route({ json: undefined }, 'x'), /json must .* was undefined/],
    [() => server.route({ json: new Array(1) }, 'x'), /json\[0\] must/],
    [() => server.route({ json: { a: NaN } }, 'x'), /json\.a must/],
    [() => server.route({ json: new Map() }, 'x'), /json must/],
    [() => server.route({ json: circular }, 'x'), /json\.self must .* without circular references/],
    [() => server.route({ body: { a: 1 } }, 'x'), /use json or form/],
    [() => server.route({ form: { a: undefined } }, 'x'), /form\.a must/],
    [() => server.route({ query: { a: [null] } }, 'x'), /query\.a must/],
    [() => server.route({ where: async () => true }, 'x'), /not async/],
    [() => server.route('/users/:id?', 'x'), /a query follows/],
    [() => server.route('https:///a', 'x'), /host/],
    [() => server.route({ json: 1 }, 'x', { early: true }), /json needs the whole body, which early: true/],
    [() => server.route({ body: '' }, { listener() {} }), /body needs the whole body, which a listener/],
    [() => server.nextRequest({ form: {} }, { early: true }), /form needs the whole body/],
    [() => server.route('/a', 'x', { optional: 1 }), /^optional must/],
  ]) {
    assert.throws(call, { message });
  }
});

testInBothModes('different bytes in a target never match, whatever their charset', (server) =>
  assertMatchResults(
    server,
    [
      ['/it?q=B%E4r', true, '/it?q=B%e4r'],
      ['/it?q=B%E4r', false, '/it?q=B%F6r'],
      ['/it?q=B%E4r', false, '/it?q=B%25E4r'],
      ['/it?q=B%E4r', false, '/it?q=B%EF%BF%BD%25E4r'],
      ['/it?%E4=1', false, '/it?%F6=1'],
      ['/it?q=%83%41', true, '/it?q=%83A'],
      ['/it?q=%82%A0', false, '/it?q=%82%A2'],
      [{ query: { q: 'B\uFFFDr' } }, false, '/it?q=B%E4r'],
      [{ query: { q: 'B\uFFFDr' } }, true, '/it?q=B%EF%BF%BDr'],
      [{ query: { q: 'Bär 100%' } }, true, '/it?q=B%C3%A4r+100%'],
      ['/B%E4r', true, '/B%e4r'],
      ['/B%E4r', false, '/B%F6r'],
      ['/B%E4r', false, '/B%25E4r'],
    ],
    sendRawRequest,
  ),
);

testInBothModes('params leaves a segment percent-encoded if it is not valid UTF-8', async (server) => {
  await sendRawRequest(server, '/B%E4r/%C3%A4/x%F6');
  assert.deepEqual((await server.nextRequest('/:name/*')).params, { name: 'B%E4r', '*': 'ä/x%F6' });
});

testInBothModes('a large integer matches only if all of its digits are equal', (server) =>
  assertMatchResults(
    server,
    [
      [{ json: { id: 2 ** 53 } }, true, '{"id":9007199254740992}'],
      [{ json: { id: 2 ** 53 } }, false, '{"id":9007199254740993}'],
      [{ json: [-(2 ** 53)] }, false, '[-9007199254740993]'],
      [{ json: 2 ** 53 }, false, '9007199254740993'],
      [{ json: 2 ** 53 }, false, '9007199254740993.0'],
      [{ json: 2 ** 60 }, true, '1152921504606846976'],
      [{ json: 2 ** 60 }, true, JSON.stringify(2 ** 60)],
      [{ json: 2n ** 60n }, false, JSON.stringify(2 ** 60)],
      [{ json: 1152921504606847000n }, false, '1152921504606846976'],
      [{ json: { id: 9007199254740993n } }, true, '{"id":9007199254740993}'],
      [{ json: { id: 9007199254740993n } }, false, '{"id":9007199254740992}'],
      [{ json: { id: 9007199254740993n } }, false, '{"id":"9007199254740993"}'],
      [{ json: { id: '9007199254740993' } }, false, '{"id":9007199254740993}'],
      [{ json: { id: 7n, big: 1e21 } }, true, '{"id":7,"big":1000000000000000000000}'],
      [
        { json: { n: 0.1, text: '"9007199254740993' } },
        true,
        '{"text":"\\"9007199254740993","n":0.10000000000000001}',
      ],
    ],
    postBody,
  ),
);

testInBothModes('a host pattern also matches a Host with a trailing dot', (server) =>
  assertMatchResults(
    server,
    [
      ['api.shop.test/it', true, 'api.shop.test.'],
      ['*.shop.test/it', true, 'api.shop.test.'],
      ['http://api.shop.test/it', true, 'api.shop.test.'],
      [{ host: /\.test$/ }, true, 'api.shop.test.:81'],
      ['api.shop.test./it', true, 'api.shop.test.'],
      ['api.shop.test./it', false, 'api.shop.test'],
    ],
    (server, Host) => sendRawRequest(server, '/it', { headers: { Host } }),
  ),
);

test('an expect.not matcher does not match a missing value', () => {
  const notX = { ...createMatcher((value) => value !== 'x'), inverse: true };
  return withServer({}, (server) =>
    assertMatchResults(
      server,
      [
        [{ json: { password: notX } }, true, '{"password":"y"}'],
        [{ json: { password: notX } }, false, '{}'],
        [{ headers: { 'x-key': notX } }, true, '', { 'x-key': 'y' }],
        [{ headers: { 'x-key': notX } }, false, ''],
        [{ query: { key: notX } }, false, ''],
        [
          { json: { id: createMatcher((value) => typeof value === 'number') } },
          true,
          '{"id":9007199254740993}',
        ],
      ],
      postBody,
    ),
  );
});
