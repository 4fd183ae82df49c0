// Error handling and cleanup for the streams, Observables and callbacks that the user supplies.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { PassThrough } from 'node:stream';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { firstValueFrom, Observable } from 'rxjs';
import WebSocket from 'ws';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../support/raw-client.ts';

testInBothModes("an error in an Observable's teardown is a handler error", { maxconn: 1 }, async (server) => {
  const body = new Observable((observer) => {
    observer.next('start');
    return () => assert.fail('in teardown');
  });
  server.intercept('/it').subscribe(({ reply }) => reply({ body }));
  const client = await connectRawClient(server);
  await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
  await client.waitForText('start');
  client.socket.destroy();
  assert.equal((await server.nextExchange()).outcome, 'aborted');
  assert.equal((await sendRawRequest(server, '/status/200')).status, 200);
  assert.match(server.takeErrors()[0].message, /in teardown/);
});

test("a route's body stream that fails before any request causes a handler error on request", () =>
  withServer({}, async (server) => {
    const body = createReadStream(new URL('missing', import.meta.url));
    server.route('/it', { body });
    await new Promise((resolve) => body.on('close', resolve));
    await sendRawRequest(server, '/it');
    assert.equal(server.takeErrors()[0].code, 'ENOENT');
  }));

testInBothModes('a body stream is destroyed if the client has already disconnected', async (server) => {
  const intercepted = firstValueFrom(server.intercept());
  const client = await connectRawClient(server);
  await client.write('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
  const { reply } = await intercepted;
  client.socket.destroy();
  await server.nextExchange();
  const body = new PassThrough();
  await reply({ body });
  assert.ok(body.destroyed);
});

testInBothModes('takeErrors() returns sync and async errors from event listeners', async (server) => {
  server.route('/app', { listener: (req) => req.resume().on('end', () => JSON.parse('{')) });
  server.route('/ws', {
    websocket: (socket) => socket.on('message', (text) => Promise.any([Promise.reject(new Error(text))])),
  });
  assert.equal((await sendRawBytes(server, 'POST /app HTTP/1.0\r\nContent-Length: 1\r\n\r\nx')).status, 500);
  const socket = new WebSocket(server.url('/ws'));
  await once(socket, 'open');
  socket.send('inner');
  await once(socket, 'close');
  const [syncError, asyncError] = server.takeErrors();
  assert.deepEqual(
    [syncError.name, asyncError.name, asyncError.errors[0].message],
    ['SyntaxError', 'AggregateError', 'inner'],
  );
});

testEachMode('withServer() rejects if the log stream has ended', async (forked) => {
  const serverRun = withServer({ forked, log: new PassThrough().end() }, (server) =>
    sendRawRequest(server, '/'),
  );
  await assert.rejects(serverRun, /The log stream has ended/);
});
