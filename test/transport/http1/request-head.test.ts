import assert from 'node:assert/strict';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawBytes } from '../../support/raw-client.ts';

const sendHead = (server, lines) =>
  sendRawBytes(server, [...lines, 'Connection: close', '', ''].join('\r\n'));

testInBothModes('a head that RFC 9112 forbids gets 400, and fails verify()', async (server) => {
  for (const [lines, expectedCause] of [
    [['GET /it HTTP/1.1'], /no Host header/],
    [['GET /it HTTP/1.1', 'Host: a.test', 'host: a.test'], /2 Host headers/],
    [['GET /it HTTP/1.0', 'Host: a.test/path'], /Host header is not a host/],
    [['GET /it HTTP/1.1', 'Host: user@a.test'], /Host header is not a host/],
    [['GET /it HTTP/1.1', 'Host: a.test:undefined'], /Host header is not a host/],
    [['GET /it#top HTTP/1.1', 'Host: a.test'], /has a fragment/],
    [['GET /it', 'Host: a.test'], /version is not/],
    [['GET /it RTSP/1.0', 'Host: a.test'], /version is not/],
    [['GET /it HTTP/2.0', 'Host: a.test'], /version is not/],
  ]) {
    const route = server.route('/it', 'ok', { optional: true });
    const { status, body } = await sendHead(server, lines);
    assert.deepEqual([lines, status, route.requests.length], [lines, 400, 0]);
    assert.match(body, expectedCause);
    assert.ok(server.requests[0].head.startsWith(lines.join('\r\n')));
    assert.throws(server.verify, expectedCause);
    server.reset();
  }
});

testInBothModes('every valid form of Host is served', async (server) => {
  server.route('/it', 'ok');
  for (const host of ['', 'a_b.test', 'A.test.:80', '[::1]:8080', '127.0.0.1:', '%2Ftmp%2Fa.sock'])
    assert.equal((await sendHead(server, ['GET /it HTTP/1.1', `Host: ${host} `])).body, 'ok', host);
  assert.equal((await sendHead(server, ['GET /it HTTP/1.0'])).body, 'ok');
});
