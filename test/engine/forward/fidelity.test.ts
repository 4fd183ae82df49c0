// Checks that a forward preserves requests and responses. The backend is an Express app.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { after, before } from 'node:test';
import { gzipSync } from 'node:zlib';
import express from 'express';
import { withServer } from 'http-sparring';
import WebSocket, { WebSocketServer } from 'ws';
import { testEachMode, testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';
import { assertForwardMatchesDirect, formatHeaderLines } from './compare.ts';

const LARGE_BODY = Buffer.alloc(3_000_000, 'abcdefg');
const backendRequests = [];
const app = express();
app.all('/refuse', (_, res) => res.sendStatus(401));
app.all('/duplex', (req, res) => req.pipe(res));
app.use(async (req, _, next) => {
  const body = Buffer.concat(await req.toArray()).toString('latin1');
  const { method, url, httpVersion, rawHeaders, rawTrailers: trailers } = req;
  backendRequests.push({
    method,
    url,
    httpVersion,
    headers: formatHeaderLines(rawHeaders),
    body,
    trailers,
    parsedHeaders: req.headers,
  });
  next();
});
app.get('/json', (_, res) => res.json({ left: 3 }));
app.get('/redirect', (_, res) => res.redirect(307, '/json'));
app.get('/gzip', (_, res) => res.set('Content-Encoding', 'gzip').send(gzipSync('hello')));
app.get('/large', (_, res) => res.send(LARGE_BODY));
app.get('/empty', (_, res) => res.sendStatus(204));
app.get('/odd', (_, res) => {
  res.removeHeader('X-Powered-By');
  res.sendDate = false;
  res
    .writeHead(299, 'Fine  By Me', [
      'x-A',
      '1',
      'Set-Cookie',
      'a=1',
      'X-a',
      'ü',
      'set-cookie',
      'b=2',
      'Empty',
      '',
    ])
    .end();
});
app.get('/hop', (_, res) =>
  res.set({ Connection: 'X-Hop', 'X-Hop': 1, 'Keep-Alive': 'max=7', 'Proxy-Authenticate': 'a' }).end(),
);
app.get('/hints', (_, res) => {
  res.writeProcessing();
  res.writeEarlyHints({ link: '</a.css>; rel=preload' });
  res.set('Trailer', 'X-Sum').write('one');
  res.addTrailers({ 'X-Sum': 'abc' });
  res.end('two');
});
app.get('/break', (_, res) => res.set('Content-Length', 9).write('one', () => res.socket.end()));
app.use((req, res) => res.status(201).send(req.method));

const backend = app.listen(0, '127.0.0.1');
backend.on('checkContinue', (req, res) => {
  if (req.url !== '/refuse') res.writeContinue();
  app(req, res);
});
new WebSocketServer({ server: backend }).on('connection', (socket, { url }) => {
  socket.send(url);
  socket.on('message', (data) => (String(data) === 'bye' ? socket.close(4000) : socket.send(data)));
});
before(() => backend.listening || once(backend, 'listening'));
after(() => backend.close().closeAllConnections());
const getBackendOrigin = () => `http://127.0.0.1:${backend.address().port}`;

const testWithForward = (name, body) =>
  testEachMode(name, (forked) => withServer({ forked, forward: getBackendOrigin() }, body));

testWithForward(
  'the backend and the client receive the same messages as without the forward',
  async (server) => {
    const getLastBackendRequest = () => ({ ...backendRequests.at(-1), parsedHeaders: undefined });
    const assertMatchesDirect = (request) =>
      assertForwardMatchesDirect(server, backend.address().port, request, getLastBackendRequest);
    for (const path of [
      '/json',
      '/redirect',
      '/gzip',
      '/large',
      '/empty',
      '/odd',
      '/echo',
      '//a.test/../%zz?q=%20&&?',
    ]) {
      await assertMatchesDirect({ path });
      await assertMatchesDirect({ path, method: 'HEAD' });
    }
    const hints = await assertMatchesDirect({ path: '/hints' });
    assert.deepEqual(
      [hints.informational.map(([status]) => status), hints.trailers],
      [
        [102, 103],
        ['X-Sum', 'abc'],
      ],
    );
    assert.equal((await assertMatchesDirect({ path: '/break' })).error, 'ECONNRESET');
    const etag = (await assertMatchesDirect({ path: '/json' })).headers
      .find((line) => line.startsWith('ETag'))
      .slice(6);
    assert.equal(
      (await assertMatchesDirect({ path: '/json', headers: ['If-None-Match', etag] })).status,
      304,
    );
    await assertMatchesDirect({ method: 'OPTIONS', path: '*' });
    await assertMatchesDirect({
      method: 'PURGE',
      path: '/a',
      headers: ['b', '1', 'A', 'ü', 'B', '2', 'Cookie', 'a', 'Cookie', 'b', 'E', ''],
    });
    await assertMatchesDirect({ method: 'POST', path: '/a', body: '' });
    await assertMatchesDirect({
      method: 'POST',
      path: '/a',
      headers: ['Content-Encoding', 'gzip'],
      body: gzipSync('hello'),
    });
    await assertMatchesDirect({ method: 'PUT', path: '/a', body: LARGE_BODY });
    await assertMatchesDirect({
      method: 'PUT',
      path: '/a',
      headers: ['Trailer', 'X-Sum'],
      body: ['one', LARGE_BODY],
      trailers: { 'X-Sum': 'abc' },
    });
    assert.deepEqual(backendRequests.at(-1).trailers, ['X-Sum', 'abc']);
    const continueResponse = await assertMatchesDirect({
      method: 'PUT',
      path: '/a',
      headers: ['Expect', '100-continue'],
      body: 'hello',
    });
    assert.deepEqual(continueResponse.informational, [[100, []]]);
    assert.ok(server.requests.at(-2).body.subarray(3).equals(LARGE_BODY));
  },
);

testWithForward(
  'hop-by-hop headers are dropped, except Connection: close and TE: trailers',
  async (server) => {
    const headers = {
      Connection: 'close, X-Hop, Host',
      'X-Hop': 1,
      'Keep-Alive': 1,
      TE: 'gzip, trailers',
      Upgrade: 'h2c',
      'Proxy-Authorization': 'a',
      'Proxy-Connection': 'b',
    };
    const { head } = await sendRawRequest(server, '/hop', { headers });
    assert.deepEqual(backendRequests.at(-1).parsedHeaders, {
      host: 'localhost',
      te: 'trailers',
      connection: 'TE, close',
    });
    await fetch(server.url('/a'));
    assert.deepEqual(
      [backendRequests.at(-1).parsedHeaders.te, backendRequests.at(-1).parsedHeaders.connection],
      [undefined, undefined],
    );
    assert.doesNotMatch(head, /X-Hop|max=7|Proxy-Auth|Server/i);
    assert.doesNotMatch((await sendRawRequest(server, '/odd')).head, /Date/);
  },
);

testWithForward('an absolute target, Host or CONNECT does not change the backend', async (server) => {
  await withServer({}, async (otherServer) => {
    assert.equal(
      (
        await sendRawRequest(server, otherServer.url('/json?a'), {
          headers: { Host: `127.0.0.1:${otherServer.port}` },
        })
      ).body,
      '{"left":3}',
    );
    assert.equal(backendRequests.at(-1).url, '/json?a');
    const tunnelRequests = `CONNECT 127.0.0.1:${otherServer.port} HTTP/1.1\r\nHost: localhost\r\n\r\nGET /json HTTP/1.0\r\n\r\n`;
    assert.match((await sendRawBytes(server, tunnelRequests)).body, /\{"left":3\}$/);
    assert.deepEqual([backendRequests.at(-1).httpVersion, otherServer.stats.connections], ['1.1', 0]);
  });
});

testWithForward(
  '100 Continue is sent only if the backend sends it or a route reads the body',
  async (server) => {
    const createRequestHead = (path) =>
      `PUT ${path} HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n`;
    assert.match((await sendRawBytes(server, createRequestHead('/refuse'))).text, /^HTTP\/1.1 401/);
    // A route with a body pattern makes the server send 100 Continue itself. The backend's 100 must not be relayed too.
    for (const hasBodyPattern of [false, true]) {
      if (hasBodyPattern) server.route({ body: 'other' }, 'unused');
      const client = await connectRawClient(server);
      await client.write(createRequestHead('/a'));
      await client.waitForText('100 Continue');
      await client.write('hi');
      assert.match(await client.waitForText('PUT'), /^HTTP\/1.1 100 Continue\r\n\r\nHTTP\/1.1 201/);
      client.socket.destroy();
    }
  },
);

testOnAllProtocols('requests of every protocol are forwarded as HTTP/1.1', async (server, client) => {
  server.route('/*', { forward: getBackendOrigin() });
  const { status, body } = await client.request('/a?b', {
    body: LARGE_BODY,
    headers: { cookie: ['a=1', 'b=2'] },
  });
  const { url, httpVersion, parsedHeaders } = backendRequests.at(-1);
  assert.deepEqual(
    [status, body, url, httpVersion, parsedHeaders.host],
    [201, 'POST', '/a?b', '1.1', `127.0.0.1:${server.port}`],
  );
  assert.deepEqual(
    backendRequests.at(-1).headers.filter((line) => /^cookie|^:/i.test(line)),
    ['cookie: a=1; b=2'],
  );
  assert.equal(backendRequests.at(-1).body, LARGE_BODY.toString());
  const hints = await client.request('/hints');
  assert.deepEqual(
    [hints.informational.map((response) => response.status), hints.body, hints.trailers],
    [[102, 103], 'onetwo', { 'x-sum': 'abc' }],
  );
  assert.ok((await client.request('/large')).bytes.equals(LARGE_BODY));
  assert.equal((await client.request('/json', { method: 'HEAD' })).headers['content-length'], '10');
  assert.equal((await client.request('/empty')).status, 204);
  const truncated = await client.request('/break');
  assert.deepEqual([truncated.body, Boolean(truncated.error)], ['one', true]);
});

testOnAllProtocols('request and response bodies stream concurrently', async (server, client) => {
  server.route('/duplex', { forward: getBackendOrigin() });
  const { upload, waitForText, result } = client.open('/duplex', { method: 'POST' });
  for (const word of ['one', 'two']) {
    upload.write(word);
    await waitForText(word);
  }
  upload.end();
  assert.equal((await result).body, 'onetwo');
});

testInBothModes('a WebSocket is forwarded over ws and wss', { https: true }, async (server) => {
  server.route('/*', { forward: `${getBackendOrigin()}/base/` });
  for (const scheme of ['ws', 'wss']) {
    const socket = new WebSocket(server.url('/chat?a', { scheme }), ['one'], { ca: server.tls.ca });
    assert.deepEqual([String((await once(socket, 'message'))[0]), socket.protocol], ['/base/chat?a', 'one']);
    socket.send(LARGE_BODY);
    assert.ok((await once(socket, 'message'))[0].equals(LARGE_BODY));
    socket.send('bye');
    assert.equal((await once(socket, 'close'))[0], 4000);
    assert.equal((await server.nextExchange()).response.status, 101);
  }
});
