import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import WebSocket from 'ws';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const getTimelineLines = (server) => server.timeline().split('\n');
const getLinesWithoutTimes = (server) =>
  getTimelineLines(server).map((line) => line.replace(/^ *\d+\.\d ms {2}/, ''));

async function sendAndWaitForClose(server, sendRequest) {
  await Promise.all([waitForEvent(server, 'connection-close'), sendRequest()]);
}

testInBothModes('the timeline has a line for each event, and reset() clears it', async (server) => {
  server.route('/it', () => {
    throw new Error('a\x1b[2J\nb');
  });
  await sendAndWaitForClose(server, () =>
    sendRawBytes(server, 'PUT /it HTTP/1.0\r\nContent-Length: 2\r\n\r\nhi'),
  );
  await sendAndWaitForClose(server, () => sendRawBytes(server, 'nonsense\r\n\r\n'));
  server.takeErrors();
  assert.deepEqual(
    getLinesWithoutTimes(server).map((line) => line.replace(/(close|bad-request): .+/, '$1')),
    [
      '#1  connection-open',
      '#1  request: PUT /it, 2 bytes',
      String.raw`#1  handler-error: PUT /it, a\x1b[2J`,
      '#1  exchange: PUT /it, 500, error',
      '#1  connection-close',
      '#2  connection-open',
      '#2  bad-request',
      '#2  connection-close',
    ],
  );
  server.reset();
  assert.equal(server.timeline(), '');
});

testInBothModes("the timeline escapes a client's control characters", async (server) => {
  const socket = new WebSocket(server.url('/echo/ws', { scheme: 'ws' }));
  await once(socket, 'open');
  socket.send('a\n\x9b\u2028\u202e\u061cé');
  await once(socket, 'message');
  assert.equal(getLinesWithoutTimes(server).at(-1), String.raw`#1  message: "a\n\x9b\u2028\u202e\u061cé"`);
});

testInBothModes(
  'history.requests limits the length of the timeline',
  { history: { requests: 2 } },
  async (server) => {
    for (let n = 0; n < 9; n++) await sendAndWaitForClose(server, () => sendRawRequest(server, `/${n}`));
    const [first, ...rest] = getLinesWithoutTimes(server);
    assert.match(first, /dropped; see the history option/);
    assert.equal(rest.length, 6);
  },
);

test('event times of a forked server are accurate while the test thread is blocked', () =>
  withServer({ forked: true }, (server) => {
    execFileSync(process.execPath, ['-e', `fetch('${server.url('/delay/0.1')}')`]);
    const [open, request, exchange] = getTimelineLines(server);
    assert.deepEqual([/connection-open/.test(open), /request: /.test(request)], [true, true]);
    assert.ok(parseFloat(exchange) - parseFloat(open) >= 99.9);
  }));
