// The Host header that the backend receives, and the mapping of URLs in headers.
import assert from 'node:assert/strict';
import dns from 'node:dns';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { checkBackend } from '../../../src/model/reply/backend.ts';
import { testEachMode } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

/** Runs `body(server, backend)` in both modes. `path` and `host` go into the `forward` option. */
function testWithBackend(name, { path = '', host = undefined }, body) {
  testEachMode(name, (forked) =>
    withServer({ fallback: 'ok' }, (backend) =>
      withServer({ forked, forward: { url: backend.origin + path, host } }, (server) =>
        body(server, backend),
      ),
    ),
  );
}

/**
 * Asserts the value that a client of `shop.test` receives for each value that the backend sends in the header `name`.
 */
async function assertMappedValues(server, backend, name, cases) {
  for (const [sent, expected = sent] of cases) {
    backend.route('*', { headers: { [name]: sent } }, { times: 1 });
    const { head } = await sendRawRequest(server, '/', { headers: { Host: 'shop.test' } });
    assert.equal(new RegExp(`^${name}: (.*)`, 'm').exec(head)[1], expected);
  }
}

test("by default, only a loopback backend receives the client's Host", () => {
  for (const host of [
    'localhost',
    'LOCALHOST.',
    'app.localhost',
    '127.8.0.1',
    '[::1]',
    '0.0.0.0',
    '[::ffff:127.0.0.1]',
  ])
    assert.equal(checkBackend(`http://${host}:3000`).hostHeader, 'client', host);
  for (const host of ['shop.test', 'localhost.test', '127.0.0.1.test', '192.0.2.1', '[2001:db8::1]'])
    assert.equal(checkBackend(`http://${host}:3000`).hostHeader, 'backend', host);
});

testOnAllProtocols('a redirect that the backend builds from Host points to the server', (server, client) =>
  withServer(
    { handler: ({ headers }) => ({ redirect: `http://${headers.host}/next?a=%7e` }) },
    async (backend) => {
      const scheme = ['https', 'h2'].includes(client.protocol) ? 'https' : 'http';
      for (const [host, port] of [
        [undefined, server.port],
        ['backend', backend.port],
      ]) {
        server.route('/', { forward: { url: backend.origin, host } });
        assert.equal(
          (await client.request('/')).headers.location,
          `${scheme}://127.0.0.1:${server.port}/next?a=%7e`,
        );
        assert.equal(backend.requests.at(-1).headers.host, `127.0.0.1:${port}`);
      }
    },
  ),
);

testWithBackend("with the client's Host, request headers are unchanged", {}, async (server, backend) => {
  const headers = { Host: 'Shop.test:80', Origin: 'http://shop.test', Referer: 'http://shop.test/a' };
  await sendRawRequest(server, '/', { headers });
  assert.deepEqual(backend.requests[0].rawHeaders, Object.entries({ ...headers, Connection: 'close' }));
  await sendRawRequest(server, 'http://absolute.test/', { headers });
  await sendRawBytes(server, 'GET / HTTP/1.0\r\n\r\n');
  assert.deepEqual(
    backend.requests.slice(1).map((request) => request.headers.host),
    ['absolute.test', `127.0.0.1:${server.port}`],
  );
});

testWithBackend("with the client's Host, a URL with the backend's port is mapped", {}, (server, backend) =>
  assertMappedValues(server, backend, 'Location', [
    [backend.url('/a'), 'http://shop.test/a'],
    [`http://localhost:${backend.port}/a`, 'http://shop.test/a'],
    [`http://shop.test:${backend.port}/a`, 'http://shop.test/a'],
    ['https://shop.test/a'],
    ['//other.test/a'],
    ['/\\other.test/a'],
  ]),
);

testWithBackend(
  'URLs in response headers are mapped if they refer to the backend',
  { path: '/base', host: 'backend' },
  async (server, backend) => {
    const { origin, port } = backend;
    for (const name of ['Location', 'Content-Location']) {
      await assertMappedValues(server, backend, name, [
        [`${origin}/base/a/../%7e?b=%20#c`, 'http://shop.test/a/../%7e?b=%20#c'],
        [`HTTP://127.0.0.1:${port}/base?a`, 'http://shop.test/?a'],
        [`//127.0.0.1:${port}/base/a`, 'http://shop.test/a'],
        ['/base/a', '/a'],
        ['/base//other.test', 'http://shop.test//other.test'],
        ['base/a'],
        [`${origin}/basement`],
        [`${origin}0/base/a`],
        [`${origin}@other.test/base/a`],
        [`https://127.0.0.1:${port}/base/a`],
        [`http://other.test/base/?next=${origin}/base/a`],
      ]);
    }
    await assertMappedValues(server, backend, 'Link', [
      [
        `<${origin}/base/a,b>; rel=next; title="\\"<${origin}/base/>", <http://other.test/>, </base/c>`,
        `<http://shop.test/a,b>; rel=next; title="\\"<${origin}/base/>", <http://other.test/>, </c>`,
      ],
    ]);
    await assertMappedValues(server, backend, 'Set-Cookie', [
      ['a=1; domain=127.0.0.1; Path=/base/app; HttpOnly', 'a=1; Path=/app; HttpOnly'],
      ['a=1; Path=/base', 'a=1; Path=/'],
      ['Domain=127.0.0.1; Domain=other.test; Path=/'],
    ]);
    backend.route('/base/hints', { informational: { status: 103, headers: { Link: `<${origin}/base/a>` } } });
    assert.match((await sendRawRequest(server, '/hints')).head, /^Link: <http:\/\/localhost\/a>/m);
  },
);

testWithBackend(
  'Origin and Referer are mapped only if they refer to the server',
  { path: '/base', host: 'backend' },
  async (server, backend) => {
    for (const [Origin, Referer, expected = [Origin, Referer]] of [
      ['http://shop.test', 'http://shop.test/a?b', [backend.origin, backend.url('/base/a?b')]],
      ['http://shop.test:8080', 'http://shop.test.other.test/a'],
      ['null', 'about:blank'],
    ]) {
      await sendRawRequest(server, '/', { headers: { Host: 'shop.test', Origin, Referer } });
      const { origin, referer } = backend.requests.at(-1).headers;
      assert.deepEqual([origin, referer], expected);
    }
  },
);

// In-process only, because a worker does not see the stub of dns.lookup.
test('a backend with a host name receives its own Host, and its cookie domain is removed', (t) => {
  const { lookup } = dns;
  t.mock.method(dns, 'lookup', (_name, ...rest) => lookup('127.0.0.1', ...rest));
  return withServer({}, (backend) =>
    withServer({ forward: `http://api.backend.test:${backend.port}` }, async (server) => {
      await assertMappedValues(server, backend, 'Set-Cookie', [
        ['a=1; Domain=.Backend.test; Secure', 'a=1; Secure'],
        ['a=1; Domain=end.test'],
      ]);
      assert.equal(backend.requests[0].headers.host, `api.backend.test:${backend.port}`);
      backend.route('/shared', { headers: { 'Set-Cookie': 'a=1; Domain=backend.test' } });
      const { head } = await sendRawRequest(server, '/shared', { headers: { Host: 'www.backend.test' } });
      assert.match(head, /^Set-Cookie: a=1; Domain=backend\.test\r$/m);
    }),
  );
});
