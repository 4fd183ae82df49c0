import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const EVERY_BYTE = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
const UNUSUAL_HEAD =
  'GET /echo/head?a=%2F HTTP/1.1\r\nTestHeader:none\r\nx-a:   1  \r\nX-A:\t2\r\nEmpty:\r\nLatin: \xe9\r\n' +
  'User-Agent: one\r\nuser-agent: two\r\nCookie: a=1\r\nCookie: b="x%20y"\r\n__proto__: p\r\nHost: localhost\r\nConnection: close\r\n\r\n';

for (const secure of [false, true]) {
  testInBothModes(
    `a head that is sent one byte at a time is recorded exactly (secure: ${secure})`,
    { https: true },
    async (server) => {
      const client = await connectRawClient(server, { secure });
      for (const byte of `\r\n${UNUSUAL_HEAD}`) {
        await client.write(byte);
        await new Promise(setImmediate);
      }
      assert.ok((await client.ended).text.endsWith(`\r\n\r\n${UNUSUAL_HEAD}`));
      const [request] = server.requests;
      assert.equal(request.head, UNUSUAL_HEAD);
      assert.deepEqual(request.rawHeaders.slice(0, 4), [
        ['TestHeader', 'none'],
        ['x-a', '1'],
        ['X-A', '2'],
        ['Empty', ''],
      ]);
      const { headers, cookies } = request;
      assert.deepEqual([headers['x-a'], headers['user-agent'], headers.latin], ['1, 2', 'one, two', 'é']);
      assert.equal(Object.getOwnPropertyDescriptor(headers, '__proto__').value, 'p');
      assert.deepEqual(cookies, { a: '1', b: 'x y' });
      assert.equal(request.url.href, `${secure ? 'https' : 'http'}://localhost/echo/head?a=%2F`);
    },
  );
}

testInBothModes('targets are recorded as sent', async (server) => {
  const targets = ['/a%2Fb', '/a/../b', '//double', '/bad%zz?x=%', '*', 'http://shop.test/a?b'];
  for (const target of targets) await sendRawRequest(server, target, { method: 'OPTIONS' });
  assert.deepEqual(
    server.requests.map(({ target }) => target),
    targets,
  );
  assert.deepEqual(
    server.requests.slice(0, 4).map(({ path }) => path),
    ['/a%2Fb', '/a/../b', '//double', '/bad%zz'],
  );
  assert.deepEqual(
    server.requests.map(({ url }) => url.hostname),
    [...Array(5).fill('localhost'), 'shop.test'],
  );
});

testInBothModes('a chunked body is recorded byte for byte, with its trailers', async (server) => {
  const head =
    'POST /echo/body HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n';
  const data = EVERY_BYTE.toString('latin1');
  const { body } = await sendRawBytes(
    server,
    `${head}100;a=b\r\n${data}\r\n5\r\n0\r\n\r\n\r\n0\r\nX-Sum: 1\r\n\r\n`,
  );
  assert.equal(body, `${data}0\r\n\r\n`);
  assert.deepEqual([server.requests[0].trailers, server.requests[0].head], [{ 'x-sum': '1' }, head]);
});

testOnAllProtocols(
  'a compressed body is recorded as sent, and json() decodes it',
  async (server, { request }) => {
    const body = gzipSync('{"a":1}');
    assert.deepEqual(
      (await request('/echo/body', { body, headers: { 'content-encoding': 'gzip' } })).bytes,
      body,
    );
    const [recordedRequest] = server.requests;
    assert.deepEqual([recordedRequest.body, recordedRequest.json()], [body, { a: 1 }]);
    assert.throws(() => (recordedRequest.path = '/other'), TypeError);
  },
);

testOnAllProtocols(
  'a large header and 2,500 other headers are recorded',
  async (server, { request, isHttp2 }) => {
    const manyHeaders = Object.fromEntries(
      Array.from({ length: 2500 }, (_, index) => [`x-${index}`, `${index}`]),
    );
    const big = 'x'.repeat(isHttp2 ? 60_000 : 65_536);
    const { body } = await request('/echo/head', { headers: { big, ...manyHeaders } });
    assert.ok(body.includes(`big: ${big}\r\n`));
    assert.equal(server.requests[0].headers['x-2499'], '2499');
  },
);

testOnAllProtocols(
  'a request records its connection and its sequence number on that connection',
  async (server, { request, isHttp2 }) => {
    const startTime = performance.timeOrigin + performance.now();
    await request('/a');
    await request('/b');
    const [first, second] = server.requests;
    assert.deepEqual(
      [first.id, second.id, first.sequence, second.sequence, second.connection.id],
      [1, 2, 0, 1, first.connection.id],
    );
    assert.deepEqual(
      [first.connection.remoteAddress, first.httpVersion],
      ['127.0.0.1', isHttp2 ? '2.0' : '1.1'],
    );
    // Two threads' clocks may differ by a fraction of a millisecond.
    assert.ok(first.receivedAt > startTime - 5 && second.receivedAt >= first.receivedAt);
  },
);

