// Tests each group of routes once, and every deliberate difference from Python's httpbin.
// test/interop/httpbin.interop.ts compares the remaining behaviour with Python's httpbin.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http2 from 'node:http2';
import { text as readText } from 'node:stream/consumers';
import { after, before, describe, test } from 'node:test';
import { serve } from 'http-sparring';
import { testInBothModes, MODES } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

for (const { mode, forked } of MODES) {
  describe(`httpbin [${mode}]`, () => {
    let server;
    before(async () => (server = await serve({ forked, httpbin: true })));
    after(() => server.close());

    const fetchResponse = (path, options?) => fetch(server.url(path), { redirect: 'manual', ...options });
    const fetchText = async (path, options?) => (await fetchResponse(path, options)).text();
    const fetchJson = async (path, options?) => (await fetchResponse(path, options)).json();
    const fetchBytes = async (path, options?) =>
      Buffer.from(await (await fetchResponse(path, options)).arrayBuffer());

    test('/get formats JSON as httpbin.org does', async () => {
      const { body } = await sendRawRequest(server, '//get?b=%C3%BC&a=1&a=2', {
        headers: { 'x-my-id': '7' },
      });
      const expected = {
        args: { a: ['1', '2'], b: 'ü' },
        headers: { Connection: 'close', Host: 'localhost', 'X-My-Id': '7' },
        origin: '127.0.0.1',
        url: 'http://localhost/get?b=ü&a=1&a=2',
      };
      assert.equal(body, `${JSON.stringify(expected, null, 2).replaceAll('ü', '\\u00fc')}\n`);
    });

    test('/post keeps numbers, long text, binary data and repeated files', async () => {
      const createPostOptions = (body) => ({ method: 'POST', body });
      assert.match(
        await fetchText('/post', createPostOptions('[1.0,12345678901234567890]')),
        /"json": \[1\.0,12345678901234567890\]/,
      );
      const longText = `x${'🥊'.repeat(40_000)}`;
      assert.ok((await fetchJson('/post', createPostOptions(JSON.stringify(longText)))).json === longText);
      assert.equal(
        (await fetchJson('/post', createPostOptions(Buffer.of(255)))).data,
        'data:application/octet-stream;base64,/w==',
      );
      const form = new FormData();
      form.append('a', '1');
      for (const content of ['one', 'two']) form.append('f', new File([content], 'f.txt'));
      const echoed = await fetchJson('/post', createPostOptions(form));
      assert.deepEqual([echoed.form, echoed.files, echoed.data], [{ a: '1' }, { f: ['one', 'two'] }, '']);
    });

    test('an unsupported method gets 405, and OPTIONS gets a CORS preflight response', async () => {
      const rejected = await fetchResponse('/post');
      assert.deepEqual([rejected.status, rejected.headers.get('allow')], [405, 'POST, OPTIONS']);
      const { headers } = await fetchResponse('/post', {
        method: 'OPTIONS',
        headers: { Origin: 'http://page.test' },
      });
      assert.equal(headers.get('access-control-allow-origin'), 'http://page.test');
    });

    test('httpbin shadows four fixed routes, and the others remain available', async () => {
      assert.match(await fetchText('/'), /<a href="\/get">/);
      assert.equal(await fetchText('/status/503'), '');
      assert.equal((await fetchJson('/delay/0', { method: 'PUT', body: 'x' })).data, 'x');
      assert.equal((await fetchJson('/redirect/3', { redirect: 'follow' })).url, server.url('/get'));
      assert.equal(await fetchText('/redirect/repeat/2/x', { redirect: 'follow' }), 'xx');
      assert.equal((await fetchResponse('/bytes/many')).status, 404);
    });

    test('/status picks a random code from its list, by weight', async () => {
      const statuses = new Set();
      for (let draw = 0; draw < 40; draw++)
        statuses.add((await fetchResponse('/status/201,202:1,500:0')).status);
      assert.deepEqual([...statuses].sort(), [201, 202]);
      assert.match(await fetchText('/status/418'), /teapot/);
    });

    test("httpbin routes use httpbin's reason phrases, and other routes use the standard ones", async () => {
      for (const [path, line] of [
        ['/get', '200 OK'],
        ['/redirect/1', '302 FOUND'],
        ['/bytes/1?seed=x', '400 BAD REQUEST'],
        ['/post', '405 METHOD NOT ALLOWED'],
        ['/range/0', '404 NOT FOUND'],
        ['/status/416', '416 REQUESTED RANGE NOT SATISFIABLE'],
        ['/status/418', "418 I'M A TEAPOT"],
        ['/status/599', '599 UNKNOWN'],
        ['/redirect/echo', '302 Found'],
      ]) {
        assert.equal((await sendRawRequest(server, path)).head.split('\r\n')[0], `HTTP/1.1 ${line}`);
      }
    });

    test('/response-headers sends the query as headers, and includes Content-Length in its body', async () => {
      const response = await fetchResponse('/response-headers?X-A=1&x-a=2');
      const body = await response.text();
      assert.equal(response.headers.get('x-a'), '1, 2');
      const defaultHeaders = { 'Content-Length': String(body.length), 'Content-Type': 'application/json' };
      assert.deepEqual(JSON.parse(body), { ...defaultHeaders, 'X-A': ['1', '2'] });
    });

    test('CR LF in the query cannot inject a header', async () => {
      assert.equal(
        (await fetchResponse('/redirect-to?url=/%C3%BC%0D%0AX:1')).headers.get('location'),
        '/%C3%BC%0D%0AX:1',
      );
      const [line] = (await fetchResponse('/cookies/set?a=%C3%BC%0D%0AX:1')).headers.getSetCookie();
      assert.equal(line, 'a="\\303\\274\\015\\012X:1"; Path=/');
      const Cookie = line.split(';')[0];
      assert.deepEqual(await fetchJson('/cookies', { headers: { Cookie } }), { cookies: { a: 'ü\r\nX:1' } });
    });

    test('/bearer requires the Bearer scheme, and returns the whole token', async () => {
      const fetchWithAuthorization = (Authorization) =>
        fetchResponse('/bearer', { headers: { Authorization } });
      assert.deepEqual(await (await fetchWithAuthorization('Bearer abc')).json(), {
        authenticated: true,
        token: 'abc',
      });
      assert.deepEqual(
        [(await fetchWithAuthorization('Basic abc')).status, (await fetchWithAuthorization('Bearer')).status],
        [401, 401],
      );
    });

    test('/digest-auth checks the user, the password and the URI', async () => {
      const path = '/digest-auth/auth/u/p/SHA-256';
      const [, nonce] = /nonce="(\w+)"/.exec((await fetchResponse(path)).headers.get('www-authenticate'));
      const hashSha256 = (data) => createHash('sha256').update(data).digest('hex');
      async function getDigestAuthStatus(user, password, uri, Cookie = '') {
        const response = hashSha256(
          `${hashSha256(`${user}:r:${password}`)}:${nonce}:1:c:auth:${hashSha256(`GET:${uri}`)}`,
        );
        const fixedParameters = `realm="r", nonce="${nonce}", qop=auth, nc=1, cnonce="c", algorithm=SHA-256`;
        const Authorization = `Digest username="${user}", uri="${uri}", response="${response}", ${fixedParameters}`;
        return (await fetchResponse(path, { headers: { Authorization, Cookie } })).status;
      }
      assert.equal(await getDigestAuthStatus('u', 'p', path), 200);
      assert.equal(await getDigestAuthStatus('x', 'p', path), 401);
      assert.equal(await getDigestAuthStatus('u', 'x', path), 401);
      assert.equal(await getDigestAuthStatus('u', 'p', '/other'), 401);
      assert.equal(await getDigestAuthStatus('u', 'p', path, 'stale_after=0'), 401);
    });

    test('/cache and /etag evaluate conditional requests', async () => {
      const getStatus = async (path, headers) => (await sendRawRequest(server, path, { headers })).status;
      assert.equal(await getStatus('/cache', { 'If-None-Match': 'any' }), 304);
      assert.equal(await getStatus('/etag/x', { 'If-None-Match': 'W/"x"' }), 304);
      assert.equal(await getStatus('/etag/x', { 'If-Match': '"y"' }), 412);
    });

    test('the bodies of /gzip, /deflate and /brotli decompress', async () => {
      assert.equal((await fetchJson('/gzip')).gzipped, true);
      assert.equal((await fetchJson('/deflate')).deflated, true);
      assert.equal((await fetchJson('/brotli')).brotli, true);
    });

    test("a seed produces the same bytes as Python's random generator", async () => {
      assert.equal((await fetchBytes('/bytes/8?seed=1')).toString('hex'), '4420823cfde6f1c2');
      assert.deepEqual(
        await fetchBytes('/stream-bytes/70000?seed=5&chunk_size=999'),
        await fetchBytes('/bytes/70000?seed=5'),
      );
      assert.notDeepEqual(await fetchBytes('/bytes/16'), await fetchBytes('/bytes/16'));
    });

    test('sizes and counts above the caps of Python httpbin are honoured', async () => {
      assert.equal((await fetchBytes('/bytes/200000')).length, 200_000);
      assert.equal((await fetchBytes('/drip?numbytes=11000000&duration=0')).length, 11_000_000);
      assert.equal((await fetchText('/stream/101')).match(/"id": \d+\}\n/g).length, 101);
      assert.equal((await fetchText('/links/2500/0')).match(/<a /g).length, 2499);
      assert.equal(await fetchText('/range/26000000000', { headers: { Range: 'bytes=-3' } }), 'xyz');
    });

    test('a body of any size is streamed, and is aborted when the client disconnects', async () => {
      for (const path of ['/bytes', '/stream', '/stream-bytes', '/range'].map(
        (route) => `${route}/1000000000000`,
      )) {
        const client = await connectRawClient(server);
        await client.write(`GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
        await client.waitForText('200 OK');
        client.socket.destroy();
        assert.equal((await server.nextExchange(path)).outcome, 'aborted');
      }
    });

    test('/delay, /drip and /range take at least the requested duration', async () => {
      for (const path of [
        '/delay/0.06',
        '/drip?delay=0.03&duration=0.04&numbytes=4',
        '/drip?duration=0.07&numbytes=100000',
        '/range/10?duration=0.06',
        '/range/40?duration=0.08&chunk_size=10',
      ]) {
        const start = performance.now();
        await fetchText(path);
        assert.ok(performance.now() - start >= 60, path);
      }
    });

    test('/range sends the whole body for a request with several ranges', async () => {
      const response = await fetchResponse('/range/5', { headers: { Range: 'bytes=0-1,3-4' } });
      assert.deepEqual([response.status, await response.text()], [200, 'abcde']);
    });

    test('the documents and images have the expected format', async () => {
      assert.deepEqual(Object.keys((await fetchJson('/json')).slideshow), [
        'author',
        'date',
        'slides',
        'title',
      ]);
      assert.match((await fetchJson('/uuid')).uuid, /^[\da-f]{8}-[\da-f]{4}-4/);
      assert.equal(await fetchText('/base64/w7w'), 'ü');
      assert.match(await fetchText('/encoding/utf8'), /日本語/);
      for (const [path, signature] of [
        ['/xml', /^<\?xml/],
        ['/image/png', /^\x89PNG/],
        ['/image/jpeg', /^\xff\xd8\xff/],
        ['/image/webp', /^RIFF[^]{4}WEBP/],
        ['/image/svg', /^<svg/],
      ]) {
        assert.match((await fetchBytes(path)).toString('latin1'), signature);
      }
    });

    test('a parameter that would crash httpbin gets a 400 that names it', async () => {
      for (const [path, name] of [
        ['/base64/_-8=', 'VALUE'],
        ['/base64/a!', 'VALUE'],
        ['/delay/-1', 'SECONDS'],
        ['/status/100', 'Each of CODES'],
        ['/status/200:x,201', 'Each of CODES'],
        ['/status/200:0,201:0', 'CODES'],
        ['/response-headers?a=%0D%0A', 'a'],
        ['/response-headers?a=%E2%82%AC', 'a'],
        ['/response-headers?a%20b=1', 'Each name in the query'],
        ['/redirect/0', 'N'],
        ['/redirect-to', 'url'],
        ['/redirect-to?url=/&status_code=x', 'status_code'],
        ['/cookies/set?a%0A=1', "A cookie's name"],
        ['/digest-auth/auth/u/p/MD5/soon', 'STALE_AFTER'],
        ['/etag/%0A', 'ETAG'],
        ['/bytes/1?seed=x', 'seed'],
        ['/bytes/99999999999999999', 'N'],
        ['/stream-bytes/1?chunk_size=x', 'chunk_size'],
        ['/drip?duration=-1', 'duration'],
        ['/drip?code=1000', 'code'],
      ]) {
        const { status, body } = await sendRawRequest(server, path);
        assert.deepEqual([status, body.split(' must be ')[0]], [400, name], path);
      }
    });
  });
}

testInBothModes('httpbin is disabled by default', async (server) => {
  assert.equal((await fetch(server.url('/get'))).status, 404);
});

testInBothModes(
  'httpbin works over HTTPS and HTTP/2',
  { httpbin: true, https: true, http2: true },
  async (server, t) => {
    const session = http2.connect(server.uri, { ca: server.tls.ca });
    t.after(() => session.destroy());
    async function fetchResponse(path, headers = {}) {
      const stream = session.request({ ':path': path, ...headers });
      const [head] = await once(stream, 'response');
      return { head, body: await readText(stream) };
    }
    const { headers, url } = JSON.parse((await fetchResponse('/get', { cookie: ['a=1', 'b=2'] })).body);
    assert.deepEqual(headers, { Cookie: 'a=1; b=2', Host: new URL(server.uri).host });
    assert.equal(url, server.url('/get'));
    assert.deepEqual((await fetchResponse('/cookies/set/a/1')).head['set-cookie'], ['a=1; Secure; Path=/']);
    assert.equal((await fetchResponse('/range/30', { range: 'bytes=1-3' })).body, 'bcd');
    assert.equal((await fetchResponse('/status/600')).head[':status'], 400);
    const { head } = await fetchResponse(
      '/response-headers?Content-Type=text/plain&Connection=close&ETag=a&ETag=b',
    );
    assert.deepEqual([head[':status'], head.etag], [200, 'a, b']);
  },
);
