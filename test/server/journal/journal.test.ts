import assert from 'node:assert/strict';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { firstValueFrom, lastValueFrom, Observable, toArray } from 'rxjs';
import { serve, withServer } from 'http-sparring';
import { collectValues, waitForEvent } from '../../support/events.ts';
import { testEachMode, testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const getPaths = (requests) => requests.map(({ path }) => path);

testEachMode('streams emit in order, do not replay, and complete on close()', async (forked) => {
  const server = await serve({ forked });
  await sendRawRequest(server, '/before');
  assert.ok(server.requests$ instanceof Observable);
  const collectedStreams = [server.events$, server.requests$, server.exchanges$].map((stream) =>
    lastValueFrom(stream.pipe(toArray())),
  );
  await sendRawBytes(server, 'POST /echo/body HTTP/1.0\r\nContent-Length: 2\r\n\r\nhi');
  await server.close();
  const [events, requests, exchanges] = await Promise.all(collectedStreams);
  assert.deepEqual(
    events.map(({ type }) => type),
    ['connection-open', 'request-head', 'request', 'exchange', 'connection-close'],
  );
  assert.deepEqual([events[1].request.complete, requests[0].text()], [false, 'hi']);
  assert.equal(exchanges[0].request, requests[0]);
  assert.deepEqual(
    [exchanges[0].response.status, exchanges[0].response.headers['content-length']],
    [200, '2'],
  );
  assert.deepEqual(getPaths(server.requests), ['/before', '/echo/body']);
  assert.deepEqual(await lastValueFrom(server.requests$.pipe(toArray())), []);
  assert.deepEqual(await lastValueFrom(server.intercept().pipe(toArray())), []);
  assert.equal((await server.nextRequest()).path, '/before');
  await assert.rejects(server.nextRequest('/never'), /the server was closed/);
});

testInBothModes(
  'each request is consumed once, by the oldest matching wait, whether it arrives before or after the call',
  async (server) => {
    const waits = [server.nextRequest('/users/:id'), server.nextRequest(), server.nextRequest('/users/:id')];
    for (const path of ['/users/1', '/users/2', '/a', '/b', '/a?2', '/users/3'])
      await sendRawRequest(server, path);
    assert.deepEqual(
      (await Promise.all(waits)).map(({ params, path }) => params.id ?? path),
      ['1', '/users/2', '3'],
    );
    const laterWaits = [server.nextRequest('/b'), server.nextRequest('GET /a'), server.nextRequest()];
    assert.deepEqual(
      (await Promise.all(laterWaits)).map(({ target }) => target),
      ['/b', '/a', '/a?2'],
    );
    assert.equal((await server.nextExchange('/users/:id')).request.params.id, '1');
    assert.equal(server.requests.length, 6);
  },
);

testInBothModes('nextRequest() with early consumes a request when its head arrives, once', async (server) => {
  for (const shouldWaitFirst of [true, false]) {
    const head = waitForEvent(server, 'request-head');
    const wait = shouldWaitFirst && server.nextRequest('/up', { early: true });
    const client = await connectRawClient(server);
    await client.write('PUT /up HTTP/1.0\r\nContent-Length: 2\r\n\r\n');
    await head;
    assert.equal((await (wait || server.nextRequest('/up', { early: true }))).complete, false);
    await client.write('ab');
    await client.ended;
    await assert.rejects(server.nextRequest('/up', { timeout: 0 }), /Earlier calls consumed/);
  }
});

testInBothModes('a wait that times out lists what was received instead', { maxconn: 1 }, async (server) => {
  await assert.rejects(server.nextRequest(undefined, { timeout: 0 }), {
    message: 'Timed out after 0ms waiting for a request. Received nothing.',
  });
  await sendRawRequest(server, '/orders?page=1');
  await sendRawBytes(server, 'nonsense\r\n\r\n');
  const head = waitForEvent(server, 'request-head');
  await (
    await connectRawClient(server)
  ).write('POST /orders HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n');
  await head;
  await sendRawRequest(server, '/refused');
  const startTime = performance.now();
  await assert.rejects(server.nextRequest('POST /orders', { timeout: '50ms' }), ({ message, stack }) => {
    assert.match(
      message,
      /^Timed out after 50ms waiting for POST \/orders\. Received instead:\n {2}GET \/orders\?page=1\n/,
    );
    assert.match(
      message,
      /Still in progress:\n {2}POST \/orders\nConnection errors:\n {2}bad-request: .*\n {2}connection-refuse: .*maxconn/,
    );
    return stack.includes('journal.test.ts');
  });
  assert.ok(performance.now() - startTime >= 50);
});

testInBothModes('an aborted wait consumes no request', async (server) => {
  const controller = new AbortController();
  const wait = server.nextRequest('/it', { signal: controller.signal });
  controller.abort(new Error('enough'));
  await assert.rejects(wait, /enough/);
  await sendRawRequest(server, '/it');
  await assert.rejects(server.nextExchange('/it', { signal: controller.signal }), /enough/);
  assert.equal((await server.nextRequest()).path, '/it');
});

testInBothModes(
  'the history limits drop the oldest requests',
  { history: { requests: 3, bytes: 1000 } },
  async (server) => {
    const route = server.route('/*', 'ok');
    for (let n = 1; n <= 10; n++) await sendRawRequest(server, `/${n}`);
    const retainedPaths = ['/8', '/9', '/10'];
    assert.deepEqual(
      [getPaths(server.requests), getPaths(route.requests), server.exchanges.length],
      [retainedPaths, retainedPaths, 3],
    );
    assert.deepEqual([server.stats.requests, server.stats.forgotten], [10, 7]);
    assert.equal((await server.nextRequest('/9')).path, '/9');
    await assert.rejects(server.nextRequest('/1', { timeout: 0 }), /dropped 7; see the history option/);
    await sendRawBytes(server, `POST /big HTTP/1.0\r\nContent-Length: 2000\r\n\r\n${'x'.repeat(2000)}`);
    assert.deepEqual(getPaths(server.requests), ['/big']);
  },
);

testInBothModes(
  'reset() clears all state, and a request that began before it is not recorded',
  async (server) => {
    const route = server.route('/it', 'routed');
    const interception = lastValueFrom(server.intercept('/held').pipe(toArray()));
    await sendRawRequest(server, '/it');
    const head = waitForEvent(server, 'request-head');
    const slowClient = await connectRawClient(server);
    await slowClient.write('POST /it HTTP/1.0\r\nContent-Length: 1\r\n\r\n');
    await head;
    server.failConnections({ at: 'accept', effect: 'close' }, { optional: true });
    const wait = server.nextRequest('/never');
    server.reset();
    await assert.rejects(wait, /the server was reset/);
    assert.deepEqual(await interception, []);
    assert.deepEqual(server.stats, {
      requests: 0,
      forgotten: 0,
      connections: 0,
      openConnections: 1,
      peakConnections: 1,
    });
    const [requests, exchanges] = [collectValues(server.requests$), collectValues(server.exchanges$)];
    server.route('POST /it', 'for the next test', { times: 1, optional: true });
    await slowClient.write('x');
    assert.match((await slowClient.ended).text, /^HTTP\/1.1 404/);
    assert.equal((await sendRawRequest(server, '/it')).status, 404);
    assert.deepEqual(
      [server.requests.length, requests.length, exchanges.length, route.requests.length],
      [1, 1, 1, 1],
    );
  },
);

testInBothModes('a request is already in server.requests when requests$ emits it', async (server) => {
  const wasRecorded = [];
  server.requests$.subscribe((request) => wasRecorded.push(server.requests.at(-1) === request));
  const lastInterception = firstValueFrom(server.intercept('/last'));
  void sendRawBytes(
    server,
    'GET /a HTTP/1.1\r\nHost: localhost\r\n\r\nGET /b HTTP/1.1\r\nHost: localhost\r\n\r\nGET /last HTTP/1.1\r\nHost: localhost\r\n\r\n',
  );
  await lastInterception;
  assert.deepEqual(wasRecorded, [true, true, true]);
});

testEachMode('log writes one line per exchange, and escapes special characters', async (forked, t) => {
  const directory = mkdtempSync(join(tmpdir(), 'sparring-'));
  t.after(() => rmSync(directory, { recursive: true }));
  const lines = [];
  const headers = {
    Authorization: `Basic ${btoa('a b\r\n:secret')}`,
    'User-Agent': 'x"\\\t\x9b',
    Referer: 'http://a.test/',
  };
  for (const log of [join(directory, 'log'), { write: (line) => lines.push(line) }]) {
    await withServer({ forked, log }, async (server) => {
      await sendRawRequest(server, '/repeat/3/x?"', { headers });
      await sendRawRequest(server, '/fault/head/close');
    });
  }
  for (const text of [readFileSync(join(directory, 'log'), 'utf8'), lines.join('')]) {
    assert.deepEqual(text.replace(/\[\d\d\/\w{3}\/\d{4}(:\d\d){3} \+0000\]/g, 'DATE').split('\n'), [
      String.raw`127.0.0.1 - a\x20b\x0d\x0a DATE "GET /repeat/3/x?\" HTTP/1.1" 200 3 "http://a.test/" "x\"\\\x09\x9b"`,
      '127.0.0.1 - - DATE "GET /fault/head/close HTTP/1.1" - - "-" "-"',
      '',
    ]);
  }
  await assert.rejects(serve({ forked, log: join(directory, 'no', 'log') }), /log cannot be opened/);
});

testInBothModes(
  'a wait that times out shows the host and headers that its pattern compares',
  async (server) => {
    await sendRawRequest(server, '/a', { headers: { Authorization: 'Bearer y' } });
    const pattern = { host: 'shop.test', headers: { authorization: 'Bearer x', 'x-id': /./ } };
    await assert.rejects(
      server.nextRequest(pattern, { timeout: 0 }),
      /GET \/a, to localhost, authorization: Bearer y, x-id: \(none\)/,
    );
  },
);

testInBothModes(
  'a request head resolves the oldest early wait, and a complete request resolves the oldest other wait',
  async (server) => {
    const waits = [false, true, false, true].map((early) => server.nextRequest('/it', { early }));
    for (const number of [1, 2, 3, 4]) await sendRawRequest(server, `/it?${number}`);
    const targets = (await Promise.all(waits)).map(({ target }) => target);
    assert.deepEqual(targets, ['/it?3', '/it?1', '/it?4', '/it?2']);
  },
);
