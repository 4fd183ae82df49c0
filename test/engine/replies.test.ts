import assert from 'node:assert/strict';
import { Readable } from 'node:stream';
import { brotliDecompressSync, gunzipSync, inflateSync, constants } from 'node:zlib';
import { firstValueFrom, Subject } from 'rxjs';
import { testOnAllProtocols } from '../support/protocols.ts';

testOnAllProtocols(
  'each kind of content sets Content-Type and Content-Length',
  async (server, { request }) => {
    const cases = [
      ['héllo', 'text/plain; charset=utf-8', 'héllo'],
      [new TextEncoder().encode('abc'), 'application/octet-stream', 'abc'],
      [{ json: { a: [1] } }, 'application/json', '{"a":[1]}'],
      [{ json: null }, 'application/json', 'null'],
      [{ html: '<p>' }, 'text/html; charset=utf-8', '<p>'],
      [{ body: 'x', headers: { 'content-TYPE': 'a/b' } }, 'a/b', 'x'],
      [{ status: 418 }, undefined, ''],
    ];
    for (const [answer, type, text] of cases) {
      server.route('/it', answer);
      const { headers, body } = await request('/it');
      assert.deepEqual([headers['content-type'], body], [type, text]);
      assert.equal(Number(headers['content-length']), Buffer.byteLength(text));
    }
  },
);

testOnAllProtocols(
  "a reply's headers override the server's, and null removes a header",
  { headers: { 'X-All': 'server', 'X-Gone': '1', Server: null } },
  async (server, { request }) => {
    server.route('/it', {
      headers: { 'x-all': 'reply', 'X-Gone': null, Date: null, 'Set-Cookie': ['a=1', 'b=2'] },
    });
    const { headers } = await request('/it');
    assert.deepEqual([headers['x-all'], headers['set-cookie']], ['reply', ['a=1', 'b=2']]);
    assert.deepEqual([headers['x-gone'], headers.date, headers.server], [undefined, undefined, undefined]);
    assert.equal((await request('/nothing')).headers['x-all'], 'server');
  },
);

testOnAllProtocols(
  'a body can be an array, an iterator, an async iterator or a stream',
  async (server, { request }) => {
    server.route('/array', { body: ['a', Buffer.from('b'), '', 'c'] });
    server.route('/sync', () => ({ body: new Set('abc').values() }));
    server.route('/async', () => ({
      body: (async function* () {
        yield 'a';
        yield await Promise.resolve('bc');
      })(),
    }));
    server.route('/node', async () => ({
      body: (await import('node:stream')).Readable.from(['a', 'b', 'c']),
    }));
    server.route('/web', () => ({ body: new Blob(['abc']).stream() }));
    for (const path of ['/array', '/sync', '/async', '/node', '/web']) {
      const { body, error } = await request(path);
      assert.deepEqual([path, body, error], [path, 'abc', undefined]);
      assert.equal((await server.nextExchange(path)).response.bytes, 3);
    }
  },
);

testOnAllProtocols(
  'a Subject body sends each chunk, and is unsubscribed when the client disconnects',
  async (server, { open }) => {
    const intercepted = firstValueFrom(server.intercept());
    const call = open('/feed');
    call.upload.end();
    const chunks = new Subject();
    const pendingExchange = (await intercepted).reply({ body: chunks });
    chunks.next('one');
    await call.waitForText('one');
    chunks.next('two');
    await call.waitForText('onetwo');
    call.abort();
    const { outcome, response } = await pendingExchange;
    assert.deepEqual([outcome, response.bytes, chunks.observed], ['aborted', 6, false]);
  },
);

testOnAllProtocols(
  'a body stream is read no faster than the client reads',
  async (server, { open, isHttp2 }) => {
    const intercepted = firstValueFrom(server.intercept('/big'));
    const call = open('/big');
    call.upload.on('response', (response) => (isHttp2 ? call.upload : response).pause()).end();
    let chunkCount = 0;
    const source = new Readable({
      read: () => source.push(chunkCount++ < 4096 ? Buffer.alloc(65_536) : null),
    });
    const pendingExchange = (await intercepted).reply({ body: source });
    // Each round trip gives the server time to read more from `source`. Repeat until `chunkCount` stops growing.
    for (let previousCount = -1; chunkCount !== previousCount;) {
      previousCount = chunkCount;
      for (let roundTrip = 0; roundTrip < 3; roundTrip++)
        await (await fetch(server.url('/repeat/1', { scheme: 'http' }))).text();
    }
    assert.ok(chunkCount < 1024, `${chunkCount} chunks of 64 KiB were read`);
    call.abort();
    assert.equal((await pendingExchange).outcome, 'aborted');
    assert.ok(source.destroyed);
  },
);

testOnAllProtocols('server-sent events are framed', async (server, { request }) => {
  server.route('/events', { sse: [{ data: 'a\nb', event: 'two', id: 7, retry: '1s' }, { data: { n: 1 } }] });
  const { headers, body } = await request('/events');
  assert.equal(headers['content-type'], 'text/event-stream');
  assert.equal(body, 'event: two\nid: 7\nretry: 1000\ndata: a\ndata: b\n\ndata: {"n":1}\n\n');
});

