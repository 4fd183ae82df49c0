// Checks the section on fetch in docs/protocols.md.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { fastForward, withServer } from 'http-sparring';
import { fetchText, matchErrorCode } from '../capture/clients.ts';
import { waitForEvent } from '../support/events.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';

const HTTP2_OPTIONS = { https: { trust: true }, http2: true };

testEachMode('fetch uses HTTP/2 only over TLS, to a server with the http2 option', async (forked) => {
  for (const [http2, scheme, expectedVersion] of [
    [true, 'https', '2.0'],
    [true, 'http', '1.1'],
    [false, 'https', '1.1'],
  ]) {
    await withServer({ ...HTTP2_OPTIONS, http2, forked }, async (server) => {
      assert.equal(await fetchText(server.url('/repeat/2/x', { scheme })), 'xx');
      assert.equal(server.requests[0].httpVersion, expectedVersion);
    });
  }
});

testInBothModes(
  'concurrent requests share one connection',
  { ...HTTP2_OPTIONS, maxconn: 1 },
  async (server) => {
    const bodies = await Promise.all(Array.from({ length: 10 }, () => fetchText(server.url('/repeat/2/x'))));
    assert.deepEqual(bodies, Array(10).fill('xx'));
    assert.equal(server.stats.connections, 1);
  },
);

testInBothModes(
  'the host is in :authority, and a lower-case method is served',
  HTTP2_OPTIONS,
  async (server, t) => {
    t.mock.method(process, 'emitWarning', () => {});
    assert.equal((await fetch(server.url('/status/200'), { method: 'patch' })).status, 200);
    const [{ method, headers, url }] = server.requests;
    assert.deepEqual([method, headers.host, headers[':authority']], ['patch', undefined, url.host]);
  },
);

testInBothModes(
  'fetch retries a request only after GOAWAY, and only without a body',
  HTTP2_OPTIONS,
  async (server) => {
    const sendPost = (body?) => fetch(server.url('/it'), { method: 'POST', body });
    server.route('POST /it', { status: 201 });
    server.disturb('POST /it', { fault: { at: 'head', effect: 'goaway' } });
    assert.equal((await sendPost()).status, 201);
    assert.equal(server.requests.length, 2);

    server.disturb('POST /it', { fault: { at: 'head', effect: 'reset-stream' } });
    await assert.rejects(sendPost(), matchErrorCode('ERR_HTTP2_STREAM_ERROR'));
    assert.equal(server.requests.length, 3);

    server.disturb('POST /it', { fault: { at: 'head', effect: 'goaway' } });
    await assert.rejects(sendPost('hello'), matchErrorCode('UND_ERR_INFO'));
    assert.equal(server.requests.length, 4);
  },
);

test('fetch closes an idle connection after 4 s', () =>
  fastForward(() =>
    withServer(HTTP2_OPTIONS, async (server) => {
      const closeEvent = waitForEvent(server, 'connection-close');
      const startTime = Date.now();
      await fetchText(server.url('/status/200'));
      const [closeTime] = await Promise.all([closeEvent.then(() => Date.now()), sleep(30_000)]);
      assert.equal((await closeEvent).reason, 'client');
      assert.ok(closeTime - startTime >= 3999 && closeTime - startTime < 30_000);
    }),
  ));
