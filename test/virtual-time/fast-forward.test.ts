// Which timers and clocks fastForward() advances, which stay real, and what it restores afterwards.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import timers from 'node:timers';
import { scheduler, setInterval as iterateInterval, setTimeout as sleep } from 'node:timers/promises';
import { fastForward, serve, withServer } from 'http-sparring';
import { delay, firstValueFrom } from 'rxjs';
import { Client } from 'undici';
import { runScript } from '../support/child.ts';
import { waitForEvent } from '../support/events.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { NEEDS_UNIX_SOCKETS } from '../support/platform.ts';
import { createClient, PROTOCOLS } from '../support/protocols.ts';
import { connectRawClient } from '../support/raw-client.ts';
import { assertDuration, getRequestIntervals } from './suite/harness.js';

const realNow = performance.now.bind(performance);
const MINUTE_MS = 60_000;

/**
 * Returns the duration of `work` in milliseconds, on the caller's clock. `work` must start the timers that it awaits.
 * Otherwise the result is too short by the real time since they started.
 */
async function measureDuration(work) {
  const startTime = performance.now();
  await work();
  return performance.now() - startTime;
}

test('fastForward() resolves with the result of work, and rejects with its error', async () => {
  const error = new Error('mine');
  assert.equal(await fastForward(() => 7), 7);
  assert.equal(await fastForward(() => sleep(MINUTE_MS, 8)), 8);
  await assert.rejects(
    fastForward(() => assert.fail(error)),
    (thrown) => thrown === error,
  );
  await assert.rejects(
    fastForward(() => sleep(MINUTE_MS).then(() => Promise.reject(error))),
    (thrown) => thrown === error,
  );
});

test('invalid arguments throw synchronously', () => {
  assert.throws(
    () => fastForward(Promise.resolve()),
    /first argument of fastForward\(work\) must be a function/,
  );
  assert.throws(() => fastForward(() => {}, { limit: '1d' }), /^TypeError: limit must be .* but was '1d'/);
  assert.throws(() => fastForward(() => {}, { limit: 0 }), /^RangeError: limit must be above 0/);
  assert.throws(() => fastForward(() => {}, { limt: 5 }), /Did you mean limit/);
  assert.throws(() => fastForward(() => {}, '5m'), /options of fastForward\(\) must be an object/);
});

for (const [name, wait] of Object.entries({
  setTimeout: () => new Promise((resolve) => setTimeout(resolve, 5 * MINUTE_MS)),
  'node:timers': () => new Promise((resolve) => timers.setTimeout(resolve, 5 * MINUTE_MS).unref()),
  setInterval: () =>
    new Promise((resolve) => {
      let tickCount = 0;
      const interval = setInterval(() => ++tickCount === 5 && resolve(clearInterval(interval)), MINUTE_MS);
    }),
  'timers/promises': async () => {
    await scheduler.wait(3 * MINUTE_MS);
    let tickCount = 0;
    for await (const tick of iterateInterval(MINUTE_MS, 1)) if ((tickCount += tick) === 2) break;
  },
  'AbortSignal.timeout': () => once(AbortSignal.timeout(5 * MINUTE_MS), 'abort'),
  'socket.setTimeout': () => once(new net.Socket().setTimeout(5 * MINUTE_MS), 'timeout'),
  'a timer that is refreshed': () =>
    new Promise((resolve) => {
      const timer = setTimeout(resolve, 3 * MINUTE_MS);
      setTimeout(() => timer.refresh(), 2 * MINUTE_MS);
    }),
})) {
  test(`virtual time advances for ${name}`, async () =>
    assertDuration(await fastForward(() => measureDuration(wait)), 5 * MINUTE_MS));
}

test('timers fire in order of expiry, and a cleared timer never fires', () =>
  fastForward(async () => {
    const fired = [];
    const delaysByName = { d: 40_000, b: 20_000, c: 20_000, x: 30_000, a: 10_000 };
    const timeouts = Object.entries(delaysByName).map(([name, delayMs]) =>
      setTimeout(() => fired.push(name), delayMs),
    );
    await sleep(29_990);
    clearTimeout(timeouts[3]);
    await sleep(20_000);
    assert.equal(fired.join(''), 'abcd');
  }));

