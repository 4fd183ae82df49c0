// Tests each named disturbance with each kind of responder. To test a new disturbance, add its row to EXPECTED.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { writeFiles } from '../../support/directories.ts';
import { testInBothModes } from '../../support/modes.ts';
import { NEEDS_UNIX_SOCKETS } from '../../support/platform.ts';
import { createClient, testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

const BODY = 'aaaabbbb';

/**
 * Per disturbance: whether the request is `handled`, the `status` and how much of the `body` the client receives, and
 * the `outcome` of the exchange.
 */
const EXPECTED = {
  'lost-request': { handled: false, outcome: 'fault' },
  unavailable: { handled: false, status: 503, outcome: 'completed' },
  'rate-limited': { handled: false, status: 429, outcome: 'completed', retryAfter: '1' },
  'late-request': { handled: true, status: 200, body: 'all', outcome: 'completed', minDurationMs: 2000 },
  'lost-reply': { handled: true, outcome: 'fault' },
  'bad-gateway': { handled: true, status: 502, outcome: 'completed' },
  'no-reply': { handled: true, outcome: 'aborted' },
  'cut-reply': { handled: true, status: 200, body: 'part', outcome: 'fault' },
  'stalled-reply': { handled: true, status: 200, body: 'part', outcome: 'aborted' },
  'late-reply': { handled: true, status: 200, body: 'all', outcome: 'completed', minDurationMs: 2000 },
};

/** `handler` and `listener` record each target in a global of the server's thread, and `/handled` lists them. */
function handler({ path, target }) {
  if (path === '/handled') return { json: globalThis.handled ?? [] };
  if (path !== '/handler') return undefined;
  (globalThis.handled ??= []).push(target);
  return new Response(ReadableStream.from(['aaaa', 'bbbb'].map((text) => Buffer.from(text))));
}

function listener(req, res) {
  (globalThis.handled ??= []).push(req.url);
  res.write('aaaa');
  res.end('bbbb');
}

const OPTIONS = { handler, directory: true, httpbin: true, fallback: BODY };

/**
 * Adds the responders. Returns an object that maps each responder's path to a function that lists the targets that it
 * has handled, or to `undefined` if the responder keeps no record.
 */
function addResponders(server, backend) {
  const getTargets = (requests) => requests.map(({ target }) => target);
  const route = server.route('/route', BODY);
  const interceptedRequests = [];
  server
    .intercept('/interception')
    .subscribe(({ request, reply }) => interceptedRequests.push(request) && reply(BODY));
  server.route('/listener', { listener });
  server.route('/forward', { forward: backend.origin });
  writeFiles(server.directory, { 'file.txt': BODY });
  let handledTargets;
  const fetchHandledTargets = async () =>
    (handledTargets ??= JSON.parse((await sendRawRequest(server, '/handled')).body));
  return {
    '/route': () => getTargets(route.requests),
    '/interception': () => getTargets(interceptedRequests),
    '/handler': fetchHandledTargets,
    '/listener': fetchHandledTargets,
    '/forward': () => getTargets(backend.requests),
    '/file.txt': undefined,
    [`/base64/${btoa(BODY).replace('=', '%3D')}`]: undefined,
    [`/repeat/1/${BODY}`]: undefined,
    '/fallback': undefined,
  };
}

// Each test waits 2s for `late-request` and `late-reply`, so the tests run concurrently.
describe('each named disturbance', { concurrency: true }, () => {
  testOnAllProtocols(
    'has its expected result with each kind of responder',
    OPTIONS,
    async (server, { protocol }) => {
      const backend = await serve({ fallback: BODY });
      const responders = addResponders(server, backend);
      const cases = Object.keys(responders).flatMap((path) =>
        Object.keys(EXPECTED).map((name) => ({ path, name, target: `${path}?${protocol}=${name}` })),
      );
      const clients = cases.map(() => createClient(server, protocol));
      try {
        const calls = cases.map(({ target, name }, index) => {
          server.disturb(`GET ${target}`, name);
          const call = clients[index].open(target);
          call.upload.end();
          return call;
        });
        const isHanging = (index) => EXPECTED[cases[index].name].outcome === 'aborted';
        await Promise.all(calls.map((call, index) => isHanging(index) || call.result));
        // The late cases have taken 2s, during which the hanging cases have not ended.
        await Promise.all(
          calls.map((call, index) => cases[index].name === 'stalled-reply' && call.waitForText('aa')),
        );
        for (const [index, call] of calls.entries()) if (isHanging(index)) call.abort();

        const exchanges = await Promise.all(
          cases.map(({ target }) => server.nextExchange(target, { timeout: '30s' })),
        );
        const timeline = server.timeline();
        for (const [index, { path, name, target }] of cases.entries()) {
          const { handled, status, body, outcome, minDurationMs = 0, retryAfter } = EXPECTED[name];
          const [received, exchange] = [await calls[index].result, exchanges[index]];
          assert.deepEqual(
            [
              target,
              received.status,
              exchange.response?.status,
              exchange.outcome,
              received.headers?.['retry-after'],
            ],
            [target, status, status, outcome, retryAfter],
          );
          if (outcome !== 'aborted')
            assert.equal(received.error === undefined, outcome === 'completed', target);
          // Half of the body, or half of its first chunk.
          const prefix = path === '/handler' || path === '/listener' ? 'aa' : 'aaaa';
          if (body) assert.equal(received.body, body === 'all' ? BODY : prefix, target);
          assert.ok(exchange.duration >= minDurationMs, target);
          if (responders[path]) assert.equal((await responders[path]()).includes(target), handled, target);
          assert.ok(timeline.includes(`disturbance: GET ${target}, ${name}`), target);
        }
        server.verify();
      } finally {
        for (const client of clients) client.close();
        await backend.close();
      }
    },
  );
});

describe('a late request whose client has disconnected', { concurrency: true }, () => {
  testOnAllProtocols('is still handled', OPTIONS, async (server, { protocol }) => {
    const backend = await serve({ fallback: BODY });
    try {
      const responders = Object.entries(addResponders(server, backend)).filter(
        ([, getHandledTargets]) => getHandledTargets,
      );
      server.disturb('POST *', 'late-request', { times: responders.length });
      for (const [path] of responders) {
        const client = createClient(server, protocol);
        client.open(`${path}?${protocol}`, { method: 'POST' }).upload.end('order');
        await server.nextRequest(path);
        client.close();
      }
      for (const [path] of responders) {
        const { outcome, response, duration } = await server.nextExchange(path, { timeout: '30s' });
        assert.deepEqual([path, outcome, response, duration >= 2000], [path, 'aborted', undefined, true]);
      }
      for (const [path, getHandledTargets] of responders)
        assert.ok((await getHandledTargets()).includes(`${path}?${protocol}`), path);
      assert.equal(backend.requests[0].text(), 'order');
    } finally {
      await backend.close();
    }
  });
});

testInBothModes(
  'reset() and close() do not wait for a late request whose client has disconnected',
  async (server) => {
    for (const resetOrClose of [server.reset, server.close]) {
      const route = server.route('/orders', 'taken');
      server.disturb('/orders', 'late-request');
      const client = await connectRawClient(server);
      await client.write('GET /orders HTTP/1.1\r\nHost: localhost\r\n\r\n');
      await server.nextRequest();
      client.socket.end();
      await client.ended;
      await resetOrClose();
      assert.equal(route.requests.length, 0);
    }
    assert.deepEqual(
      server.exchanges.map(({ outcome }) => outcome),
      ['aborted'],
    );
  },
);

testInBothModes(
  'verify() lists a late request that is not handled yet, and reset() abandons it',
  async (server) => {
    server.route('/orders', 'taken');
    server.disturb('/orders', 'late-request');
    const pendingResponse = sendRawRequest(server, '/orders');
    await server.nextRequest();
    await server.settle();
    assert.throws(
      server.verify,
      /^Error: The late request GET \/orders has not been handled yet[^]*It was disturbed by late-request/,
    );
    server.reset();
    assert.equal((await pendingResponse).text, '');
  },
);

test("the server's idleTimeout ends a late request that is never answered", (t) => {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  return withServer({ clock: 'test', idleTimeout: '5s' }, async (server) => {
    server.route('/poll', (_, { signal }) => once(signal, 'abort').then(() => 'too late'));
    server.disturb('/poll', 'late-request');
    const client = await connectRawClient(server);
    await client.write('GET /poll HTTP/1.1\r\nHost: localhost\r\n\r\n');
    client.socket.end();
    await client.ended;
    for (const durationMs of [2000, 5000]) {
      assert.equal(server.exchanges.length, 0);
      t.mock.timers.tick(durationMs);
      await server.settle();
    }
    assert.equal(server.exchanges[0].outcome, 'aborted');
    server.verify();
  });
});

testInBothModes('lost-request and lost-reply send RST, and cut-reply sends FIN', async (server) => {
  server.disturb('*', ['lost-request', 'lost-reply', 'cut-reply']);
  for (const expected of [
    ['', 'ECONNRESET'],
    ['', 'ECONNRESET'],
    ['ab', 'FIN'],
  ]) {
    const { body, ending } = await sendRawRequest(server, '/repeat/2/ab');
    assert.deepEqual([body, ending], expected);
  }
});

testInBothModes('lost-request records the request in the journal with its complete body', async (server) => {
  server.disturb({ json: { id: 1 } }, 'lost-request');
  await assert.rejects(fetch(server.url('/echo'), { method: 'POST', body: '{"id":1}' }));
  assert.deepEqual([server.requests[0].json(), server.requests[0].complete], [{ id: 1 }, true]);
});

testInBothModes(
  'on a Unix socket, lost-request and lost-reply close the connection instead of resetting it',
  { ...NEEDS_UNIX_SOCKETS, socketPath: join(tmpdir(), `sparring-named-${process.pid}.sock`) },
  async (server) => {
    server.disturb('*', ['lost-request', 'lost-reply']);
    for (let count = 0; count < 2; count++) {
      const socket = net.connect(server.address);
      socket.write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
      assert.deepEqual(await socket.toArray(), []);
      assert.equal((await server.nextExchange()).outcome, 'fault');
    }
  },
);

testOnAllProtocols(
  'cut-reply and stalled-reply stop after the first SSE event, or in or after a head with no body',
  async (server, client) => {
    server.route('/events', { sse: [{ data: 'one' }, { data: 'two' }] });
    server.route('/created', { status: 201 });
    server.route('/app', { listener: (_, res) => res.writeHead(201, { 'Content-Length': 0 }).end() });
    for (const [method, path, status, body] of [
      ['GET', '/events', 200, 'data: one\n\n'],
      ['GET', '/created', 201, ''],
      ['GET', '/app', 201, ''],
      ['GET', '/status/204', undefined, ''],
      ['GET', '/status/304', undefined, ''],
      ['HEAD', '/repeat/9/a', undefined, ''],
    ]) {
      server.disturb(path, ['cut-reply', 'stalled-reply']);
      const truncated = await client.request(path, { method });
      assert.deepEqual(
        [path, truncated.status, truncated.body, Boolean(truncated.error)],
        [path, status, body, true],
      );
      assert.equal((await server.nextExchange(path)).outcome, 'fault');

      const stalled = client.open(path, { method });
      const headReceived = new Promise((resolve) => stalled.upload.once('response', resolve));
      stalled.upload.end();
      await server.nextRequest(path).then(() => server.nextRequest(path));
      if (status) await headReceived;
      await stalled.waitForText(body);
      stalled.abort();
      const { outcome, response } = await server.nextExchange(path);
      assert.deepEqual([path, outcome, response?.status], [path, 'aborted', status]);
    }
  },
);

testInBothModes('a raw reply and a WebSocket can be disturbed', async (server) => {
  const head = 'HTTP/1.1 200 OK\r\nContent-Length: 8\r\n\r\n';
  server.route('/raw', { raw: [head.slice(0, 20), head.slice(20), BODY] });
  for (const [disturbance, text] of [
    ['cut-reply', `${head}aaaa`],
    ['lost-reply', ''],
    [{ fault: { at: 'head', effect: 'close', bytes: 4 } }, 'HTTP'],
    [{ fault: { at: 'body', effect: 'close', bytes: 1 } }, `${head}a`],
    [{ fault: { at: 'body', effect: 'pause', delay: 1 } }, head + BODY],
  ]) {
    server.disturb('/raw', disturbance);
    assert.equal((await sendRawRequest(server, '/raw')).text, text);
  }
  const websocketHeaders = { 'Sec-WebSocket-Key': btoa('0123456789abcdef'), 'Sec-WebSocket-Version': 13 };
  const headers = { Connection: 'Upgrade, close', Upgrade: 'websocket', ...websocketHeaders };
  server.disturb('/echo/ws', ['cut-reply', 'bad-gateway']);
  assert.equal((await sendRawRequest(server, '/echo/ws', { headers })).text, 'HTTP/1.1 ');
  assert.equal((await sendRawRequest(server, '/echo/ws', { headers })).status, 502);
});

testInBothModes(
  'on HTTP/2, no-reply and stalled-reply do not block other streams',
  { http2: true },
  async (server, t) => {
    const client = createClient(server, 'h2c');
    t.after(client.close);
    server.disturb('/repeat/*', ['no-reply', 'stalled-reply']);
    client.open('/repeat/2/a').upload.end();
    const stalled = client.open('/repeat/2/b');
    stalled.upload.end();
    await stalled.waitForText('b');
    assert.equal((await client.request('/repeat/2/c')).body, 'cc');
    assert.deepEqual([server.stats.connections, server.exchanges.length], [1, 1]);
  },
);