testInBothModes('pipelined requests are all recorded immediately, and answered in order', async (server) => {
  server.route('/slow', { body: 'slow', delay: '30ms' });
  const postRequest =
    'POST /echo/body HTTP/1.1\r\nHost: localhost\r\nContent-Length: 18\r\n\r\nGET / HTTP/1.1\r\n\r\n';
  const { text } = await sendRawBytes(
    server,
    `GET /slow HTTP/1.1\r\nHost: localhost\r\n\r\n${postRequest}${UNUSUAL_HEAD}GET /ignored HTTP/1.1\r\nHost: localhost\r\n\r\n`,
  );
  assert.match(text, /\r\n\r\nslowHTTP.*\r\n\r\nGET \/ HTTP\/1.1\r\n\r\nHTTP.*TestHeader/s);
  assert.deepEqual(
    server.exchanges.map(({ request }) => request.path),
    ['/slow', '/echo/body', '/echo/head'],
  );
});

testInBothModes('a pipeline longer than the queue is answered in full', async (server) => {
  const requests = 'GET /repeat/100/x HTTP/1.1\r\nHost: localhost\r\n\r\n'.repeat(5000);
  const client = await connectRawClient(server);
  client.socket.end(requests);
  assert.equal((await client.ended).text.split('HTTP/1.1 200').length, 5001);
});

testInBothModes(
  'a reply is sent exactly as specified',
  { headers: { Server: null, Date: null } },
  async (server) => {
    const fetchRawReply = async (reply, version = '1.1') => {
      server.route('/it', reply);
      const { text, ending } = await sendRawBytes(
        server,
        `GET /it HTTP/${version}\r\nHost: localhost\r\nConnection: close\r\n\r\n`,
      );
      assert.equal(ending, 'FIN');
      return text
        .replace('Content-Type: text/plain; charset=utf-8\r\n', '')
        .replace('Connection: close\r\n', '');
    };
    assert.equal(
      await fetchRawReply({ status: 299, statusText: 'Fine \xe9', headers: { 'x-A': ['1', 2] } }),
      'HTTP/1.1 299 Fine \xe9\r\nx-A: 1\r\nx-A: 2\r\nContent-Length: 0\r\n\r\n',
    );
    const chunkedHead = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n';
    assert.equal(await fetchRawReply({ body: ['a', 'bc'] }), `${chunkedHead}1\r\na\r\n2\r\nbc\r\n0\r\n\r\n`);
    assert.equal(
      await fetchRawReply({ body: 'a', headers: { 'Content-Length': null } }),
      `${chunkedHead}1\r\na\r\n0\r\n\r\n`,
    );
    assert.equal(
      await fetchRawReply({ body: ['a'], headers: { 'Transfer-Encoding': null } }),
      'HTTP/1.1 200 OK\r\n\r\na',
    );
    assert.equal(await fetchRawReply({ body: ['a'], informational: 103 }, '1.0'), 'HTTP/1.1 200 OK\r\n\r\na');
    assert.equal(await fetchRawReply({ status: 204, body: 'a' }), 'HTTP/1.1 204 No Content\r\n\r\n');
    assert.equal(await fetchRawReply({ raw: ['not ', Buffer.from([255]), ' http'] }), 'not \xff http');
  },
);

testInBothModes(
  'an incorrect Content-Length is sent as specified, and then the connection closes',
  async (server) => {
    for (const length of [2, 9]) {
      server.route('/it', { body: 'abcde', headers: { 'Content-Length': length } });
      const { head, body, ending } = await sendRawBytes(
        server,
        'GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n',
      );
      assert.deepEqual(
        [head.includes(`Content-Length: ${length}\r\n`), body, ending],
        [true, 'abcde', 'FIN'],
      );
    }
  },
);

testInBothModes('a client that half-closes still receives a reply that has no delay', async (server) => {
  server.route('/async', async () => 'from a promise');
  const fetchWithHalfClose = async (path) => {
    const client = await connectRawClient(server);
    client.socket.end(`GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
    return (await client.ended).text.replace(/^.*?\r\n\r\n/s, '');
  };
  assert.equal(await fetchWithHalfClose('/async'), 'from a promise');
  assert.equal((await fetchWithHalfClose('/repeat/10000000/x')).length, 10_000_000);
  assert.equal(await fetchWithHalfClose('/delay/60'), '');
  assert.deepEqual(
    server.exchanges.map(({ outcome }) => outcome),
    ['completed', 'completed', 'aborted'],
  );
});

testInBothModes(
  'an upload that the reply does not read causes no write error in the client',
  { keepAlive: false },
  async (server) => {
    server.route('/early', 'early', { early: true });
    for (const path of ['/early', '/status/200']) {
      const client = await connectRawClient(server, { allowHalfOpen: true });
      assert.ifError(
        await client.write(
          `POST ${path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 8000000\r\n\r\n${'x'.repeat(8e6)}`,
        ),
      );
      assert.match((await client.ended).text, /^HTTP\/1.1 200/);
      assert.equal((await server.nextRequest(path, { timeout: '60s' })).body.length, 8e6);
      client.socket.destroy();
    }
  },
);

testInBothModes(
  'a request line with no space after its method is rejected with the specific cause',
  async (server) => {
    assert.match(
      (await sendRawBytes(server, 'GET\r\n\r\n')).body,
      /its request line has no target after the method/,
    );
    assert.match(
      (await sendRawBytes(server, 'GET\t/ HTTP/1.1\r\nHost: localhost\r\n\r\n')).body,
      /its method has a tab after it/,
    );
  },
);