test('Date, performance.now() and process.hrtime() all advance', () =>
  fastForward(async () => {
    const startHrtime = process.hrtime();
    const clocks = [
      () => Date.now(),
      () => new Date().getTime(),
      () => new (class extends Date {})().getTime(),
      () => performance.now(),
      () => Number(process.hrtime.bigint()) / 1e6,
      () => process.hrtime()[0] * 1000 + process.hrtime()[1] / 1e6,
      () => process.hrtime(startHrtime)[0] * 1000 + process.hrtime(startHrtime)[1] / 1e6,
    ];
    const initialTimes = clocks.map((readClock) => readClock());
    await sleep(61_500);
    // The last two clocks call `hrtime` twice, and the seconds can roll over between the calls.
    for (const [index, readClock] of clocks.entries())
      assertDuration(readClock() - initialTimes[index], 61_500, index > 4 ? 1000 : 1);
    assertDuration(Date.parse(Date()) - initialTimes[0], 61_500, 1000);
    assert.deepEqual([new Date(5).getTime(), new Date().constructor, Date.UTC(1970)], [5, Date, 0]);
    assert.ok(new Date() instanceof Date);
  }));

test('after the call, every patch is removed and the clocks return real time', async () => {
  const timer = setTimeout(() => {});
  const getPatchTargets = () => [
    ...[Date, Date.now, Date.prototype.constructor, performance.now, process.hrtime, process.hrtime.bigint],
    ...[timer.refresh, net.Socket.prototype._write, net.Socket.prototype._writev],
    ...[WebAssembly.compile, crypto.subtle.digest],
  ];
  const originals = getPatchTargets();
  const retained = await fastForward(async () => {
    await sleep(9 * MINUTE_MS);
    assert.ok(getPatchTargets().every((target, index) => target !== originals[index]));
    return { Date, now: Date.now };
  });
  assert.deepEqual(getPatchTargets(), originals);
  for (const time of [retained.now(), new retained.Date().getTime()])
    assert.ok(Math.abs(time - Date.now()) < MINUTE_MS);
});

test('a timer that outlives the call fires at its original real-time deadline', async () => {
  const startTime = realNow();
  const { late } = await fastForward(async () => {
    const late = sleep(300);
    await sleep(280);
    return { late };
  });
  await late;
  assert.ok(realNow() - startTime >= 295);
});

test('timers created outside the call use real time, whether they started before or during it', async () => {
  const startTime = realNow();
  const outsideDuration = sleep(100).then(() => measureDuration(() => sleep(100)));
  await fastForward(async () => {
    await sleep(MINUTE_MS);
    assertDuration(await outsideDuration, 100, 5);
    assert.ok(realNow() - startTime >= 195);
    assertDuration(await measureDuration(() => sleep(MINUTE_MS)), MINUTE_MS);
  });
});

test('nested calls share one clock', () =>
  fastForward(async () => {
    const outerDuration = measureDuration(() => sleep(3 * MINUTE_MS));
    assertDuration(await measureDuration(() => fastForward(() => sleep(2 * MINUTE_MS))), 2 * MINUTE_MS);
    assertDuration(await outerDuration, 3 * MINUTE_MS);
  }));

test('concurrent calls can share a server', () =>
  withServer({ timeout: Infinity }, async (server) => {
    const measureRequest = (seconds) =>
      fastForward(async () => {
        await sleep(seconds * 1000);
        const url = server.url(`/delay/${seconds}`);
        return measureDuration(() => fetch(url, { signal: AbortSignal.timeout(100_000) }).catch(() => {}));
      });
    const durations = await Promise.all([20, 80, 150].map(measureRequest));
    for (const [index, expectedMs] of [20_000, 80_000, 100_000].entries())
      assertDuration(durations[index], expectedMs);
  }));

test('concurrent calls can share a connection, and a job queue', () =>
  withServer({ http2: true }, async (server) => {
    const client = createClient(server, 'h2c');
    const durations = await Promise.all(
      [1, 20].map((seconds) => fastForward(() => measureDuration(() => client.request(`/delay/${seconds}`)))),
    );
    client.close();
    assertDuration(durations[1], 20_000);

    // Each job is started by the previous job.
    const jobs = [];
    const runJob = () => sleep(MINUTE_MS).then(() => jobs.shift()(jobs.length > 0 && runJob()));
    const enqueueJob = () => new Promise((resolve) => jobs.push(resolve) === 1 && runJob());
    const startTime = performance.now();
    const endTimes = await Promise.all(
      [1, 2, 3].map(() => fastForward(() => enqueueJob().then(() => performance.now()))),
    );
    assertDuration(endTimes[2] - startTime, 3 * MINUTE_MS);
  }));

