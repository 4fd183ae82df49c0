import assert from 'node:assert/strict';
import { test } from 'node:test';
import express from 'express';
import { withServer } from 'http-sparring';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { getResetDelay } from '../../support/platform.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

test('an Express app receives the unread request, and its replies are recorded', () =>
  withServer({}, async (server) => {
    const app = express().use(express.json());
    app.post('/api/:id', (req, res) =>
      res.status(201).cookie('a', '1').cookie('b', '2').json([req.params.id, req.body, req.ip]),
    );
    server.route('/api/*', { listener: app });
    const init = { method: 'POST', headers: { 'content-type': 'application/json' }, body: '{"n":1}' };
    const response = await fetch(server.url('/api/7'), init);
    assert.deepEqual(await response.json(), ['7', { n: 1 }, '127.0.0.1']);
    assert.deepEqual(response.headers.getSetCookie(), ['a=1; Path=/', 'b=2; Path=/']);
    const exchange = await server.nextExchange();
    assert.deepEqual(
      [exchange.request.json(), exchange.response.status, exchange.outcome],
      [{ n: 1 }, 201, 'completed'],
    );
    assert.equal((await fetch(server.url('/api/7'))).status, 404);
  }));

testOnAllProtocols('a handler can create an Express app', async (server, { request }) => {
  const handler = async () => {
    const { default: express } = await import('express');
    return {
      listener: express().post('/it', express.text({ type: () => true }), (req, res) => res.send(req.body)),
    };
  };
  server.route('/it', handler, { early: true });
  assert.equal((await request('/it', { body: 'through express' })).body, 'through express');
});

testOnAllProtocols(
  'a listener streams in both directions, with early hints and trailers',
  async (server, { open, request }) => {
    server.route('/it', {
      listener(req, res) {
        res.writeEarlyHints({ link: '</a.css>; rel=preload' });
        req.on('data', (bytes) => res.write(bytes));
        req.on('end', () => {
          res.addTrailers({ 'x-done': 'yes' });
          res.end();
        });
      },
    });
    const call = open('/it', { method: 'POST' });
    call.upload.write('ping');
    await call.waitForText('ping');
    call.upload.end('pong');
    const { body, trailers, informational } = await call.result;
    assert.deepEqual([body, trailers, informational[0].status], ['pingpong', { 'x-done': 'yes' }, 103]);
    const largeBody = Buffer.alloc(2_000_000, 'abc');
    assert.ok((await request('/it', { body: largeBody })).bytes.equals(largeBody));
  },
);

testOnAllProtocols('a listener can ignore a large upload', async (server, { request }) => {
  server.route('/it', { listener: (_req, res) => res.end('no need') });
  assert.equal((await request('/it', { body: Buffer.alloc(4_000_000) })).body, 'no need');
  assert.equal((await server.nextRequest('/it', { timeout: '60s' })).body.length, 4_000_000);
});

testInBothModes("faults and headers apply to a listener's reply", async (server, _t, forked) => {
  const fault = { at: 'body', effect: 'reset', bytes: 2, delay: getResetDelay(forked) };
  server.route('/it', { listener: (_req, res) => res.end('abcdef'), headers: { 'X-Outer': '1' }, fault });
  const { head, ending } = await sendRawRequest(server, '/it');
  assert.match(head, /Content-Length: 6\r\nX-Outer: 1\r\n/);
  assert.deepEqual([ending, (await server.nextExchange()).response.bytes], ['ECONNRESET', 2]);
});

testInBothModes(
  'a listener that throws causes a handler error, and one that destroys the socket does not',
  async (server) => {
    server.route('/throw', { listener: () => Promise.reject(new Error('inside')) });
    server.route('/hang-up', { listener: (req) => req.socket.destroy() });
    assert.equal((await sendRawRequest(server, '/throw')).status, 500);
    assert.equal((await sendRawRequest(server, '/hang-up')).text, '');
    assert.equal((await server.nextExchange('/hang-up')).outcome, 'fault');
    assert.deepEqual(
      server.takeErrors().map(({ message }) => message),
      ['inside'],
    );
  },
);

