// A worker that crashes or is blocked loses no request, and does not block the test.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { serve } from 'http-sparring';
import { collectValues, waitForEvent } from '../support/events.ts';
import { connectRawClient, sendRawRequest } from '../support/raw-client.ts';

test('a worker crash rejects pending and later calls, with the cause', async () => {
  const crashes = [
    [() => process.exit(3), /died: it exited with code 3/],
    [() => new Promise(() => setImmediate(() => JSON.parse('{'))), /died: .*JSON/],
  ];
  for (const [handler, message] of crashes) {
    const server = await serve({ forked: true, handler });
    const events = collectValues(server.events$);
    const rejection = assert.rejects(server.nextRequest('/never', { timeout: Infinity }), { message });
    assert.equal((await sendRawRequest(server, '/')).text, '');
    await rejection;
    assert.deepEqual(
      events.map(({ type }) => type),
      ['connection-open', 'request-head', 'request', 'exchange', 'connection-close'],
    );
    assert.deepEqual([events.at(-1).reason, server.stats.openConnections], ['error', 0]);
    assert.throws(() => server.route('/', 'x'), { message });
    await assert.rejects(server.close(), { message });
  }
});

// Each of these tests waits for a timeout of 1 s, so they run concurrently.
describe('a blocked worker', { concurrency: true }, () => {
  const blockThread = () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);

  test('has already reported its request, and makes close() reject', async () => {
    const server = await serve({ forked: true, strict: true });
    const route = server.route('GET /charges', blockThread);
    const response = sendRawRequest(server, '/charges?token=secret');
    await server.nextRequest();
    await assert.rejects(server.close(), ({ message }) => {
      assert.match(message, /terminated, because it stayed blocked.* Its last request was GET \/charges\./);
      return !message.includes('never used');
    });
    assert.deepEqual([(await response).text, route.requests.length], ['', 1]);
  });

  test('has already reported the body that its listener was waiting for', async () => {
    const listener = (request) =>
      request.resume().on('end', () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0));
    const server = await serve({ forked: true, listener });
    const headEvent = waitForEvent(server, 'request-head');
    const client = await connectRawClient(server);
    await client.write('PUT /it HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n');
    await headEvent;
    await client.write('hi');
    assert.equal((await server.nextRequest()).text(), 'hi');
    await assert.rejects(server.close(), /stayed blocked/);
  });

  test('makes dropConnections() reject, and closes normally once it has resumed', async () => {
    const state = { gate: new Int32Array(new SharedArrayBuffer(4)) };
    const handler = (_request, { state }) => Atomics.wait(state.gate, 0, 0);
    const server = await serve({ forked: true, handler, state });
    const response = sendRawRequest(server, '/it');
    await server.nextRequest();
    await assert.rejects(server.dropConnections(), /blocked for 1000 ms.*GET \/it/);
    Atomics.store(state.gate, 0, 1);
    Atomics.notify(state.gate, 0);
    await response;
    await server.close();
  });
});
