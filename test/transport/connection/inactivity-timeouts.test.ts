// `idleTimeout` applies only while the server waits for the client. accept/limits.test.ts covers `timeout`.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { fastForward, serve, withServer } from 'http-sparring';
import WebSocket from 'ws';
import { collectValues, waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { createClient } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';
import { encodeFrame, GET, HEADERS, PREFACE, SETTINGS } from '../http2/frames.ts';

const OPTIONS = { idleTimeout: '300ms', https: true, http2: true };

const formatHead = (path, headers = '') => `GET ${path} HTTP/1.1\r\nHost: localhost\r\n${headers}\r\n`;
const sleep = (delayMs) => new Promise((resolve) => setTimeout(resolve, delayMs));

testInBothModes(
  'idleTimeout closes a connection at every stage where the server waits for the client',
  OPTIONS,
  async (server) => {
    const events = collectValues(server.events$);
    server.route('/it', 'ok');
    server.route('/paused', { fault: { at: 'upload', effect: 'pause', delay: '400ms' } });
    server.route('/ws', { websocket: (socket) => socket.close() });
    const upgradeHeaders = `Connection: Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: ${btoa('0123456789abcdef')}\r\n`;
    const inputs = {
      'first byte': '',
      ClientHello: '\x16\x03\x01\x00\x05\x01',
      head: 'GET / HT',
      body: formatHead('/it', 'Content-Length: 5\r\n'),
      'body after a pause': formatHead('/paused', 'Content-Length: 5\r\n'),
      'next request': formatHead('/it'),
      'Close frame': formatHead('/ws', upgradeHeaders),
      'next stream': GET,
      'DATA frame':
        PREFACE + encodeFrame(SETTINGS, 0, 0) + encodeFrame(HEADERS, 4, 1, '\x83\x86\x04\x03/it\x01\x01a'),
      WINDOW_UPDATE: GET.replace(encodeFrame(SETTINGS, 0, 0), encodeFrame(SETTINGS, 0, 0, '\0\x04\0\0\0\0')),
    };
    await Promise.all(Object.values(inputs).map((bytes) => sendRawBytes(server, bytes)));
    await server.settle();
    assert.deepEqual(
      events
        .filter(({ type }) => type === 'connection-close')
        .map(({ reason, message }) => [reason, message]),
      Object.keys(inputs).map(() => [
        'timeout',
        "No bytes were transferred for 300ms, the server's idleTimeout.",
      ]),
    );
  },
);

test('idleTimeout closes the connection of a client that has stopped reading', () =>
  withServer(OPTIONS, async (server) => {
    const { socket } = await connectRawClient(server);
    socket.removeAllListeners('data').pause().write(formatHead('/repeat/1000000000/x'));
    assert.equal((await server.nextExchange(undefined, { timeout: '30s' })).outcome, 'timeout');
    socket.destroy();
  }));

const SERVER_WAITS = {
  delay: { body: 'ok', delay: '1h' },
  throttle: { body: 'ok', throttle: { bytes: 1, every: '1h' } },
  'upload-throttle': { uploadThrottle: { bytes: 1, every: '1h' } },
  'upload-pause': { fault: { at: 'upload', effect: 'pause', delay: '1h' } },
  'body-pause': { body: 'ok', fault: { at: 'body', effect: 'pause', delay: '1h' } },
  'upload-hang': { fault: { at: 'upload', effect: 'hang' } },
  'head-hang': { fault: { at: 'head', effect: 'hang' } },
  'end-hang': { fault: { at: 'end', effect: 'hang' } },
  'delayed-close': { fault: { at: 'end', effect: 'close', delay: '1h' } },
  handler: () => new Promise(() => {}),
  listener: { listener() {} },
  'event-stream': () => ({ sse: new ReadableStream() }),
};

testInBothModes(
  'idleTimeout does not apply while the client waits for the server',
  OPTIONS,
  async (server, t) => {
    const backend = await serve({ fallback: { delay: '1h' } });
    t.after(backend.close);
    const events = collectValues(server.events$);
    for (const [at, fault] of [
      ['accept', { effect: 'hang' }],
      ['accept', { effect: 'pause', delay: '1h' }],
      ['handshake', { effect: 'hang' }],
      ['handshake', { effect: 'alert', delay: '1h' }],
    ]) {
      server.failConnections({ at, ...fault });
      void connectRawClient(server, { secure: true });
      await server.settle({ timeout: '30s' });
    }
    const answers = { ...SERVER_WAITS, forward: { forward: backend.origin } };
    for (const [name, answer] of Object.entries(answers)) server.route(`/${name}`, answer);
    server.intercept('/held').subscribe();
    server.route('/silent', 'ok');
    server.disturb('/silent', ['no-reply', 'no-reply']);
    for (const protocol of ['http', 'h2c']) {
      for (const name of [...Object.keys(answers), 'held', 'silent']) {
        const client = createClient(server, protocol);
        t.after(client.close);
        void client.request(`/${name}`, { body: 'abc' });
        await server.nextRequest(`/${name}`, { early: true });
      }
    }
    const webSocket = new WebSocket(server.url('/echo/ws', { scheme: 'ws' }), { ca: server.tls.ca });
    await once(webSocket, 'open');
    // Each idle connection lasts one `idleTimeout`, so two in sequence wait for twice that.
    for (let index = 0; index < 2; index++) await sendRawBytes(server, '');
    await server.settle({ timeout: '30s' });
    assert.equal(events.filter(({ type }) => type === 'connection-close').length, 2);
  },
);

test('by default a long delay is answered, and an idle connection is closed after 60 s', () =>
  fastForward(() =>
    withServer({}, async (server) => {
      server.route('/it', { body: 'ok', delay: '90s' });
      const startTime = Date.now();
      const { head, body } = await sendRawBytes(server, formatHead('/it'));
      assert.deepEqual([body, Math.round((Date.now() - startTime) / 30_000) * 30], ['ok', 150]);
      assert.match(head, /Keep-Alive: timeout=60\r/);
    }),
  ));

test('timeout and a shorter idleTimeout both apply', () =>
  fastForward(() =>
    withServer({ timeout: '2m', idleTimeout: '10s' }, async (server) => {
      server.route('/slow', { body: 'ok', delay: '90s' });
      server.route('/too-slow', { body: 'ok', delay: '3m' });
      for (const [path, expectedBody, expectedMessage] of [
        ['/slow', 'ok', /10s, the server's idleTimeout/],
        ['/too-slow', '', /120s, the server's timeout/],
      ]) {
        const closeEvent = waitForEvent(server, 'connection-close');
        assert.equal((await sendRawBytes(server, formatHead(path))).body, expectedBody);
        assert.match((await closeEvent).message, expectedMessage);
      }
    }),
  ));

test('idleTimeout defaults to timeout', () =>
  fastForward(() =>
    withServer({ timeout: Infinity }, async (server) => {
      await connectRawClient(server);
      await sleep(300_000);
      assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
      assert.equal(server.stats.peakConnections, 2);
    }),
  ));

test('serve() rejects an invalid idleTimeout, and names the option', () =>
  assert.rejects(serve({ idleTimeout: 0 }), /idleTimeout must be above 0/));