test("undici's connect timeout is reported before virtual time advances further", () =>
  withServer({ https: { trust: true } }, (server) =>
    fastForward(async () => {
      server.failConnections({ at: 'handshake', effect: 'hang' });
      const sendRequest = () => fetch(server.uri, { signal: AbortSignal.timeout(50_000) });
      const assertConnectTimeout = () =>
        assert.rejects(sendRequest, ({ cause }) => cause.code === 'UND_ERR_CONNECT_TIMEOUT');
      assertDuration(await measureDuration(assertConnectTimeout), 10_000, 500);
    }),
  ));

test('a stream that started before the call uses virtual time from its next chunk on', () =>
  withServer({}, async (server) => {
    let release;
    const released = new Promise((resolve) => (release = resolve));
    async function* generateBody() {
      yield 'a';
      yield await released;
      yield await sleep(40_000, 'c');
    }
    server.route('/', { body: generateBody() });
    const response = await fetch(server.uri);
    assert.equal(await fastForward(() => release('b') ?? response.text()), 'abc');
  }));

for (const clock of ['real', 'test']) {
  for (const protocol of PROTOCOLS) {
    test(`a server's delays and Date headers use virtual time [${protocol}, clock: ${clock}]`, () =>
      withServer({ clock, https: true, http2: true }, async (server) => {
        const client = createClient(server, protocol);
        await client.request('/status/200');
        server.route('/drip', { body: 'abc', delay: '20s', throttle: { bytes: 1, every: '20s' } });
        server.route('/handler', () => sleep(40_000, 'slept'));
        server.route('/listener', {
          listener: (_request, response) => setTimeout(() => response.end(), 40_000),
        });
        await fastForward(async () => {
          for (const path of ['/drip', '/handler', '/listener', '/status/200']) {
            const { headers } = await client.request(path);
            assertDuration(Date.now() - Date.parse(headers.date), path === '/drip' ? 40_000 : 0, 50);
          }
        });
        client.close();
        for (const [index, expectedMs] of [60_000, 40_000, 40_000].entries()) {
          assertDuration(server.exchanges[index + 1].duration, expectedMs);
          assertDuration(getRequestIntervals(server)[index + 1], expectedMs);
        }
      }));
  }

  test(`server timers that started before the call also use virtual time [clock: ${clock}]`, () =>
    withServer({ clock }, async (server) => {
      server.route('/drip', { body: 'abc', delay: '40s', throttle: { bytes: 1, every: '40s' } });
      const idleClient = await connectRawClient(server);
      const pendingResponse = fetch(server.url('/drip'));
      await server.settle();
      const justSentResponse = fetch(server.url('/drip'));
      await fastForward(async () => {
        const timeUntilClose = measureDuration(() => once(idleClient.socket, 'close'));
        for (const response of [pendingResponse, justSentResponse])
          assert.equal(await (await response).text(), 'abc');
        assertDuration(await timeUntilClose, MINUTE_MS, 5000);
      });
      for (const { duration } of server.exchanges) assertDuration(duration, 120_000);
    }));
}

test('virtual time advances with a server on a Unix socket', NEEDS_UNIX_SOCKETS, () => {
  const socketPath = join(tmpdir(), `skip-${process.pid}.sock`);
  return withServer({ socketPath }, (server) =>
    fastForward(async () => {
      server.route('/large', { body: Buffer.alloc(8 * 2 ** 20), delay: '25s' });
      server.route('/stuck', { fault: { at: 'upload', effect: 'hang' } });
      const fetchBodyLength = async (path, body) => {
        const request = http.request({
          socketPath,
          path,
          method: 'POST',
          signal: AbortSignal.timeout(30_000),
        });
        const [response] = await once(request.end(body), 'response');
        return Buffer.concat(await response.toArray()).length;
      };
      assert.equal(await fetchBodyLength('/large'), 8 * 2 ** 20);
      await assert.rejects(fetchBodyLength('/stuck', Buffer.alloc(8 * 2 ** 20)), { name: 'AbortError' });
    }),
  );
});

