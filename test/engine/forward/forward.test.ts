// Configuration and failure modes of `forward`. Most tests use a second server as the backend, because it can
// inject faults.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { firstValueFrom, NEVER, startWith } from 'rxjs';
import { waitForEvent } from '../../support/events.ts';
import { testEachMode } from '../../support/modes.ts';
import { blockedLookups } from '../../support/block-dns-lookups.js';
import { OWN_PORT } from '../../support/ports.ts';
import { createClient } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';
import { startRawBackend } from './raw-backend.ts';

/** Runs `body(server, backend, t)` in both modes, with a server that forwards every request to `backend`. */
const testWithBackend = (name, body, backendOptions = {}) =>
  testEachMode(name, (forked, t) =>
    withServer(backendOptions, (backend) =>
      withServer({ forked, http2: true, forward: backend.origin }, (server) => body(server, backend, t)),
    ),
  );

const fetchText = async (server, path, options?) => (await fetch(server.url(path), options)).text();

testWithBackend(
  'the forward option handles every request that matches no route, and persists after reset()',
  async (server, backend) => {
    server.route('/repeat/1/a', 'routed');
    assert.deepEqual(
      [await fetchText(server, '/repeat/1/a'), await fetchText(server, '/repeat/1/b')],
      ['routed', 'b'],
    );
    server.reset();
    assert.equal((await fetch(server.url('/missing'))).status, 404);
    assert.equal(backend.requests.length, 2);
    server.verify();
  },
);

testWithBackend(
  'any answer can be a forward, and the other reply fields modify the response',
  async (server, backend) => {
    const forward = backend.url('/repeat/');
    server.route(
      { path: '/2/a', json: 1 },
      { forward, status: 202, headers: { 'Cache-Control': 'mine' }, encoding: 'gzip' },
    );
    const modified = await fetch(server.url('/2/a'), { method: 'POST', body: '1' });
    assert.deepEqual(
      [modified.status, modified.headers.get('cache-control'), await modified.text()],
      [202, 'mine', 'aa'],
    );
    server.route('/2/b', ({ headers }) => ({ forward: headers['x-backend'] }));
    assert.equal(
      await fetchText(server, '/2/b', { method: 'PUT', body: '2', headers: { 'x-backend': forward } }),
      'bb',
    );
    server.intercept('/2/c').subscribe(({ reply }) => reply({ forward: new URL(forward) }));
    assert.equal(await fetchText(server, '/2/c', { method: 'PUT', body: '3' }), 'cc');
    server.route('/old', { rewrite: '/repeat/2/d' });
    assert.equal(await fetchText(server, '/old?q', { method: 'PUT', body: '4' }), 'dd');
    assert.deepEqual(
      backend.requests.map((request) => `${request.target} ${request.text()}`),
      ['/repeat/2/a 1', '/repeat/2/b 2', '/repeat/2/c 3', '/repeat/2/d?q 4'],
    );
  },
);

testWithBackend(
  "a backend's FIN or RST during a response is propagated as FIN or RST",
  async (server, backend) => {
    for (const [fault, body, ending] of [
      ['head/close', '', 'FIN'],
      ['head/close?bytes=20', '', 'FIN'],
      ['head/reset', '', 'ECONNRESET'],
      ['body/close?bytes=3', '===', 'FIN'],
      ['body/reset?bytes=3&delay=500ms', '===', 'ECONNRESET'],
    ]) {
      const received = await sendRawRequest(server, `/fault/${fault}`);
      assert.deepEqual(
        [fault, received.body, received.ending, (await server.nextExchange()).outcome],
        [fault, body, ending, 'fault'],
      );
    }
    assert.equal((await sendRawRequest(server, '/error/after_headers')).body.includes('0\r\n\r\n'), false);
    // HTTP/1.0 has no chunked framing, so only a reset distinguishes a truncated body from a complete one.
    assert.equal(
      (await sendRawBytes(server, 'GET /error/after_headers HTTP/1.0\r\n\r\n')).ending,
      'ECONNRESET',
    );
    assert.equal(backend.requests.length, 7);
  },
);

