// Functions, booleans and bigints as the values of a pattern, and its scheme.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import tls from 'node:tls';
import { withServer } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

const FORM_HEADERS = { 'content-type': 'application/x-www-form-urlencoded' };
const withJson = (body) => ({ body });
const withForm = (body) => ({ body, headers: FORM_HEADERS });
const withQuery = (text) => ({ query: text });

for (const [name, pattern, matchingRequests, mismatchingRequests] of [
  [
    'a function for a header',
    { headers: { authorization: (value) => value.startsWith('Bearer ') } },
    [{ headers: { authorization: 'Bearer t' } }],
    [{ headers: { authorization: 'Basic t' } }, {}],
  ],
  [
    'a function that would accept a missing value',
    { query: { a: (value) => value !== 'bad' }, json: { b: (value) => value !== 'bad' } },
    [{ query: '?a=', body: '{"b":null}' }],
    [{ query: '?a=', body: '{}' }, withJson('{"b":1}')],
  ],
  [
    'a function for one value of a repeated field',
    { query: { tag: ['a', (tag) => tag.length === 2] } },
    [withQuery('?tag=a&tag=bb')],
    [withQuery('?tag=a&tag=b'), withQuery('?tag=a')],
  ],
  [
    'a function in a form',
    { form: { age: (age) => age >= 18 } },
    [withForm('age=18')],
    [withForm('age=17'), withForm('')],
  ],
  [
    'a function nested in JSON',
    { json: { items: [{ source: 'web', count: (count) => Number.isInteger(count) }] } },
    [withJson('{"items":[{"source":"web","count":2}]}')],
    [
      withJson('{"items":[{"source":"web","count":"2"}]}'),
      withJson('{"items":[{"source":"web","count":2.5}]}'),
    ],
  ],
  [
    'a function for the whole JSON body',
    { json: (wholeValue) => wholeValue.length === 2 },
    [withJson('[1,2]')],
    [withJson('[1]'), withJson('[')],
  ],
  [
    'a function for the whole query',
    { query: (wholeValue) => wholeValue.a?.length === 2 && Array.isArray(wholeValue.a) },
    [withQuery('?a=1&a=2&b')],
    [withQuery('?a=12'), {}],
  ],
  [
    'a boolean in a query or form',
    { query: { all: true }, form: { flags: [false, true] } },
    [{ ...withQuery('?all=true'), ...withForm('flags=false&flags=true') }],
    [
      { ...withQuery('?all'), ...withForm('flags=false&flags=true') },
      { ...withQuery('?all=true'), ...withForm('flags=0&flags=1') },
    ],
  ],
  [
    'a bigint in a query',
    { query: { id: 9007199254740993n } },
    [withQuery('?id=9007199254740993')],
    [withQuery('?id=9007199254740992')],
  ],
  [
    'a bigint in JSON',
    { json: { id: 9007199254740993n, small: 7n } },
    [withJson('{"id":9007199254740993,"small":7}')],
    [withJson('{"id":9007199254740992,"small":7}'), withJson('{"id":"9007199254740993","small":7}')],
  ],
  [
    'JSON.rawJSON',
    { json: { id: JSON.rawJSON('12345678901234567890'), list: ['1.50', '"a"', 'null'].map(JSON.rawJSON) } },
    [withJson('{"id":12345678901234567890,"list":[1.50,"a",null]}')],
    [
      withJson('{"id":12345678901234567891,"list":[1.50,"a",null]}'),
      withJson('{"id":{"rawJSON":"12345678901234567890"},"list":[1.50,"a",null]}'),
    ],
  ],
]) {
  testOnAllProtocols(
    `${name} matches in route(), expect(), disturb(), intercept() and nextRequest()`,
    async (server, { request }) => {
      const getStatus = async ({ query = '', ...options }) => (await request(`/it${query}`, options)).status;
      const registrations = [
        () => server.route(pattern, { status: 502 }),
        () => server.expect(pattern, { status: 502 }),
        () => server.disturb(pattern, 'bad-gateway'),
        () => server.intercept(pattern).subscribe(({ reply }) => reply({ status: 502 })),
      ];
      for (const registerPattern of registrations) {
        registerPattern();
        for (const requestOptions of mismatchingRequests)
          assert.equal(await getStatus(requestOptions), 404, JSON.stringify(requestOptions));
        for (const requestOptions of matchingRequests)
          assert.equal(await getStatus(requestOptions), 502, JSON.stringify(requestOptions));
        assert.equal(await server.nextRequest(pattern), server.requests.at(-1));
        server.reset();
      }
    },
  );
}

