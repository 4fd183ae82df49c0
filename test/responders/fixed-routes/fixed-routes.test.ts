import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import { after, afterEach, before, describe, test } from 'node:test';
import { serve } from 'http-sparring';
import WebSocket from 'ws';
import { MODES } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const SPACES_CHUNK = `10\r\n${' '.repeat(16)}\r\n`;
const createBasicAuthHeaders = (text, charset = 'utf8') => ({
  Authorization: `Basic ${Buffer.from(text, charset).toString('base64')}`,
});

for (const { mode, forked } of MODES) {
  describe(`fixed routes [${mode}]`, () => {
    let server;
    before(async () => (server = await serve({ forked, http2: true })));
    afterEach(() => server.reset());
    after(() => server.close());

    const fetchResponse = (path, options?) => fetch(server.url(path), { redirect: 'manual', ...options });
    const fetchText = async (path, options?) => (await fetchResponse(path, options)).text();
    async function measureDuration(action) {
      const start = performance.now();
      const result = await action();
      return [result, performance.now() - start];
    }

    test('/ lists the user-defined routes, newest first, and then the fixed routes', async () => {
      assert.match(await fetchText('/'), /^Fixed routes:\n[^]*\n {2}\/repeat\/N\/X +X, N times\n/);
      server.route('GET /users/:id', 'a', { optional: true });
      server.route('/second', 'b', { optional: true });
      assert.match(
        await fetchText('/'),
        /^Your routes.*\n {2}\/second\n {2}GET \/users\/:id\n\nFixed routes:/,
      );
    });

    test('a route accepts any method and query, and sends Cache-Control: no-store', async () => {
      for (const method of ['GET', 'POST', 'DELETE', 'OPTIONS', 'PROPFIND']) {
        const response = await fetchResponse('/repeat/2/ab?x=/y', { method });
        assert.equal(await response.text(), 'abab');
        assert.equal(response.headers.get('content-type'), 'text/plain');
        assert.equal(response.headers.get('cache-control'), 'no-store');
      }
    });

    test('a path that only resembles a route gets the fallback', async () => {
      for (const path of [
        '/echo/heads',
        '/echo/head/x',
        '/repeats/1',
        '/error',
        '/error/closed',
        '/large/gzip/1M',
      ]) {
        assert.equal((await fetchResponse(path)).status, 404, path);
      }
    });

    test('the echo routes return the head, the body or both, byte for byte', async () => {
      const body = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte)).toString('latin1');
      const createHead = (path) =>
        `PUT ${path} HTTP/1.0\r\nx-a:1\r\nX-A:   \xe9 \r\nContent-Length: 256\r\n\r\n`;
      const getEchoedText = async (path) => (await sendRawBytes(server, createHead(path) + body)).body;
      assert.equal(await getEchoedText('/echo/head'), createHead('/echo/head'));
      assert.equal(await getEchoedText('/echo/body'), body);
      assert.equal(await getEchoedText('/echo'), createHead('/echo') + body);
      assert.equal(
        (await sendRawBytes(server, 'GET /echo HTTP/1.0\r\n\r\n')).body,
        'GET /echo HTTP/1.0\r\n\r\n',
      );
    });

    test('/echo/ws echoes a WebSocket message', async () => {
      const socket = new WebSocket(server.url('/echo/ws'));
      await once(socket, 'open');
      socket.send('hello');
      assert.equal(String((await once(socket, 'message'))[0]), 'hello');
      socket.terminate();
    });

    test('/repeat has defaults, and decodes X to bytes', async () => {
      for (const [path, expected] of [
        ['/repeat', '='.repeat(1024)],
        ['/repeat/3', '==='],
        ['/repeat/0/x', ''],
        ['/repeat/2/a/b/', 'a/b/a/b/'],
        ['/repeat/2/%00%FF+%', '\0\xff+%\0\xff+%'],
        ['/repeat/400001/abc', 'abc'.repeat(400_001)],
      ]) {
        const { head, body } = await sendRawRequest(server, path);
        assert.ok(body === expected, path);
        assert.match(head, new RegExp(`\r\nContent-Length: ${expected.length}\r\n`, 'i'));
      }
    });

    test('/repeat streams a body that is larger than memory, with its exact Content-Length', async () => {
      const response = await fetchResponse('/repeat/9007199254740991/abc', { method: 'HEAD' });
      assert.equal(response.headers.get('content-length'), '27021597764222973');
      const client = await connectRawClient(server);
      await client.write('GET /repeat/1000000000000/abc HTTP/1.1\r\nHost: localhost\r\n\r\n');
      assert.match(await client.waitForText('abcabc'), /Content-Length: 3000000000000\r\n/i);
      client.socket.destroy();
      assert.equal((await server.nextExchange('/repeat/1000000000000/abc')).outcome, 'aborted');
    });

    test('/delay waits, and then returns the arrival time of the request', async () => {
      for (const delay of ['0.05', '50ms']) {
        const [body, elapsedMs] = await measureDuration(() => fetchText(`/delay/${delay}`));
        const { receivedAt } = await server.nextRequest();
        assert.ok(elapsedMs >= 50);
        assert.match(body, /^issued \w{3} \w{3} [ \d]\d \d\d:\d\d:\d\d \d{4}\n$/);
        assert.equal(Date.parse(`${body.slice(7).trim()} UTC`), Math.floor(receivedAt / 1000) * 1000);
      }
    });

    test('every delay is aborted when the client disconnects', async () => {
      for (const path of ['/delay/600', '/chunks?every=600', '/sse?every=600', '/error/timeout/600']) {
        const client = await connectRawClient(server);
        await client.write(`GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
        await server.nextRequest();
        client.socket.destroy();
        assert.equal((await server.nextExchange()).outcome, 'aborted', path);
      }
    });

    test('/chunks sends separate chunks, with a delay between them', async () => {
      assert.equal(
        (await sendRawRequest(server, '/chunks?every=0')).body,
        `${SPACES_CHUNK.repeat(5)}0\r\n\r\n`,
      );
      const [{ body }, elapsedMs] = await measureDuration(() =>
        sendRawRequest(server, '/chunks?count=3&size=2&every=0.03'),
      );
      assert.equal(body, `${'2\r\n  \r\n'.repeat(3)}0\r\n\r\n`);
      assert.ok(elapsedMs >= 60);
    });

    test('/sse numbers its events, resumes from Last-Event-ID, and responds with 204 after the last event', async () => {
      const resumeAfterId = (id) =>
        fetchResponse('/sse?count=3&every=1ms', { headers: { 'Last-Event-ID': id } });
      assert.equal(await fetchText('/sse?count=2&every=0'), 'id: 1\ndata: 1\n\nid: 2\ndata: 2\n\n');
      const resumed = await resumeAfterId('2');
      assert.equal(resumed.headers.get('content-type'), 'text/event-stream');
      assert.equal(await resumed.text(), 'id: 3\ndata: 3\n\n');
      assert.equal((await resumeAfterId('3')).status, 204);
      assert.match(await (await resumeAfterId('x')).text(), /^Last-Event-ID must be/);
    });

    test('/status and /error/notfound respond with their status code', async () => {
      for (const [path, status, body] of [
        ['/status/503', 503, '503 Service Unavailable\n'],
        ['/status/299', 299, '299\n'],
        ['/status/204', 204, ''],
        ['/status/205', 205, ''],
        ['/error/notfound/a/b', 404, '404 Not Found\n'],
      ]) {
        const response = await sendRawRequest(server, path);
        assert.deepEqual([response.status, response.body], [status, body]);
      }
    });

    test('/redirect nests, keeps the query, and never redirects to another origin', async () => {
      assert.equal(await fetchText('/redirect/redirect/repeat/2/x', { redirect: 'follow' }), 'xx');
      for (const [rest, location] of [
        ['', '/'],
        ['/a%2Fb?c=d', '/a%2Fb?c=d'],
        ['//other.test/a', '/other.test/a'],
        ['/\\/other.test', '/other.test'],
        ['/http://other.test', '/http://other.test'],
        ['/%0D%0AX:1', '/%0D%0AX:1'],
      ]) {
        const { status, head } = await sendRawRequest(server, `/redirect${rest}`);
        assert.deepEqual([status, /^Location: (.*)\r$/m.exec(head)[1]], [302, location]);
      }
    });

    test('/basic_auth challenges unless the request has the expected user and password', async () => {
      const path = '/basic_auth/zo%C3%AB/a:b/c';
      for (const headers of [
        {},
        createBasicAuthHeaders('zoë:a:b'),
        createBasicAuthHeaders('zoe:a:b/c'),
        { Authorization: 'Bearer x' },
      ]) {
        const response = await fetchResponse(path, { headers });
        assert.equal(response.status, 401);
        assert.match(response.headers.get('www-authenticate'), /^Basic realm=/);
      }
      for (const charset of ['utf8', 'latin1']) {
        assert.equal(
          await fetchText(path, { headers: createBasicAuthHeaders('zoë:a:b/c', charset) }),
          'authenticated as zoë\n',
        );
      }
    });

    test('/cookie fills in its template', async () => {
      const fetchSetCookies = async (path) => (await fetchResponse(path)).headers.getSetCookie();
      const defaultCookies = await fetchSetCookies('/cookie');
      const expiry = new Date((await server.nextRequest()).receivedAt + 600_000).toUTCString();
      assert.deepEqual(defaultCookies, [`test_cookie1=true; expires=${expiry}; path=/`]);
      const template = 'c%n=%n; expires=%date(86400); path=/a';
      const expected = [1, 2].map((n) => `c${n}=${n}; expires=Fri, 02 Jan 1970 00:00:00 GMT; path=/a`);
      assert.deepEqual(await fetchSetCookies(`/cookie/2/${template}`), expected);
      assert.deepEqual(await fetchSetCookies(`/cookie/2/${encodeURIComponent(template)}`), expected);
      assert.ok(Date.parse((await fetchSetCookies('/cookie/1/a=%date(-60)'))[0].slice(2)) < Date.now());
      assert.deepEqual(await fetchSetCookies('/cookie/0'), []);
    });

    test('/page displays the request HTML-escaped, and sets two cookies', async () => {
      const body = new FormData();
      body.append('<field>', '<value>');
      body.append('file', new File(['abc'], '<é>.txt', { type: 'text/plain' }));
      const headers = { 'X-Note': '<header>', Cookie: 'c=<cookie>' };
      const response = await fetchResponse('/page?q=<query>', { method: 'POST', body, headers });
      const html = await response.text();
      for (const word of ['field', 'value', 'é', 'header', 'cookie', 'query']) {
        assert.ok(html.includes(`&#60;${word}&#62;`) && !html.includes(`<${word}>`), word);
      }
      assert.match(html, /\.txt \(text\/plain, 3 bytes\)/);
      assert.match(html, /<form method="post" action="\/page" enctype="multipart\/form-data">/);
      assert.equal(response.headers.get('content-type'), 'text/html; charset=utf-8');
      assert.deepEqual(
        response.headers.getSetCookie().map((line) => line.includes('HttpOnly')),
        [false, true],
      );
      assert.doesNotMatch((await sendRawRequest(server, '/page?<script>')).body, /<script>/);
    });

    test('/page rejects a malformed form with the cause, and ignores a body that is not a form', async () => {
      const postWithType = (type) =>
        fetchResponse('/page', { method: 'POST', body: 'x', headers: { 'Content-Type': type } });
      const malformedFormResponse = await postWithType('multipart/form-data');
      assert.equal(malformedFormResponse.status, 400);
      assert.match(await malformedFormResponse.text(), /has no boundary parameter/);
      assert.equal((await postWithType('application/json')).status, 200);
    });

    test('/download sets Content-Disposition and Content-Type from the file name', async () => {
      for (const [name, type, parameters] of [
        ['a%20b.pdf', 'application/pdf', 'filename="a b.pdf"'],
        ['html', 'application/octet-stream', 'filename="html"'],
        ['%2541', 'application/octet-stream', `filename="%41"; filename*=UTF-8''%2541`],
        ['%22.PNG', 'image/png', 'filename="\\".PNG"'],
        ['%C3%BC.zip', 'application/zip', `filename="_.zip"; filename*=UTF-8''%C3%BC.zip`],
        ['a%0D%0AX:1', 'application/octet-stream', `filename="a__X:1"; filename*=UTF-8''a%0D%0AX%3A1`],
      ]) {
        const { headers } = await fetchResponse(`/download/${name}`);
        assert.equal(headers.get('content-type'), type);
        assert.equal(headers.get('content-disposition'), `attachment; ${parameters}`);
      }
    });

    test('/large/gzip/16M is small, and decompresses to 16 MiB', async () => {
      const response = await fetchResponse('/large/gzip/16M');
      assert.ok(Number(response.headers.get('content-length')) < 20_000);
      assert.ok((await response.text()) === 'x'.repeat(16 * 1024 * 1024));
    });

    test('/error/timeout, /error/close and /error/after_headers fail as documented', async () => {
      const [timeoutResponse, timeoutElapsedMs] = await measureDuration(() =>
        sendRawRequest(server, '/error/timeout/0.05'),
      );
      assert.equal(timeoutResponse.status, 599);
      const [closeResponse, closeElapsedMs] = await measureDuration(() =>
        sendRawRequest(server, '/error/close/0.05'),
      );
      assert.deepEqual([closeResponse.text, closeResponse.ending], ['', 'FIN']);
      assert.ok(timeoutElapsedMs >= 50 && closeElapsedMs >= 50);
      const truncatedResponse = await sendRawRequest(server, '/error/after_headers');
      assert.deepEqual(
        [truncatedResponse.status, truncatedResponse.body, truncatedResponse.ending],
        [200, SPACES_CHUNK + SPACES_CHUNK, 'FIN'],
      );
    });

    test('/fault injects the requested fault into a 1 KiB reply', async () => {
      const requestFault = (path) =>
        sendRawBytes(server, `GET /fault/${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
      assert.equal((await requestFault('head/reset')).ending, 'ECONNRESET');
      assert.equal((await requestFault('head/close?bytes=6')).text, 'HTTP/1');
      assert.equal((await requestFault('body/close')).body.length, 512);
      assert.equal((await requestFault('body/close?bytes=3&delay=1ms')).body, '===');
      assert.match((await requestFault('body/cut?bytes=Infinity')).body, /^400\r\n={1024}\r\n$/);
      assert.equal((await requestFault('upload/close')).text, '');
      assert.equal((await requestFault('end/close')).body.length, 1024);
    });

    test('/fault/upload injects its fault before the request body is complete', async () => {
      const partialRequest =
        'POST /fault/upload/close?bytes=3 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000\r\n\r\nabc';
      const { text, ending } = await sendRawBytes(server, partialRequest);
      assert.deepEqual([text, ending], ['', 'FIN']);
    });

    test('/fault sends RST_STREAM with the requested HTTP/2 error code', async (t) => {
      const session = http2.connect(server.uri);
      t.after(() => session.destroy());
      const stream = session.request({ ':path': '/fault/head/reset-stream?code=11' });
      await once(stream, 'error');
      assert.equal(stream.rstCode, 11);
    });

    test('an invalid parameter gets a 400 that names it', async () => {
      for (const [path, message] of [
        ['/repeat/-1/x', /^N must be a whole number of 0 or more, but was '-1'\.\n$/],
        ['/repeat/1e3', /^N must be/],
        ['/repeat/9007199254740992', /^N must be .* to 9007199254740991/],
        ['/delay/-1', /^N must be seconds/],
        ['/delay/1e999', /^N must be seconds/],
        ['/delay', /^N must be .* but is missing/],
        ['/error/close/soon', /^N must be seconds/],
        ['/status/199', /^CODE must be a whole number from 200 to 599/],
        ['/status/600', /^CODE must be/],
        ['/chunks?size=0', /^size must be/],
        ['/chunks?count=x', /^count must be/],
        ['/sse?every=1d', /^every must be/],
        ['/cookie/10001', /^N must be .* to 10000/],
        ['/cookie/1/a=1%0D%0AX:1', /^TEMPLATE must be one line.*\n$/],
        ['/cookie/1/a=%date(soon)', /%date\(\) must be/],
        ['/basic_auth', /^USER must be/],
        ['/download', /^NAME must be/],
        ['/download/..%2Fa', /^NAME must be/],
        ['/download/%FF', /^NAME must be/],
        ['/fault/accept/close', /^AT must be one of/],
        ['/fault/body/explode', /^EFFECT must be one of/],
        ['/fault/upload/explode', /^EFFECT must be one of/],
        ['/fault/body/close?bytes=-1', /^bytes must be/],
        ['/fault/end/close?bytes=1', /bytes has no meaning at 'end'/],
        ['/fault/body/goaway', /HTTP\/2 frame, but this is HTTP\/1\.1/],
      ]) {
        const { status, body } = await sendRawRequest(server, path);
        assert.equal(status, 400, path);
        assert.match(body, message);
      }
    });
  });
}