testWithBackend(
  'a backend connection is reused, and a request that fails on it is not retried',
  async (server, backend, t) => {
    const client = createClient(server, 'http');
    t.after(client.close);
    // Repeat until a connection is reused: on a busy machine, an idle connection can expire between two requests.
    while ((backend.requests.at(-1)?.sequence ?? 0) === 0) await client.request('/status/200');
    backend.disturb('*', 'lost-reply');
    assert.equal((await client.request('/status/201')).error, 'ECONNRESET');
    assert.equal((await client.request('/status/202')).status, 202);
    await backend.dropConnections();
    await server.settle();
    assert.equal((await client.request('/status/203')).status, 203);
    assert.deepEqual(backend.requests.map(({ path }) => path).slice(-3), [
      '/status/201',
      '/status/202',
      '/status/203',
    ]);
  },
);

testWithBackend('the backend connection is closed when the client disconnects', async (server, backend) => {
  backend.route('/stream', { body: NEVER.pipe(startWith('first')) });
  for (const [request, expectedText, outcome] of [
    ['GET /delay/600 HTTP/1.1\r\nHost: localhost\r\n\r\n', '', 'aborted'],
    ['GET /stream HTTP/1.1\r\nHost: localhost\r\n\r\n', 'first', 'aborted'],
    ['PUT /echo HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nhalf', '', 'aborted'],
    ['GET /repeat/1/idle HTTP/1.1\r\nHost: localhost\r\n\r\n', 'idle', 'completed'],
  ]) {
    const client = await connectRawClient(server);
    await client.write(request);
    await Promise.all([backend.nextRequest('*', { early: true }), client.waitForText(expectedText)]);
    const closed = waitForEvent(backend, 'connection-close');
    client.socket.destroy();
    assert.deepEqual([(await closed).reason, (await backend.nextExchange()).outcome], ['client', outcome]);
  }
});

testWithBackend(
  'a backend that responds early still receives the whole request body',
  async (server, backend) => {
    backend.route('/early', 'thanks', { early: true });
    const client = await connectRawClient(server);
    await client.write('PUT /early HTTP/1.1\r\nHost: localhost\r\nContent-Length: 6\r\n\r\none');
    await client.waitForText('thanks');
    await client.write('twoGET /repeat/1/next HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n');
    assert.equal((await backend.nextRequest('/early')).text(), 'onetwo');
    assert.match((await client.ended).text, /next$/);
  },
);

const LINUX_ONLY = {
  skip: process.platform !== 'linux' && 'on other platforms, a reset discards unread bytes',
};
const LARGE_UPLOAD = Buffer.alloc(20_000_000);

testEachMode(
  'an early response is delivered when the backend resets during the upload',
  LINUX_ONLY,
  async (forked, t) => {
    const rejectionResponse = 'HTTP/1.1 413 No\r\nContent-Length: 0\r\nConnection: close\r\n\r\n';
    const forward = await startRawBackend(t, (socket) =>
      socket.once('data', () => socket.write(rejectionResponse, () => socket.resetAndDestroy())),
    );
    await withServer({ forked, forward }, async (server) => {
      for (let attempt = 0; attempt < 3; attempt++) {
        const client = await connectRawClient(server);
        client.socket.write(
          `PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${LARGE_UPLOAD.length}\r\n\r\n`,
        );
        client.socket.write(LARGE_UPLOAD);
        assert.match(await client.waitForText('\r\n\r\n'), /^HTTP\/1.1 413/);
        client.socket.destroy();
      }
    });
  },
);

