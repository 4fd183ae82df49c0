// Each test asserts immediately after `settle()`, without any other wait. ROUNDS=200 repeats each test.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { Worker } from 'node:worker_threads';
import { brotliCompress, constants, gzipSync } from 'node:zlib';
import got from 'got';
import { withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { skipOnWindows } from '../support/platform.ts';
import { createClient, testOnAllProtocols } from '../support/protocols.ts';
import { connectRawClient } from '../support/raw-client.ts';

const ROUND_COUNT = Number(process.env.ROUNDS ?? 2);
const LONG_TIMEOUT = { timeout: '30s' };
const LARGE_BODY = randomBytes(8 * 2 ** 20);
const LOCALHOST_OPTIONS = { address: 'localhost', history: { requests: 4 } };
const ON_LINUX = process.platform === 'linux';

/** Returns an object that receives `value` or `error` when `promise` settles. */
function trackPromise(promise) {
  const state = {};
  promise.then(
    (value) => Object.assign(state, { value }),
    (error) => Object.assign(state, { error }),
  );
  return state;
}

async function repeatWithReset(server, callback) {
  for (let round = 0; round < ROUND_COUNT; round++) {
    server.reset();
    await callback(round);
  }
}

testOnAllProtocols(
  'settle() waits for three sequential requests, on a new and on a reused connection',
  LOCALHOST_OPTIONS,
  (server, sharedClient) =>
    repeatWithReset(server, async (round) => {
      const client = round % 2 ? sharedClient : createClient(server, sharedClient.protocol);
      const sendRequest = () => client.request('/repeat/2/a');
      const result = trackPromise(sendRequest().then(sendRequest).then(sendRequest));
      await server.settle(LONG_TIMEOUT);
      assert.deepEqual([result.value?.body, server.exchanges.length], ['aa', 3]);
      if (client !== sharedClient) client.close();
    }),
);

testOnAllProtocols('settle() waits for a large body to be echoed', LOCALHOST_OPTIONS, (server, client) =>
  repeatWithReset(server, async () => {
    const result = trackPromise(client.request('/echo/body', { body: LARGE_BODY }));
    await server.settle(LONG_TIMEOUT);
    assert.equal(result.value?.bytes.length, LARGE_BODY.length);
  }),
);

testOnAllProtocols(
  'settle() waits for delayed, hanging and intercepted requests to arrive, but not for their responses',
  (server, client) =>
    repeatWithReset(server, async () => {
      const heldRequests = [];
      server.intercept('/held').subscribe((heldRequest) => heldRequests.push(heldRequest));
      const waitingClients = ['/delay/50', '/fault/head/hang'].map(() =>
        createClient(server, client.protocol),
      );
      const pendingResults = [
        waitingClients[0].request('/delay/50'),
        waitingClients[1].request('/fault/head/hang'),
      ].map(trackPromise);
      const heldResult = trackPromise(client.request('/held'));
      await server.settle(LONG_TIMEOUT);
      assert.deepEqual(
        [server.requests.length, heldRequests.length, pendingResults, heldResult],
        [3, 1, [{}, {}], {}],
      );
      void heldRequests[0].reply({
        body: (async function* () {
          yield* ['a', 'b', 'c'];
        })(),
      });
      for (const waitingClient of waitingClients) waitingClient.close();
      await server.settle(LONG_TIMEOUT);
      assert.deepEqual([heldResult.value?.body, server.exchanges.length], ['abc', 3]);
    }),
);

testOnAllProtocols(
  'settle() waits for a reset fault, a newly written file and a compressed body',
  { directory: true },
  (server, client) =>
    repeatWithReset(server, async () => {
      server.route('/packed', { body: LARGE_BODY.subarray(0, 2 ** 19), encoding: 'gzip' });
      for (const [path, isExpected] of [
        ['/fault/body/reset', ({ error }) => error],
        ['/file', ({ body }) => body === 'fresh'],
        ['/packed', ({ bytes }) => bytes.length > 2 ** 19],
      ]) {
        writeFileSync(join(server.directory, 'file'), 'fresh');
        const result = trackPromise(client.request(path));
        await server.settle(LONG_TIMEOUT);
        assert.ok(result.value && isExpected(result.value), path);
      }
    }),
);

const GZIPPED_ZEROS = gzipSync(Buffer.alloc(4 * 2 ** 20));
for (const [name, download] of Object.entries({
  fetch: async (url) => (await (await fetch(url)).arrayBuffer()).byteLength,
  'got on HTTP/2': async (url) => (await got(url, { http2: true }).buffer()).length,
})) {
  const options = { ...LOCALHOST_OPTIONS, https: { trust: true }, http2: true };
  testInBothModes(
    `settle() waits for ${name} to follow a redirect and decompress the body`,
    options,
    (server, t) => {
      if (!ON_LINUX) return t.skip("a client's zlib activity is observable only on Linux");
      return repeatWithReset(server, async () => {
        server.route('/zeros', { body: GZIPPED_ZEROS, headers: { 'Content-Encoding': 'gzip' } });
        const result = trackPromise(download(server.url('/redirect/zeros')));
        await server.settle(LONG_TIMEOUT);
        assert.deepEqual(result, { value: 4 * 2 ** 20 });
      });
    },
  );
}

testInBothModes('settle() waits for a request that depends on one long zlib job', (server, t) => {
  if (!ON_LINUX) return t.skip("a client's zlib activity is observable only on Linux");
  const slowOptions = { chunkSize: 2 ** 20, params: { [constants.BROTLI_PARAM_QUALITY]: 11 } };
  return repeatWithReset(server, async () => {
    brotliCompress(LARGE_BODY.subarray(0, 2 ** 15), slowOptions, (_error, body) => {
      http
        .request(server.url('/echo/head'), { method: 'POST', agent: false }, (response) => response.resume())
        .end(body);
    });
    await server.settle(LONG_TIMEOUT);
    assert.equal(server.exchanges.length, 1);
  });
});

testInBothModes("settle() waits for bytes delayed by Nagle's algorithm", (server) => {
  return repeatWithReset(server, async () => {
    const client = await connectRawClient(server);
    client.socket.setNoDelay(false);
    // After one exchange, the kernel delays the ACKs of the server's socket.
    await client.write('GET /repeat/2/z HTTP/1.1\r\nHost: localhost\r\n\r\n');
    await client.waitForText('zz');
    await client.write('POST /delay/50 HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\n\r\n');
    await client.write('body');
    await server.settle(LONG_TIMEOUT);
    assert.equal(server.requests[1]?.text(), 'body');
    client.socket.destroy();
  });
});

testInBothModes(
  'settle() waits until each connection of a burst above maxconn is refused or answered',
  { maxconn: 3 },
  (server) =>
    repeatWithReset(server, async () => {
      const sockets = Array.from({ length: 12 }, () => net.connect(server.port, server.address));
      for (const socket of sockets)
        socket
          .on('error', () => {})
          .resume()
          .write('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n');
      await server.settle(LONG_TIMEOUT);
      assert.deepEqual([sockets.filter(({ closed }) => closed).length, server.exchanges.length], [9, 3]);
      for (const socket of sockets) socket.destroy();
      await server.settle(LONG_TIMEOUT);
      assert.equal(server.stats.openConnections, 0);
    }),
);

testInBothModes('settle() waits for an active reader, but not for a paused one', (server) =>
  repeatWithReset(server, async () => {
    const [response] = await once(http.get(server.url('/repeat/20000000/a'), { agent: false }), 'response');
    await Promise.all([server.settle(LONG_TIMEOUT), server.settle(LONG_TIMEOUT)]);
    assert.equal(server.exchanges.length, 0);
    response.resume();
    await server.settle(LONG_TIMEOUT);
    assert.equal(response.readableEnded, true);
  }),
);

testEachMode('settle() waits for the first fetch of a process', async (forked) => {
  for (let round = 0; round < ROUND_COUNT / 10; round++) {
    const { stdout } = await runScript(`
      const server = await serve({ forked: ${forked} });
      fetch(server.url('/repeat/2/a')).then((response) => response.text()).then(console.log);
      await server.settle({ timeout: '30s' });
      console.log('settled');
      await server.close();`);
    assert.equal(stdout, 'aa\nsettled\n');
  }
});

testInBothModes('settle() times out during endless traffic, and reports the activity', async (server) => {
  const [response] = await once(http.get(server.url(`/repeat/${2 ** 40}/a`), { agent: false }), 'response');
  response.on('error', () => {}).resume();
  await assert.rejects(server.settle({ timeout: '300ms' }), (error) => {
    // The message names the last activity observed. Between two reads, that may be garbage collection.
    assert.match(
      error.message,
      /^Waited 300ms for the server to settle, but (bytes were|the timeout expired|a DNS (lookup|query)|Node's helper)/,
    );
    return error.stack.includes('settle.test.ts');
  });
});

test("settle() ignores another server's stream, a busy worker and a setImmediate loop", () =>
  withServer({}, async (server) => {
    await server.settle(LONG_TIMEOUT);
    const worker = new Worker('for (;;);', { eval: true, execArgv: [] });
    let immediate;
    const scheduleImmediate = () => (immediate = setImmediate(scheduleImmediate));
    scheduleImmediate();
    try {
      await withServer({}, async (otherServer) => {
        const [response] = await once(
          http.get(otherServer.url('/chunks?count=1000000&every=0.001')),
          'response',
        );
        response.on('error', () => {}).resume();
        await server.settle(LONG_TIMEOUT);
      });
    } finally {
      clearImmediate(immediate);
      await worker.terminate();
    }
  }));

testInBothModes(
  'settle() waits for a connection that can succeed, but not for one that hangs',
  async (server, t) => {
    if (!ON_LINUX) return t.skip('a connection attempt is known to hang only on Linux');
    await server.goOffline({ effect: 'hang' });
    const socket = net.connect(server.port, server.address);
    await server.settle(LONG_TIMEOUT);
    assert.equal(socket.connecting, true);
    await server.goOnline();
    await server.settle(LONG_TIMEOUT);
    assert.equal(server.stats.connections, 1);
    socket.destroy();
  },
);

test('settle() works on a Unix socket', { skip: skipOnWindows('Unix sockets') }, () => {
  const socketPath = join(tmpdir(), `settle-${process.pid}.sock`);
  return withServer({ socketPath }, (server) =>
    repeatWithReset(server, async () => {
      let hasEnded = false;
      http.get({ socketPath, path: '/repeat/5000000/a' }, (response) =>
        response.resume().on('end', () => (hasEnded = true)),
      );
      await server.settle(LONG_TIMEOUT);
      assert.ok(hasEnded);
    }),
  );
});

testInBothModes('settle() validates its options, and resolves during and after close()', async (server) => {
  assert.throws(() => server.settle({ timeout: 0 }), /timeout must be above 0/);
  assert.throws(() => server.settle({ timout: 1 }), /Did you mean timeout/);
  await Promise.all([server.settle(LONG_TIMEOUT), server.close()]);
  await server.settle(LONG_TIMEOUT);
});

for (const size of ['1', '64']) {
  test(
    `a late UV_THREADPOOL_SIZE of ${size} does not change which threads are awaited`,
    { skip: !ON_LINUX },
    async () => {
      const { stdout } = await runScript(`
      import { pbkdf2 } from 'node:crypto';
      import { once } from 'node:events';
      import { stat } from 'node:fs/promises';
      import { Worker } from 'node:worker_threads';
      await stat('.');
      process.env.UV_THREADPOOL_SIZE = '${size}';
      const server = await serve();
      let completedCount = 0;
      for (let index = 0; index < 4; index++) {
        pbkdf2('a', 'b', 100_000, 32, 'sha256', () => completedCount++);
        await server.settle({ timeout: '20s' });
        console.log(completedCount);
      }
      const busyWorker = new Worker('for (;;);', { eval: true, execArgv: [] });
      await once(busyWorker, 'online');
      await server.settle({ timeout: '20s' });
      await Promise.all([busyWorker.terminate(), server.close()]);`);
      assert.equal(stdout, '1\n2\n3\n4\n');
    },
  );
}
