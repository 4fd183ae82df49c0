import assert from 'node:assert/strict';
import { execFile, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setImmediate, setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { serve, withServer } from 'http-sparring';
import { Agent, request } from 'undici';
import { runScript } from '../../support/child.ts';
import { testEachMode, testInBothModes } from '../../support/modes.ts';
import { ON_WINDOWS, skipOnWindows } from '../../support/platform.ts';
import { OWN_PORT } from '../../support/ports.ts';
import { connectRawClient, sendRawRequest } from '../../support/raw-client.ts';

const HANG = { effect: 'hang' };

/** Connects to `port`. Resolves with 'connected', the error code, or 'hangs' if there is no result within 200 ms. */
async function probeConnection(port, host = '127.0.0.1') {
  const socket = net.connect({ port, host });
  const outcome = await once(socket, 'connect', { signal: AbortSignal.timeout(200) }).then(
    () => 'connected',
    ({ code }) => (code === 'ABORT_ERR' ? 'hangs' : code),
  );
  socket.destroy();
  return outcome;
}

async function assertConnectTimeout(url) {
  const dispatcher = new Agent({ connect: { timeout: 100 } });
  await assert.rejects(request(url, { dispatcher }), { code: 'UND_ERR_CONNECT_TIMEOUT' });
  await dispatcher.destroy();
}

describe("goOffline({ effect: 'hang' })", { skip: skipOnWindows('a backlog that drops connections') }, () => {
  testInBothModes(
    "triggers undici's connect timeout, and adds nothing to stats.connections",
    async (server) => {
      await server.goOffline(HANG);
      await assertConnectTimeout(server.uri);
      await server.goOnline();
      assert.equal((await sendRawRequest(server, '/repeat/2/a')).body, 'aa');
      assert.equal(server.stats.connections, 1);
    },
  );

  testInBothModes("triggers curl's connect timeout", async (server, t) => {
    if (spawnSync('curl', ['--version']).error) return t.skip('curl is not installed');
    await server.goOffline(HANG);
    const curl = promisify(execFile)('curl', [
      '--connect-timeout',
      '0.2',
      '-w',
      '%{num_connects}',
      server.uri,
    ]);
    await assert.rejects(curl, { code: 28, stdout: '0' });
  });

  testInBothModes(
    'applies to captured connections',
    { capture: 'shop.test', fixedRoutes: true },
    async (server) => {
      await server.goOffline(HANG);
      await Promise.all(['https://shop.test/', 'http://shop.test/'].map(assertConnectTimeout));
      await server.goOnline();
      assert.equal(await (await fetch('https://shop.test/repeat/2/a')).text(), 'aa');
    },
  );

  test("its filler sockets bypass another server's capture", () =>
    withServer({}, (server) =>
      withServer({ capture: `127.0.0.1:${server.port}` }, async (capturingServer) => {
        await server.goOffline(HANG);
        assert.equal(capturingServer.stats.connections, 0);
      }),
    ));

  testInBothModes('closes open connections, and an immediate reconnect hangs', async (server) => {
    const client = await connectRawClient(server);
    const reconnectOutcome = client.ended.then(() => probeConnection(server.port));
    await server.goOffline(HANG);
    assert.equal(await reconnectOutcome, 'hangs');
  });

  testInBothModes(
    "alternates with the effect 'refuse', and lasts until close()",
    OWN_PORT,
    async (server) => {
      for (const effect of ['refuse', 'hang', 'hang', 'refuse', 'hang']) {
        await server.goOffline({ effect });
        assert.equal(await probeConnection(server.port), effect === 'hang' ? 'hangs' : 'ECONNREFUSED');
      }
      await server.dropConnections();
      server.reset();
      assert.equal(await probeConnection(server.port), 'hangs');
      await server.close();
      assert.equal(await probeConnection(server.port), 'ECONNREFUSED');
    },
  );

  testInBothModes('a pending connection attempt succeeds after goOnline()', async (server) => {
    await server.goOffline(HANG);
    const response = sendRawRequest(server, '/repeat/2/a');
    await server.settle();
    await server.goOnline();
    assert.equal((await response).body, 'aa');
  });

  testInBothModes(
    'goOnline() waits for an imminent SYN retransmission, so that it is not refused',
    async (server, t) => {
      if (process.platform !== 'linux') return t.skip('only Linux exposes SYN retransmission timers');
      await server.goOffline(HANG);
      const startTime = performance.now();
      const response = sendRawRequest(server, '/repeat/2/a');
      await setImmediate();
      // The kernel retransmits a SYN after 1 s.
      await setTimeout(930);
      await server.goOnline();
      assert.ok(performance.now() - startTime >= 980);
      assert.equal((await response).body, 'aa');
    },
  );

  testInBothModes(
    "applies to both loopback addresses of 'localhost'",
    { address: 'localhost' },
    async (server) => {
      const hosts =
        (await probeConnection(server.port, '::1')) === 'connected' ? ['127.0.0.1', '::1'] : ['127.0.0.1'];
      await server.goOffline(HANG);
      for (const host of hosts) assert.equal(await probeConnection(server.port, host), 'hangs');
    },
  );

  testInBothModes(
    'rejects with EADDRINUSE if another server has bound the port',
    OWN_PORT,
    async (server) => {
      await server.goOffline();
      await withServer({ port: server.port }, () =>
        assert.rejects(
          server.goOffline(HANG),
          /cannot make connection attempts hang on this system: .*EADDRINUSE/,
        ),
      );
      await server.goOnline();
    },
  );

  testEachMode(
    'leaks no thread or socket, even if close() is called while it is pending',
    async (forked, t) => {
      if (process.platform !== 'linux') return t.skip('only Linux has /proc/self/task and /proc/self/fd');
      const countThreadsAndDescriptors = () =>
        ['task', 'fd'].map((kind) => readdirSync(`/proc/self/${kind}`).length);
      const runServerCycle = async () => {
        const server = await serve({ forked });
        await server.goOffline(HANG);
        await server.goOnline();
        await Promise.all([server.goOffline(HANG), server.close()]);
      };
      await runServerCycle();
      const countsBefore = countThreadsAndDescriptors();
      await runServerCycle();
      countThreadsAndDescriptors().forEach((countAfter, index) =>
        assert.ok(
          countAfter <= countsBefore[index],
          `The count rose from ${countsBefore[index]} to ${countAfter}.`,
        ),
      );
    },
  );

  testEachMode("does not keep an unref server's process alive", async (forked) => {
    const { stdout } = await runScript(`
      const server = await serve({ unref: true, forked: ${forked} });
      await server.goOffline({ effect: 'hang' });
      await server.goOnline();
      await server.goOffline({ effect: 'hang' });
      console.log('hanging');`);
    assert.equal(stdout, 'hanging\n');
  });

  test('throws on a Unix socket', () =>
    withServer({ socketPath: join(tmpdir(), `hang-${process.pid}.sock`) }, (server) => {
      assert.throws(() => server.goOffline(HANG), /'hang' requires a TCP port/);
    }));
});

test("goOffline({ effect: 'hang' }) rejects on Windows, with the reason", { skip: !ON_WINDOWS }, () =>
  withServer({}, (server) => assert.rejects(server.goOffline(HANG), /Windows refuses a connection/)),
);

testInBothModes(
  'goOffline() validates its options, and can still be passed to then()',
  OWN_PORT,
  async (server) => {
    assert.throws(
      () => server.goOffline({ effect: 'reset' }),
      /effect must be one of 'refuse', 'hang'.*'reset'/,
    );
    assert.throws(() => server.goOffline({ efect: 'hang' }), /Did you mean effect/);
    assert.throws(() => server.goOffline('hang'), /must be an object, but was 'hang'/);
    await sendRawRequest(server, '/');
    await server.nextRequest().then(server.goOffline);
    await server.nextExchange().then(server.goOffline);
    assert.equal((await sendRawRequest(server, '/')).ending, 'ECONNREFUSED');
  },
);