testEachMode(
  'a backend that reads late receives the whole upload after the client has disconnected',
  async (forked, t) => {
    for (const connection of ['keep-alive', 'close']) {
      let backendSocket;
      const forward = await startRawBackend(t, (socket) => {
        backendSocket = socket;
        socket.write(`HTTP/1.1 202 OK\r\nContent-Length: 0\r\nConnection: ${connection}\r\n\r\n`);
      });
      await withServer({ forked, forward }, async (server) => {
        const client = await connectRawClient(server);
        const closed = waitForEvent(server, 'connection-close');
        await client.write(
          `PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${LARGE_UPLOAD.length}\r\n\r\n`,
        );
        await client.waitForText('202');
        client.socket.end(LARGE_UPLOAD);
        await closed;
        const received = Buffer.concat(await backendSocket.toArray());
        assert.equal(received.length - received.indexOf('\r\n\r\n') - 4, LARGE_UPLOAD.length);
      });
    }
  },
);

testEachMode(
  'a reset that arrives with the last bytes of an unframed body is a fault',
  LINUX_ONLY,
  async (forked, t) => {
    const sendPartialResponse = (socket) =>
      socket.write('HTTP/1.1 200 OK\r\n\r\nhalf', () => socket.resetAndDestroy());
    const forward = await startRawBackend(t, (socket) =>
      socket.once('data', () => sendPartialResponse(socket)),
    );
    await withServer({ forked, forward }, async (server) => {
      assert.equal((await sendRawRequest(server, '/')).body, '4\r\nhalf\r\n');
      assert.equal((await server.nextExchange()).outcome, 'fault');
    });
  },
);

testEachMode(
  "after an upgrade, the client's FIN is forwarded and the backend can still send data",
  async (forked, t) => {
    const forward = await startRawBackend(t, (socket) => {
      socket.once('data', () =>
        socket.write('HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: count\r\n\r\n'),
      );
      socket.on('end', () => setTimeout(() => socket.end('goodbye'), 20));
    });
    await withServer({ forked, forward }, async (server) => {
      const client = await connectRawClient(server, { allowHalfOpen: true });
      await client.write(
        'GET / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: count\r\n\r\n',
      );
      await client.waitForText('\r\n\r\n');
      client.socket.end('hello');
      assert.match((await client.ended).text, /goodbye$/);
      assert.equal((await server.nextExchange()).outcome, 'completed');
    });
  },
);

testWithBackend(
  'a 1xx, a 426 and a re-encoded body are forwarded with the correct headers',
  async (server, backend) => {
    const informational = { status: 103, headers: { Connection: 'X-Hop', 'X-Hop': 1, Link: '</a>' } };
    backend.route('/hints', { informational });
    assert.equal(
      (await sendRawRequest(server, '/hints')).head,
      'HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n',
    );
    assert.match((await sendRawRequest(server, '/echo/ws')).head, /426 [^]*\r\nUpgrade: websocket\r\n/);
    backend.route('/zipped', { body: 'hello', encoding: 'gzip' });
    server.route('/zipped', { forward: backend.origin, encoding: 'br' });
    assert.equal(await fetchText(server, '/zipped'), 'hello');
  },
);

testWithBackend(
  'a client that does not read applies backpressure to the backend',
  async (server, backend) => {
    const [response] = await once(http.get(server.url(`/repeat/${2 ** 30}/a`), { agent: false }), 'response');
    for (const hop of [server, backend, server, backend]) await hop.settle({ timeout: '60s' });
    response.on('error', () => {}).destroy();
    const { outcome, response: sent } = await backend.nextExchange();
    assert.deepEqual([outcome, sent.bytes < 2 ** 27], ['aborted', true]);
  },
);

testWithBackend(
  'a backend that does not read applies backpressure to the client',
  async (server, backend, t) => {
    backend.disturb('*', { fault: { at: 'upload', effect: 'hang' } });
    const client = createClient(server, 'h2c');
    t.after(client.close);
    const { upload, abort } = client.open('/echo', { method: 'PUT' });
    for (let chunkIndex = 0; chunkIndex < 2 ** 11; chunkIndex++) upload.write(Buffer.alloc(2 ** 16));
    await backend.nextRequest();
    for (const hop of [server, backend, server]) await hop.settle({ timeout: '60s' });
    abort();
    assert.ok((await server.nextRequest()).body.length < 2 ** 26);
  },
);