testInBothModes(
  'a pattern function that throws or returns a promise causes a handler error',
  async (server) => {
    server.route({ path: '/throws', query: { a: (value) => JSON.parse(value) } }, 'ok');
    server.route({ path: '/promises', query: { a: () => Promise.resolve(false) } }, 'ok');
    for (const path of ['/throws', '/promises'])
      assert.equal((await sendRawRequest(server, `${path}?a=x`)).status, 500);
    const [thrownError, promiseError] = server.takeErrors();
    assert.equal(thrownError.name, 'SyntaxError');
    assert.match(promiseError.message, /^The result of a pattern's function must be true or false/);
  },
);

test('with forked, a pattern function that uses an outer variable or has no source is an error', () =>
  withServer({ forked: true }, async (server) => {
    const token = 't';
    server.route({ headers: { host: (value) => value === token } }, 'ok');
    assert.equal((await sendRawRequest(server, '/it')).status, 500);
    assert.match(server.takeErrors()[0].message, /^token is not defined: with forked/);
    assert.throws(
      () => server.expect({ json: { id: Number.isInteger } }, 'ok'),
      /^TypeError: With forked, a function in a pattern's json is copied/,
    );
  }));

testInBothModes('a misleading pattern value, such as a class or an async function, is rejected', (server) => {
  for (const [pattern, message] of [
    [{ json: { id: Number } }, /json\.id must be a function such as .* and not a class/],
    [{ query: { at: URL } }, /query\.at must be a function such as .* and not a class/],
    [
      { form: { a: async () => false } },
      /form\.a must be a function that returns true or false, and is not async/,
    ],
    [{ headers: { cookie: false } }, /headers\.cookie must be .* or null for none, but was false/],
    [{ scheme: 'https:' }, /scheme must be one of 'http', 'https', but was 'https:'/],
  ])
    assert.throws(() => server.route(pattern, 'ok'), message);
});

testOnAllProtocols(
  'scheme matches the scheme that the request was received over',
  async (server, { request, protocol }) => {
    const [actualScheme, otherScheme] =
      protocol === 'https' || protocol === 'h2' ? ['https', 'http'] : ['http', 'https'];
    server.route({ path: '/it', scheme: otherScheme }, 'other', { optional: true });
    assert.match(
      (await request('/it')).body,
      new RegExp(`scheme: expected "${otherScheme}", received "${actualScheme}"`),
    );
    server.expect({ path: '/it', scheme: actualScheme }, 'own');
    assert.equal((await request('/it')).body, 'own');
  },
);

testInBothModes(
  'through a proxy, scheme is https only if the request uses TLS end to end',
  { https: true },
  async (server) => {
    for (const scheme of ['http', 'https']) server.route({ scheme }, scheme);
    assert.equal((await sendRawRequest(server, 'https://shop.test/it')).body, 'http');
    assert.equal((await sendRawRequest(server, 'http://shop.test/it', { secure: true })).body, 'http');

    const proxy = await connectRawClient(server);
    await proxy.write('CONNECT shop.test:443 HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await proxy.waitForText('\r\n\r\n');
    proxy.socket.removeAllListeners('data');
    const tunnel = tls.connect({ socket: proxy.socket, servername: 'shop.test', ca: server.tls.ca });
    await once(tunnel, 'secureConnect');
    tunnel.write('GET /it HTTP/1.1\r\nHost: shop.test\r\nConnection: close\r\n\r\n');
    assert.match((await tunnel.toArray()).join(''), /\r\n\r\nhttps$/);
  },
);
