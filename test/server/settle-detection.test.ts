// Tests how `settle()` detects activity: by byte counters, or by querying the OS. ROUNDS=200 repeats each test.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import http from 'node:http';
import net from 'node:net';
import { networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { after } from 'node:test';
import { setImmediate as waitForImmediate, setTimeout as sleep } from 'node:timers/promises';
import { withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { NEEDS_UNIX_SOCKETS, skipOnWindows } from '../support/platform.ts';
import { SLOW_PARSER, createSlowModule } from '../support/slow-module.ts';
import { startExternalPeers } from '../support/external-peers.ts';

const ROUND_COUNT = Number(process.env.ROUNDS ?? 2);
const LONG_TIMEOUT = { timeout: '30s' };
const SKIP_UNLESS_LINUX = process.platform !== 'linux' && 'requires Linux';
const hasIpv6 = Object.values(networkInterfaces()).some((addresses) =>
  addresses.some(({ address }) => address === '::1'),
);

const externalPeers = await startExternalPeers();
after(externalPeers.stop);

/** Sends four sequential requests, each in two writes, so that Nagle's algorithm delays the second write. */
async function assertDelayedBytesArrive(server, connect) {
  for (let round = 0; round < ROUND_COUNT; round++) {
    server.reset();
    const socket = connect().on('error', () => {});
    let responseCount = 0;
    const sendRequest = () => {
      socket.write('GET /status/200 HTTP/1.1\r\n');
      setImmediate(() => socket.write('Host: a.test\r\n\r\n'));
    };
    socket.on('connect', sendRequest).on('data', () => ++responseCount < 4 && sendRequest());
    await server.settle(LONG_TIMEOUT);
    assert.equal(server.requests.length, 4);
    socket.destroy();
  }
}

/** Applies `transformTable` to each read of /proc/net/tcp or tcp6. Returns an array that collects the reads. */
function mockSocketTable(t, transformTable) {
  const { readFileSync } = fs;
  const tableReads = [];
  t.mock.method(fs, 'readFileSync', (path, ...rest) => {
    const text = readFileSync(path, ...rest);
    return String(path).startsWith('/proc/net/tcp') && tableReads.push(text) ? transformTable(text) : text;
  });
  return tableReads;
}

testInBothModes(
  'settle() waits for delayed bytes from an IPv6 client',
  { skip: !hasIpv6 || SKIP_UNLESS_LINUX },
  (server) => assertDelayedBytesArrive(server, () => net.connect(server.port, '::ffff:127.0.0.1')),
);

testInBothModes(
  'settle() waits for delayed bytes if /proc/net/tcp reports only empty queues, as under gVisor',
  (server, t) => {
    mockSocketTable(t, (text) => text.replace(/ \w{8}:\w{8} /g, ' 00000000:00000000 '));
    return assertDelayedBytesArrive(server, () => net.connect(server.port, server.address));
  },
);

for (const address of ['127.0.0.1', ...(hasIpv6 ? ['::ffff:127.0.0.1'] : [])]) {
  testInBothModes(
    `settle() waits for delayed bytes from an unreferenced client socket at ${address}`,
    { skip: SKIP_UNLESS_LINUX },
    (server) =>
      assertDelayedBytesArrive(server, () => new net.Socket().connect(server.port, address).unref()),
  );
}

testInBothModes('settle() does not read /proc/net/tcp for an idle pooled connection', async (server, t) => {
  const tableReads = mockSocketTable(t, (text) => text);
  for (let round = 0; round <= ROUND_COUNT; round++) {
    await (await fetch(server.url('/status/200'))).text();
    await server.settle(LONG_TIMEOUT);
  }
  assert.deepEqual([tableReads.length, server.stats.connections], [0, 1]);
});

testEachMode('settle() waits for a slow reader on a Unix socket', NEEDS_UNIX_SOCKETS, (forked) => {
  const socketPath = join(tmpdir(), `settle-detection-${process.pid}.sock`);
  return withServer({ socketPath, forked }, async (server) => {
    for (let round = 0; round < ROUND_COUNT; round++) {
      let byteCount = 0;
      let hasEnded = false;
      http.get({ socketPath, path: '/repeat/4000000/a' }, async (response) => {
        for await (const chunk of response) {
          byteCount += chunk.length;
          for (let count = 0; count < 5; count++) await waitForImmediate();
        }
        hasEnded = true;
      });
      await server.settle(LONG_TIMEOUT);
      assert.deepEqual([byteCount, hasEnded], [4e6, true]);
    }
  });
});

testInBothModes(
  'settle() ignores a connection to the same port at another address',
  { skip: SKIP_UNLESS_LINUX },
  (server) =>
    withServer({ address: '127.0.0.2', port: server.port }, async (otherServer) => {
      await otherServer.goOffline({ effect: 'hang' });
      const socket = net.connect(otherServer.port, otherServer.address).on('error', () => {});
      await server.settle();
      assert.equal(socket.connecting, true);
      socket.destroy();
    }),
);

for (const [name, runOperation, skip] of [
  ['dns.resolve4', externalPeers.resolve4, skipOnWindows('a quick way to see a DNS query')],
  ['WebAssembly', () => WebAssembly.compile(createSlowModule()), SKIP_UNLESS_LINUX],
  ['a zero-delay timer', () => sleep(0)],
]) {
  testInBothModes(`settle() waits for a request that depends on ${name}`, { skip }, async (server) => {
    for (let round = 1; round <= Math.max(ROUND_COUNT, 10); round++) {
      const answered = runOperation().then(() =>
        once(http.get(server.url('/status/204'), { agent: false }), 'close'),
      );
      await server.settle(LONG_TIMEOUT);
      assert.equal(server.exchanges.length, round);
      await answered;
    }
  });
}

testEachMode("settle() waits for a request that depends on compiling undici's parser", async (forked) => {
  const { stdout } = await runScript(`
    const server = await serve({ forked: ${forked} });
    ${SLOW_PARSER}
    const answered = undici.request(server.url('/status/204'));
    await server.settle();
    console.log(server.exchanges.length);
    await answered.then(server.close);`);
  assert.equal(stdout, '1\n');
});
