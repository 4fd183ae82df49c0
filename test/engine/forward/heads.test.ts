// The requirements of RFC 9110 and RFC 9112 for an intermediary.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import { withServer } from 'http-sparring';
import { testEachMode } from '../../support/modes.ts';
import { sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

function testWithBackend(name, body) {
  testEachMode(name, (forked, t) =>
    withServer({ fallback: 'ok' }, (backend) =>
      withServer({ forked, http2: true, forward: backend.origin }, (server) => body(server, backend, t)),
    ),
  );
}

testWithBackend('request targets and connection options are translated', async (server, backend) => {
  for (const [request, expectedHead] of [
    ['OPTIONS http://a.test HTTP/1.0', 'OPTIONS * HTTP/1.1\r\nHost: a.test\r\nConnection: close'],
    ['OPTIONS http://a.test/ HTTP/1.0', 'OPTIONS / HTTP/1.1\r\nHost: a.test\r\nConnection: close'],
    ['OPTIONS http://a.test?b HTTP/1.0', 'OPTIONS /?b HTTP/1.1\r\nHost: a.test\r\nConnection: close'],
    // An HTTP/1.0 client cannot receive trailers.
    ['GET http://a.test HTTP/1.0\r\nTE: trailers', 'GET / HTTP/1.1\r\nHost: a.test\r\nConnection: close'],
  ]) {
    await sendRawBytes(server, `${request}\r\n\r\n`);
    assert.equal(backend.requests.at(-1).head, `${expectedHead}\r\n\r\n`);
  }
});

testWithBackend(
  'Max-Forwards is decremented on OPTIONS and TRACE, and 0 is not forwarded',
  async (server, backend) => {
    const sendRequest = (method, maxForwards) =>
      sendRawRequest(server, '/', { method, headers: { 'Max-Forwards': maxForwards } });
    for (const [method, maxForwards, expected] of [
      ['OPTIONS', '2', '1'],
      ['TRACE', '1', '0'],
      ['TRACE', 'x', 'x'],
      ['GET', '0', '0'],
    ]) {
      await sendRequest(method, maxForwards);
      assert.equal(backend.requests.at(-1).headers['max-forwards'], expected);
    }
    assert.equal((await sendRequest('OPTIONS', '0')).status, 200);
    assert.equal((await sendRequest('TRACE', '0')).body, server.requests.at(-1).head);
    assert.equal(backend.requests.length, 4);
  },
);

testWithBackend(
  'trailers that are listed in Connection are removed in both directions',
  async (server, backend) => {
    backend.route('/', { body: 'a', headers: { Connection: 'X-Hop' }, trailers: { 'X-Hop': 1, 'X-End': 2 } });
    const head =
      'POST / HTTP/1.1\r\nHost: localhost\r\nConnection: close, X-Hop\r\nTransfer-Encoding: chunked\r\n\r\n';
    const chunks = '1\r\na\r\n0\r\nX-Hop: 1\r\nX-End: 2\r\n\r\n';
    assert.equal((await sendRawBytes(server, head + chunks)).body, '1\r\na\r\n0\r\nX-End: 2\r\n\r\n');
    assert.deepEqual((await backend.nextRequest()).trailers, { 'x-end': '2' });
  },
);

testWithBackend('Content-Length is removed from a 1xx and a 204', async (server, backend) => {
  const headers = { 'Content-Length': 5 };
  backend.route('/', { status: 204, headers, informational: { status: 103, headers } });
  const { text } = await sendRawRequest(server, '/');
  assert.match(text, /^HTTP\/1.1 103 [^]*HTTP\/1.1 204 /);
  assert.doesNotMatch(text, /Content-Length/i);
});

testWithBackend(
  'HTTP/2 trailers are forwarded if Trailer declares them, and otherwise reported as an error',
  async (server, backend, t) => {
    const session = http2.connect(server.origin).on('error', () => {});
    t.after(() => session.destroy());
    const sendWithTrailers = async (headers) => {
      const stream = session.request(
        { ':method': 'PUT', 'content-length': 1, te: 'trailers', ...headers },
        { waitForTrailers: true },
      );
      stream.on('wantTrailers', () => stream.sendTrailers({ 'x-sum': '1' }));
      // The head must reach the backend before the trailers reach the server.
      await backend.nextRequest('*', { early: true });
      await once(stream.end('a').resume(), 'close');
    };
    await sendWithTrailers({ trailer: 'x-sum' });
    const { headers, trailers } = backend.requests[0];
    assert.deepEqual([headers.te, headers.connection, trailers], ['trailers', 'TE', { 'x-sum': '1' }]);
    assert.deepEqual(server.takeErrors(), []);
    await sendWithTrailers({});
    assert.match(server.takeErrors()[0].message, /^Cannot forward PUT \/ .* Its trailers were dropped/);
  },
);