testEachMode('limits.body applies to a forwarded upload', (forked) =>
  withServer({}, (backend) =>
    withServer({ forked, forward: backend.origin, limits: { body: 5 } }, async (server) => {
      const client = await connectRawClient(server);
      await client.write(
        'PUT /echo HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n',
      );
      await backend.nextRequest('*', { early: true });
      await client.write('3\r\ntwo\r\n0\r\n\r\n');
      assert.match((await client.ended).text, /^HTTP\/1.1 413/);
      assert.equal((await backend.nextExchange()).request.complete, false);
    }),
  ),
);

testWithBackend(
  'an HTTP/1.0 response is forwarded, and a malformed response causes a 502 and an error',
  async (server, backend) => {
    backend.route('/old', { raw: ['HTTP/1.0 200 OK\r\n\r\none', 'two'] });
    assert.equal(await fetchText(server, '/old'), 'onetwo');
    backend.route('/surplus', {
      raw: 'HTTP/1.1 200 OK\r\nContent-Length: 3\r\n\r\noneHTTP/1.1 500 No\r\n\r\n',
      keepAlive: true,
    });
    assert.deepEqual(
      [await fetchText(server, '/surplus'), await fetchText(server, '/repeat/1/a')],
      ['one', 'a'],
    );
    for (const [raw, cause] of [
      ['SSH-2.0\r\n', 'its status line is invalid'],
      [
        'HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nab',
        'its Content-Length is not one number',
      ],
      ['HTTP/1.1 200 OK\r\nContent-Length: a\r\n\r\n', 'its Content-Length is not one number'],
      ['HTTP/1.1 200 OK\r\nContent-Length:\r\n\r\n', 'its Content-Length is not one number'],
      ['HTTP/1.1 101 Yes\r\n\r\n', 'it switches protocols, but the request offered no upgrade'],
    ]) {
      backend.route('/bad', { raw });
      assert.equal((await sendRawRequest(server, '/bad')).status, 502);
      assert.deepEqual(
        server.takeErrors().map(({ message }) => message),
        [`Cannot forward GET /bad to ${backend.origin}: Its response is malformed: ${cause}.`],
      );
    }
    backend.route('/bad', { raw: 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\nz' });
    assert.equal((await sendRawRequest(server, '/bad')).body, '1\r\na\r\n');
    assert.match(server.takeErrors()[0].message, /a chunk's size is not a hexadecimal number/);
    assert.equal((await sendRawBytes(server, 'GET /bad HTTP/1.0\r\n\r\n')).ending, 'ECONNRESET');
    assert.equal(server.takeErrors().length, 1);
  },
);

testWithBackend(
  'an unreachable backend causes a 502 and an error with its origin and the cause',
  async (server, backend) => {
    await backend.goOffline();
    const message = `Cannot forward POST /a to ${backend.origin}: connect ECONNREFUSED 127.0.0.1:${backend.port}. Is it running?`;
    const response = await fetch(server.url('/a'), { method: 'POST', body: 'order' });
    assert.deepEqual([response.status, await response.text()], [502, `${message}\n`]);
    assert.equal((await server.nextExchange()).outcome, 'error');
    const [error] = server.takeErrors();
    assert.deepEqual([error.message, error.cause.code], [message, 'ECONNREFUSED']);
  },
  OWN_PORT,
);

testWithBackend(
  "a backend's certificate is verified",
  async (server, backend) => {
    const { origin: url, tls } = backend;
    const tryForward = async (forward) => {
      server.route('/*', { forward });
      const { status } = await sendRawRequest(server, '/status/200');
      return status === 200 ? 'ok' : server.takeErrors()[0].message;
    };
    assert.match(await tryForward(url), /unable to verify the first certificate\. Pass .* as forward\.ca\.$/);
    for (const ca of [tls.ca, Buffer.from(tls.ca), [tls.caFile]])
      assert.equal(await tryForward({ url, ca }), 'ok');
    await tls.rotate({ defect: 'wrong-host' });
    assert.match(await tryForward({ url, ca: tls.ca }), /does not match certificate's altnames/);
    await tls.rotate({ defect: 'expired' });
    assert.match(await tryForward({ url, ca: tls.ca }), /certificate has expired\.$/);
  },
  { https: true },
);

testWithBackend('a forward to the same server fails immediately with a loop error', async (server) => {
  server.route('/*', { forward: server.origin });
  assert.equal((await sendRawRequest(server, '/a')).status, 502);
  assert.match(
    server.takeErrors()[0].message,
    /^Cannot forward GET \/a to .* Forwarding loop detected: .* that server\.$/,
  );
  assert.equal(server.requests.length, 1);
});

test('a forwarding loop through another server on the same thread is an error', () =>
  withServer({}, (first) =>
    withServer({ forward: first.origin }, async (second) => {
      first.route('/*', { forward: second.origin });
      assert.equal((await sendRawRequest(first, '/a')).status, 502);
      assert.match(second.takeErrors()[0].message, /Forwarding loop detected: .* that server\.$/);
    }),
  ));

testEachMode(
  'a captured host is forwarded to a local backend, and the forward itself is not captured',
  (forked) =>
    withServer({ fallback: 'backend' }, async (backend) => {
      const capture = ['api.shop.test', `127.0.0.1:${backend.port}`];
      await withServer({ forked, capture, forward: backend.origin }, async (server) => {
        assert.equal(await (await fetch('https://api.shop.test/a')).text(), 'backend');
        assert.equal(await fetchText(backend, '/b'), 'backend');
        assert.deepEqual([server.requests.length, backend.requests.length, blockedLookups], [2, 2, []]);
      });
    }),
);

testWithBackend('close() closes the connections to the backend', async (server, backend) => {
  const intercepted = firstValueFrom(backend.intercept('/held'));
  const pendingResponse = sendRawRequest(server, '/held');
  await intercepted;
  await server.close();
  await pendingResponse;
  assert.equal((await backend.nextExchange()).outcome, 'aborted');
});

test('serve() rejects invalid forward options', async () => {
  for (const [options, message] of [
    [{ forward: 'localhost:3000' }, /^forward must be an http: or https: URL, .* but was 'localhost:3000'/],
    [{ forward: 3000 }, /but was 3000/],
    [{ forward: {} }, /^forward\.url must be/],
    [{ forward: 'http://a.test/?q' }, /no query or fragment/],
    [{ forward: 'http://a.test:0' }, /^The port of forward must be/],
    [{ forward: 'http://me:secret@a.test' }, /^forward must have no user or password\. (?!.*secret)/],
    [{ forward: { url: 'http://a.test', ca: 'a' } }, /an https: URL when forward\.ca is given/],
    [
      { forward: { url: 'https://a.test', ca: 'missing.pem' } },
      /^forward\.ca \(.*missing\.pem\) does not exist/,
    ],
    [
      { forward: { url: 'https://a.test', rejectUnauthorized: false } },
      /Unknown key 'rejectUnauthorized' in forward/,
    ],
    [
      { forward: { url: 'http://a.test', host: 'a.test' } },
      /^forward\.host must be one of 'client', 'backend', but was 'a\.test'/,
    ],
    [
      { forward: 'http://a.test', httpbin: true },
      /^forward handles every request that matches no route, so httpbin/,
    ],
    [
      { forward: 'http://a.test', listener() {} },
      /^listener handles every request that matches no route, so forward/,
    ],
    [{ fallback: { forward: 'http://a.test', body: 'a' } }, /has forward and body/],
  ]) {
    await assert.rejects(serve(options), { message });
  }
});