test('virtual time advances for a node:http server, directly and as a forward backend', async (t) => {
  const backend = http.createServer((_request, response) => setTimeout(() => response.end('late'), 25_000));
  await once(backend.listen(0, '127.0.0.1'), 'listening');
  t.after(() => backend.close().closeAllConnections());
  const url = `http://127.0.0.1:${backend.address().port}`;
  await withServer({ forward: url }, (server) =>
    fastForward(async () => {
      for (const target of [url, server.uri, url]) {
        const fetchText = async () => (await fetch(target, { signal: AbortSignal.timeout(30_000) })).text();
        assertDuration(await measureDuration(fetchText), 25_000);
      }
    }),
  );
});

testEachMode(
  "a client's back-off is recorded in the journal, which stays in order after the call",
  (forked) =>
    withServer({ forked, timeout: Infinity }, async (server) => {
      const fetchDateHeader = async (status) =>
        (await fetch(server.url(`/status/${status}`))).headers.get('date');
      await fastForward(async () => {
        await fetchDateHeader(201);
        await sleep(5 * MINUTE_MS);
        assertDuration(Date.now() - Date.parse(await fetchDateHeader(202)), 0, 50);
        fetch(server.url('/fault/head/hang')).catch(() => {});
        await server.nextRequest('/fault/head/hang');
      });
      assertDuration(Date.now() - Date.parse(await fetchDateHeader(203)), 0, 50);
      await server.dropConnections();
      assertDuration(getRequestIntervals(server)[0], 5 * MINUTE_MS);
      assertDuration(server.exchanges.at(-1).duration, 0);
      const lines = server.timeline().match(/^.*request: .*$/gm);
      assert.deepEqual(
        lines.map((line) => line.split('/').at(-1)),
        ['201', '202', 'hang', '203'],
      );
      assertDuration(parseFloat(lines[3]), 5 * MINUTE_MS);
    }),
);

testInBothModes("a subscriber's timers use virtual time", (server) =>
  fastForward(async () => {
    const delayedExchange = firstValueFrom(server.exchanges$.pipe(delay(40_000)));
    assertDuration(
      await measureDuration(() => fetch(server.url('/status/200')).then(() => delayedExchange)),
      40_000,
    );
  }),
);

testInBothModes(
  'the timeout of nextRequest() uses real time, and is reported instead of the limit',
  (server) =>
    fastForward(async () => {
      const startTime = realNow();
      const interval = setInterval(() => {}, MINUTE_MS);
      await assert.rejects(
        server.nextRequest('/never', { timeout: '1.3s' }),
        /^Error: Timed out after 1.3s waiting for/,
      );
      clearInterval(interval);
      assert.ok(realNow() - startTime >= 1300);
    }),
);

testInBothModes('virtual time does not advance while settle() is pending', (server) =>
  fastForward(async () => {
    const retriedRequest = fetch(server.url('/status/503')).then(() =>
      sleep(MINUTE_MS).then(() => fetch(server.uri)),
    );
    await server.settle();
    assert.equal(server.requests.length, 1);
    await retriedRequest;
  }),
);

test(
  'the server detects that a client has aborted a stalled upload',
  { skip: process.platform !== 'linux' },
  () =>
    withServer({}, (server) =>
      fastForward(async () => {
        server.route('/', { fault: { at: 'upload', effect: 'hang' } });
        const closed = waitForEvent(server, 'connection-close');
        const init = {
          method: 'POST',
          body: Buffer.alloc(32 * 2 ** 20),
          signal: AbortSignal.timeout(30_000),
        };
        await assert.rejects(fetch(server.uri, init), { name: 'TimeoutError' });
        assert.equal((await closed).reason, 'client');
      }),
    ),
);

test('a certificate is valid in real time, however far virtual time has advanced', () =>
  fastForward(
    async () => {
      for (let day = 0; day < 4000; day += 20) await sleep(20 * 24 * 60 * MINUTE_MS);
      const server = await serve({ https: { trust: true } });
      assert.equal((await fetch(server.url('/status/201'))).status, 201);
      await server.close();
    },
    { limit: Infinity },
  ));

for (const apis of [['setTimeout'], ['setInterval'], ['setImmediate'], ['Date']]) {
  test(`fastForward() rejects while ${apis} is fake`, async (t) => {
    const work = t.mock.fn();
    t.mock.timers.enable({ apis });
    await assert.rejects(fastForward(work), new RegExp(`cannot run under fake timers, but ${apis} is fake`));
    assert.equal(work.mock.callCount(), 0);
  });
}