testOnAllProtocols(
  "a listener's response emits 'close' when the client disconnects",
  { state: {} },
  async (server, { open, request }) => {
    const handler = (_request, { state }) => ({
      listener(_req, res) {
        state.closed = new Promise((resolve) =>
          res.on('close', () => resolve(`finished: ${res.writableEnded}`)),
        );
        res.write('start');
      },
    });
    server.route('/it', handler, { early: true });
    server.route('/closed', (_request, { state }) => state.closed);
    const call = open('/it');
    call.upload.end();
    await call.waitForText('start');
    call.abort();
    assert.equal((await request('/closed')).body, 'finished: false');
  },
);

testInBothModes(
  'a listener receives rawHeaders as sent, and the connection is kept alive',
  async (server) => {
    server.route('/it', { listener: (req, res) => res.end(`[${req.rawHeaders}]`) });
    const client = await connectRawClient(server);
    await client.write(
      'POST /it HTTP/1.1\r\nx-a: 1\r\nHost: h\r\nX-A: 2\r\n\r\nGET /it HTTP/1.1\r\nHost: localhost\r\nLast: 1\r\n\r\n',
    );
    assert.match(await client.waitForText('Last,1]'), /Connection: keep-alive.*\[x-a,1,Host,h,X-A,2\]/s);
  },
);

testOnAllProtocols(
  'a listener that responds early still receives the whole request body',
  { state: {} },
  async (server, { request }) => {
    const handler = (_request, { state }) => ({
      listener(req, res) {
        state.size = req.reduce((size, bytes) => size + bytes.length, 0);
        res.writeHead(202).end();
      },
    });
    server.route('/it', handler, { early: true });
    server.route('/size', async (_request, { state }) => ({ json: await state.size }));
    assert.equal((await request('/it', { body: Buffer.alloc(1_000_000) })).status, 202);
    assert.equal((await sendRawRequest(server, '/size')).body, '1000000');
  },
);

testInBothModes("a listener's early hints are sent immediately, and its 101 is an error", async (server) => {
  server.route('/hint', { listener: (_req, res) => res.writeEarlyHints({ link: '</a>; rel=preload' }) });
  server.route('/101', {
    listener: (_req, res) => res.writeHead(101, { Connection: 'upgrade', Upgrade: 'x' }).end(),
  });
  const client = await connectRawClient(server);
  await client.write('GET /hint HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await client.waitForText('103 Early Hints');
  assert.equal((await sendRawRequest(server, '/101')).status, 500);
  assert.match(server.takeErrors()[0].message, /websocket or an upgrade/);
});

testInBothModes('an error in an event listener of req.socket is a handler error', async (server) => {
  const errorEvent = waitForEvent(server, 'handler-error');
  server.route('/it', {
    listener(req, res) {
      req.socket.on('close', () => JSON.parse('no json'));
      res.end('ok');
    },
  });
  assert.equal((await sendRawRequest(server, '/it')).body, 'ok');
  await errorEvent;
  assert.equal(server.takeErrors()[0].name, 'SyntaxError');
});

testInBothModes(
  'a malformed response that needs re-framing, or a response to CONNECT, is an error',
  async (server) => {
    const listener = (req) => req.socket.end('HTTP/1.1 200 OK\r\nno colon\r\n\r\n');
    server.route('/it', { listener, encoding: 'gzip' });
    server.route({ method: 'CONNECT' }, { listener });
    assert.equal((await sendRawRequest(server, '/it')).status, 500);
    assert.equal((await sendRawRequest(server, 'a.test:443', { method: 'CONNECT' })).status, 500);
    const [malformedError, connectError] = server.takeErrors();
    assert.match(malformedError.message, /response is malformed: a header's name/);
    assert.match(connectError.message, /cannot answer CONNECT/);
  },
);

testInBothModes('req.setTimeout() and res.setTimeout() work as on node:http', async (server) => {
  server.route('/late', { listener: (_req, res) => res.setTimeout(30, () => res.end('late')) });
  server.route('/cut', { listener: (req) => req.setTimeout(30) });
  assert.equal((await sendRawRequest(server, '/late')).body, 'late');
  assert.equal((await sendRawRequest(server, '/cut')).text, '');
  assert.ok(server.exchanges.every(({ duration }) => duration >= 30));
});
