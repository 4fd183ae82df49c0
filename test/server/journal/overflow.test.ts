// Tests the journal at the limits of `history`.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { serve, withServer } from 'http-sparring';
import { firstValueFrom } from 'rxjs';
import { waitForEvent } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { connectRawClient, sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

const TWO_BODY_LIMIT = { history: { bytes: 25_000, overflow: 'throw' } };
const TWO_REQUEST_LIMIT = { history: { requests: 2, overflow: 'throw' } };
const DROPPED_BODY_MESSAGE = /dropped the body of PUT \/parts\/1 \(10000 bytes\) .*history\.bytes \(25000\)/;

function uploadPart(server, partNumber, length = 10_000) {
  const body = JSON.stringify({ partNumber }).padEnd(length);
  return sendRawBytes(
    server,
    `PUT /parts/${partNumber} HTTP/1.0\r\nContent-Length: ${length}\r\n\r\n${body}`,
  );
}

async function uploadParts(server, partNumbers) {
  for (const partNumber of partNumbers) await uploadPart(server, partNumber);
}

test('by default, bodies are dropped above 64 MiB, but their requests are retained', () =>
  withServer({}, async (server) => {
    server.route('PUT /parts/:n', { status: 204 });
    for (const length of [1, 64 * 2 ** 20])
      await fetch(server.url('/parts/1'), { method: 'PUT', body: Buffer.alloc(length) });
    await fetch(server.url('/parts/1'), { method: 'PUT' });
    assert.throws(() => server.requests[0].body, /history\.bytes \(67108864\)/);
    assert.deepEqual([server.requests.length, server.requests[1].body.length], [3, 64 * 2 ** 20]);
  }));

testInBothModes('old bodies are dropped first, and reading one throws', TWO_BODY_LIMIT, async (server) => {
  const route = server.route('PUT /parts/:n', { status: 204 });
  await uploadPart(server, 1);
  const heldRequests = [server.requests[0], route.requests[0], server.exchanges[0].request];
  await uploadParts(server, [2, 3]);
  for (const request of [server.requests[0], route.requests[0], server.exchanges[0].request]) {
    assert.deepEqual(
      [request.path, request.headers['content-length'], request.complete],
      ['/parts/1', '10000', true],
    );
    assert.throws(() => request.body, DROPPED_BODY_MESSAGE);
    for (const method of ['text', 'json', 'snapshot'])
      assert.throws(() => request[method](), DROPPED_BODY_MESSAGE);
    await assert.rejects(request.form(), DROPPED_BODY_MESSAGE);
    assert.match(inspect(request), /body: '\(dropped/);
  }
  for (const request of heldRequests) assert.deepEqual(request.json(), { partNumber: 1 });
  assert.deepEqual([route.requests[1].json(), server.stats.forgotten], [{ partNumber: 2 }, 0]);
  assert.match(server.timeline(), /request: PUT \/parts\/1, 10000 bytes\n/);
});

testInBothModes('a wait rejects if its pattern reads a dropped body', TWO_BODY_LIMIT, async (server) => {
  server.route('PUT /parts/:n', { status: 204 });
  await uploadParts(server, [1, 2, 3]);
  function isFirstPart(request) {
    try {
      return request.json().partNumber === 1;
    } catch {
      return false;
    }
  }
  for (const pattern of [
    { json: { partNumber: 3 } },
    { where: isFirstPart },
    { where: ({ body }) => !body },
  ]) {
    await assert.rejects(server.nextRequest(pattern), DROPPED_BODY_MESSAGE);
    await assert.rejects(server.nextExchange(pattern), DROPPED_BODY_MESSAGE);
  }
  assert.equal((await server.nextRequest({ path: '/parts/3', json: { partNumber: 3 } })).id, 3);
  assert.equal((await server.nextRequest({ where: ({ id }) => id === 1 })).id, 1);
});

testInBothModes('the body of an open exchange is not dropped', TWO_BODY_LIMIT, async (server) => {
  server.route('PUT /parts/:n', { status: 204 });
  const partNumbers = [];
  server.exchanges$.subscribe(({ request }) => partNumbers.push(request.json().partNumber));
  const interception = firstValueFrom(server.intercept('/parts/1'));
  const response = uploadPart(server, 1, 30_000);
  const { reply } = await interception;
  await uploadParts(server, [2, 3, 4]);
  await Promise.all([reply('ok'), response]);
  assert.deepEqual(partNumbers, [2, 3, 4, 1]);
});

test('verify() explains an unused route without reading a dropped body', () =>
  withServer(TWO_BODY_LIMIT, async (server) => {
    server.route('PUT /parts/:n', { status: 204 });
    await uploadParts(server, [1, 2, 3]);
    for (const [pattern, message] of [
      ['PUT /parts/1', /Nearest: PUT \/parts\/1\n {2}It arrived before the route was added/],
      [{ path: '/parts/1', json: {} }, /body: cannot read the body: The journal dropped the body/],
    ]) {
      const route = server.route(pattern, 'ok');
      assert.throws(server.verify, message);
      route.remove();
    }
  }));

testInBothModes(
  'reading a list with dropped requests throws until reset()',
  TWO_REQUEST_LIMIT,
  async (server) => {
    const [oldRoute, newRoute] = [server.route('/old', 'ok'), server.route('/new', 'ok')];
    for (const path of ['/old', '/new', '/new']) await sendRawRequest(server, path);
    const overflowMessage = /is incomplete: the journal dropped the oldest 1 .* history\.requests \(2\)/;
    for (const readList of [() => server.requests, () => server.exchanges, () => oldRoute.requests])
      assert.throws(readList, overflowMessage);
    assert.deepEqual([newRoute.requests.length, server.stats.requests, server.stats.forgotten], [2, 3, 1]);
    assert.match(server.timeline(), /^\(Some earlier events were dropped/);
    server.verify();
    server.reset();
    assert.deepEqual(server.requests, []);
  },
);

testInBothModes(
  'a wait rejects only if a dropped request may have matched it',
  TWO_REQUEST_LIMIT,
  async (server) => {
    server.route('/*', 'ok');
    for (const path of ['/taken', '/lost', '/taken', '/lost']) {
      await sendRawRequest(server, path);
      if (server.stats.requests === 1) await server.nextRequest();
    }
    for (const pattern of [undefined, '/lost', 'GET /:name'])
      await assert.rejects(server.nextRequest(pattern), /may have missed its oldest match.*history/);
    await assert.rejects(server.nextExchange('/taken'), /may have missed its oldest match.*history/);
    await assert.rejects(server.nextRequest('POST /lost', { timeout: 0 }), /^Error: Timed out after 0ms/);
    assert.equal((await server.nextRequest('/taken')).id, 3);
  },
);

testInBothModes(
  "overflow: 'drop' drops whole requests silently",
  { history: { bytes: 25_000 } },
  async (server) => {
    const route = server.route('PUT /parts/:n', { status: 204 });
    const readLists = () => [server.requests, route.requests, server.exchanges.map(({ request }) => request)];
    for (const partNumber of [1, 2, 3, 4]) {
      await uploadPart(server, partNumber);
      const expected = [partNumber - 1, partNumber].filter(Boolean);
      for (const requests of readLists())
        assert.deepEqual(
          requests.map((request) => request.json().partNumber),
          expected,
        );
    }
  },
);

test('history.overflow is validated', () =>
  assert.rejects(
    serve({ history: { overflow: 'warn' } }),
    /history\.overflow must be one of 'throw', 'drop'.*'warn'/,
  ));

testInBothModes(
  'route.requests lists an early request at its head, and updates it when the body is complete',
  async (server) => {
    const route = server.route('PUT /:name', 'ok', { early: true });
    const client = await connectRawClient(server);
    const head = waitForEvent(server, 'request-head');
    await client.write('PUT /slow HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n');
    await head;
    await sendRawBytes(server, 'PUT /fast HTTP/1.0\r\n\r\n');
    const readRequests = () => route.requests.map(({ params, complete }) => [params.name, complete]);
    assert.deepEqual(readRequests(), [
      ['slow', false],
      ['fast', true],
    ]);
    await client.write('hi');
    await server.nextExchange('/slow');
    assert.deepEqual(readRequests(), [
      ['slow', true],
      ['fast', true],
    ]);
  },
);