test('a spy on setTimeout does not count as a fake timer', async (t) => {
  t.mock.method(globalThis, 'setTimeout');
  assert.equal(await fastForward(() => new Promise((resolve) => setTimeout(resolve, MINUTE_MS, 'ok'))), 'ok');
});

test('fastForward() rejects if the timer internals of Node are not supported', async () => {
  const { stdout } = await runScript(`
    import { fastForward } from 'http-sparring';
    Object.getPrototypeOf(setTimeout(() => {})).refresh = function () { return this; };
    const { now } = Date;
    await fastForward(() => console.log('ran')).catch((error) => console.log(error.message, Date.now === now));`);
  assert.match(
    stdout,
    /^fastForward\(\) cannot advance time on Node [\d.]+, whose timer internals .* true\n$/,
  );
});

test("the next test's request uses real time, even if an abandoned call's pool sends it", () =>
  withServer({}, async (server) => {
    const pool = new Client(server.origin);
    const sendRequest = async (path) => (await pool.request({ method: 'GET', path })).body.dump();
    const heldRequest = firstValueFrom(server.intercept('/held'));
    let child;
    let isFinished = false;
    const call = fastForward(
      async () => {
        // The child process blocks virtual time until the next test has sent its request.
        child = spawn(process.execPath, ['-e', 'process.stdin.resume()']);
        await sendRequest('/held');
        while (!isFinished) await sleep(1000);
      },
      { limit: Infinity },
    );
    // Simulates a runner's timeout.
    await sleep(101);
    const startTime = realNow();
    const nextTestRequest = sendRequest('/delay/1');
    void (await heldRequest).reply('ok');
    child.stdin.end();
    await nextTestRequest;
    isFinished = true;
    await call.finally(() => pool.destroy());
    assert.ok(realNow() - startTime >= 1000);
  }));

for (const [event, errorSource] of Object.entries({
  uncaughtException: 'setImmediate(() => { throw new Error(); })',
  unhandledRejection: 'Promise.reject(new Error())',
})) {
  test(`after an ${event}, which makes a runner end the test, the next test's requests use real time`, async () => {
    const { stdout } = await runScript(`
      import { setTimeout as sleep } from 'node:timers/promises';
      import { fastForward } from 'http-sparring';
      const server = await serve();
      const ended = new Promise((resolve) => process.on('${event}', resolve));
      let isFinished = false;
      const call = fastForward(async () => { ${errorSource}; while (!isFinished) await sleep(1000); }, { limit: Infinity });
      await ended;
      const startTime = performance.now();
      await fetch(server.url('/delay/0.5'));
      console.log(performance.now() - startTime >= 500);
      isFinished = true;
      await call.then(server.close);`);
    assert.equal(stdout, 'true\n');
  });
}

test('settle() does not load the virtual time code', async () => {
  const { stdout } = await runScript(`
    import { createRequire } from 'node:module';
    import { basename } from 'node:path';
    const server = await serve();
    await server.settle();
    console.log(Object.keys(createRequire(import.meta.url).cache).map((path) => basename(path)).filter((name) => name.endsWith('.js')).join());
    await server.close();`);
  assert.equal(stdout, 'index.js,settle.js,idle-detection.js\n');
});

test('the pause before a reset uses virtual time, the client still receives ECONNRESET, and settle() still waits for it', () =>
  withServer({ https: true }, (server) =>
    fastForward(async () => {
      const client = createClient(server, 'https');
      server.route('/reset', { body: 'ab', fault: { at: 'body', effect: 'reset' } });
      const getClockOffsetMs = () => performance.now() - realNow();
      // On a busy machine, a pause can end in real time before virtual time advances.
      for (let remainingAttempts = 200; remainingAttempts > 0 && getClockOffsetMs() < 50; remainingAttempts--)
        assert.equal((await client.request('/reset')).error, 'ECONNRESET');
      assert.ok(getClockOffsetMs() >= 50);

      const { length } = server.exchanges;
      const lastResponse = client.request('/reset');
      await server.settle({ timeout: '30s' });
      assert.equal(server.exchanges[length]?.outcome, 'fault');
      await lastResponse;
    }),
  ));