testOnAllProtocols(
  'a redirect is sent with its relative Location, and a rewrite is internal',
  async (server, { request }) => {
    server.route('/old', { redirect: '../néw?a=%20', status: 308 });
    server.route('/alias', { rewrite: '/repeat/2/ab', headers: { 'X-Via': 'alias' }, encoding: 'gzip' });
    const redirected = await request('/old');
    assert.deepEqual([redirected.status, redirected.headers.location], [308, '../n%C3%A9w?a=%20']);
    const { bytes, headers } = await request('/alias');
    assert.deepEqual([gunzipSync(bytes).toString(), headers['x-via']], ['abab', 'alias']);
    assert.deepEqual(
      server.requests.map(({ path }) => path),
      ['/old', '/alias'],
    );
  },
);

testOnAllProtocols('a Fetch Response is sent unchanged', async (server, { request }) => {
  server.route('/it', () => {
    const headers = [
      ['set-cookie', 'a=1'],
      ['set-cookie', 'b=2'],
    ];
    return Response.json({ ok: true }, { status: 201, headers });
  });
  const { status, headers, body } = await request('/it');
  assert.deepEqual([status, headers['content-type'], body], [201, 'application/json', '{"ok":true}']);
  assert.deepEqual(headers['set-cookie'], ['a=1', 'b=2']);
});

testOnAllProtocols(
  'encodings apply in order, to whole bodies and to streams',
  async (server, { request }) => {
    for (const body of ['squeeze me', ['squeeze', ' me']]) {
      server.route('/it', { body, encoding: ['deflate', 'gzip', 'br'] });
      const { headers, bytes } = await request('/it');
      assert.equal(headers['content-encoding'], 'deflate, gzip, br');
      assert.equal(inflateSync(gunzipSync(brotliDecompressSync(bytes))).toString(), 'squeeze me');
    }
  },
);

testOnAllProtocols('each chunk of an encoded stream can be decoded on arrival', async (server, { open }) => {
  const intercepted = firstValueFrom(server.intercept());
  const call = open('/it');
  call.upload.end();
  const chunks = new Subject();
  void (await intercepted).reply({ body: chunks, encoding: 'gzip' });
  chunks.next('first');
  await call.waitForText(Buffer.from([0, 0, 255, 255]));
  call.abort();
  const { bytes } = await call.result;
  assert.equal(gunzipSync(bytes, { finishFlush: constants.Z_SYNC_FLUSH }).toString(), 'first');
});

testOnAllProtocols(
  '1xx responses precede the final response, and trailers follow the body',
  async (server, { request }) => {
    const hint = { status: 103, headers: { Link: '</a.css>; rel=preload' } };
    server.route('/it', { informational: [102, hint], body: 'x', trailers: { 'X-Sum': 'abc' } });
    const { informational, body, trailers } = await request('/it');
    assert.deepEqual(
      informational.map(({ status }) => status),
      [102, 103],
    );
    assert.equal(informational[1].headers.link, '</a.css>; rel=preload');
    assert.deepEqual([body, trailers], ['x', { 'x-sum': 'abc' }]);
  },
);

testOnAllProtocols('latency, delay and throttle add up', { latency: '20ms' }, async (server, { request }) => {
  server.route('/it', { body: 'abcdefg', delay: '20ms', throttle: { bytes: 2, every: '10ms' } });
  assert.equal((await request('/it')).body, 'abcdefg');
  assert.ok((await server.nextExchange()).duration >= 70);
});

testOnAllProtocols('HEAD, 204 and 304 have no body', async (server, { request }) => {
  server.route('/:status', ({ params }) => ({ status: Number(params.status), body: 'unseen' }));
  const head = await request('/200', { method: 'HEAD' });
  assert.deepEqual([head.body, Number(head.headers['content-length'])], ['', 6]);
  for (const path of ['/204', '/304']) assert.equal((await request(path)).body, '');
  assert.equal((await request('/200')).body, 'unseen');
  assert.equal(server.stats.connections, 1);
  assert.deepEqual(
    server.exchanges.map(({ response }) => response.bytes),
    [0, 0, 0, 6],
  );
});

testOnAllProtocols(
  '204 and 304 omit Content-Encoding and Content-Type, unless headers sets them',
  async (server, { request }) => {
    const explicitHeaders = { 'content-encoding': 'br', 'content-type': 'text/csv' };
    for (const status of [204, 304]) {
      for (const headers of [{}, explicitHeaders]) {
        server.route('/', { status, headers, body: 'unseen', encoding: 'gzip' });
        const receivedHeaders = (await request('/')).headers;
        for (const name of Object.keys(explicitHeaders)) assert.equal(receivedHeaders[name], headers[name]);
      }
    }
  },
);

testOnAllProtocols('a large body is intact in both directions', async (server, { request }) => {
  const body = Buffer.alloc(5_000_000, 'abcdefg');
  assert.ok((await request('/echo/body', { body })).bytes.equals(body));
  const exchange = await server.nextExchange();
  assert.ok(exchange.request.body.equals(body));
  assert.deepEqual([exchange.outcome, exchange.response.bytes], ['completed', body.length]);
});
