// The teardown of a run, and of the whole search.
import '../support/block-dns-lookups.js';
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore, serve, withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { blockedLookups } from '../support/block-dns-lookups.js';
import { FALLBACK_OPTIONS, tryRequest, exploreWithTrace } from './clients.ts';

const ONLY_LINUX = { skip: process.platform !== 'linux' && 'Only Linux lists descriptors in /proc' };

const PRELUDE = `
  import http from 'node:http';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { explore, fastForward } from 'http-sparring';
  const tryGet = (server) => new Promise((resolve) =>
    http.get(server.url('/status/200'), { timeout: 5000 }, (response) =>
      response.on('error', () => {}).on('close', () => resolve(response.complete && response.statusCode === 200)).resume(),
    ).on('error', () => resolve(false)).on('timeout', function () { this.destroy(); }));`;

test('an aborted signal stops the search before it begins', async () => {
  const { outcome, injectionsByRun } = await exploreWithTrace(() => {}, {
    signal: AbortSignal.abort('Stop.'),
  });
  assert.deepEqual([outcome, injectionsByRun], ['Stop.', []]);
});

test('an abort ends the current run, and no further run starts', async () => {
  for (const abortedRunNumber of [1, 4, 11]) {
    const controller = new AbortController();
    const servers = [];
    let tickCount = 0;
    const { outcome } = await exploreWithTrace(
      async (server) => {
        await tryRequest(server, '/a');
        if (servers.push(server) < abortedRunNumber) return;
        servers.push(await serve());
        controller.abort('Stop.');
        for (;;) tickCount += await sleep(1, 1);
      },
      { signal: controller.signal, limit: Infinity },
    );
    const finalTickCount = tickCount;
    assert.equal(outcome, 'Stop.');
    for (const server of servers) assert.throws(() => server.route('/', 'x'), /closed/);
    assert.equal(String(Date.now), 'function now() { [native code] }');
    // Timers of equal duration fire in creation order, so a timer of the loop would fire before this one.
    await sleep(1);
    assert.deepEqual([servers.length, tickCount], [abortedRunNumber + 1, finalTickCount]);
  }
});

test('the process can exit, whatever timers and loops the runs leave pending', async () => {
  const { stdout } = await runScript(`${PRELUDE}
    const printOutcome = (body, options) => explore(body, { server: { fixedRoutes: true }, ...options }).then(({ runs }) => runs, (error) => error.only ?? error.name).then(console.log);
    await printOutcome((server) => (setInterval(() => {}, 50), setTimeout(() => {}, 3_000_000), tryGet(server)));
    await printOutcome((server) => ((async () => { for (;;) await sleep(10); })(), tryGet(server)));
    await printOutcome((server) => (void fastForward(() => sleep(1e9, 0, { ref: false }), { limit: Infinity }), tryGet(server)));
    const only = 'GET /status/200#1=unavailable';
    await printOutcome((server) => ((async () => { for (;;) await tryGet(server); })(), tryGet(server)), { only });
    await printOutcome(async (server) => { if (!(await tryGet(server))) for (;;) await sleep(60_000).then(() => tryGet(server)); }, { only });
    await printOutcome(() => new Promise(() => {}), { signal: AbortSignal.timeout(50) });`);
  assert.equal(stdout, '11\n11\n11\n1\nGET /status/200#1=unavailable\nTimeoutError\n');
});

for (const [name, attemptSource, server, expectedRuns = 2] of [
  ['node:http', 'tryGet(server)', {}],
  ['fetch', 'fetch(server.uri, { signal: AbortSignal.timeout(50) }).catch(() => {})', {}],
  ['fetch of a captured host', "fetch('https://shop.test/').catch(() => {})", { capture: 'shop.test' }],
  [
    'three concurrent fetches of a captured host',
    "Promise.allSettled([1, 2, 3].map(() => fetch('https://shop.test/')))",
    { capture: 'shop.test' },
    4,
  ],
]) {
  test(`an abort stops a loop that retries without a delay: ${name}`, async () => {
    const { stdout } = await runScript(`${PRELUDE}
      import { blockedLookups } from './test/support/block-dns-lookups.js';
      const controller = new AbortController();
      const server = ${JSON.stringify(server)};
      let attemptCount = 0;
      const retryForever = async (server) => { for (;;) await ${attemptSource}, ++attemptCount === 5 && controller.abort('Stop.'); };
      console.log(await explore(retryForever, { server, signal: controller.signal }).catch((reason) => reason));
      const finalAttemptCount = attemptCount;
      const sendOnce = (server) => ${attemptSource.replace('50', '30_000')};
      console.log(await explore(sendOnce, { server, disturbances: ['unavailable'] }));
      // Longer than the timeout of one attempt.
      await sleep(100);
      process.on('exit', () => console.log(attemptCount - finalAttemptCount, blockedLookups));`);
    assert.equal(stdout, `Stop.\n{ runs: ${expectedRuns}, missed: 0 }\n0 []\n`);
  });
}

test('a test that exceeds limit still runs its own cleanup', async () => {
  let cleanupCount = 0;
  const { outcome } = await exploreWithTrace(
    async (server) => {
      const sendRequest = () => fetch(server.url('/a'));
      await sendRequest()
        .catch(() => sleep(5000).then(sendRequest))
        .finally(() => cleanupCount++);
    },
    { disturbances: ['no-reply'], limit: '1m' },
  );
  assert.match(outcome.cause.message, /^Still waiting after 1m/);
  assert.doesNotMatch(outcome.message, /fetch failed/);
  assert.equal(cleanupCount, 2);
});

test('a request that is sent after its run has ended reaches neither the next run nor the real host', async () => {
  let strayLoopCount = 0;
  const result = await explore(
    async (server) => {
      const sendRequest = (path) =>
        fetch(`http://shop.test${path}`, { signal: AbortSignal.timeout(5000) }).catch(() => {});
      await sendRequest('/a');
      assert.deepEqual(
        server.requests.map(({ path }) => path),
        ['/a'],
      );
      void (async () => {
        for (const delayMs of [1, 2, 20_000]) await sleep(delayMs).then(() => sendRequest('/stray'));
        strayLoopCount++;
      })();
    },
    {
      server: { ...FALLBACK_OPTIONS.server, capture: 'shop.test', https: false },
      disturbances: ['unavailable', 'lost-reply'],
    },
  );
  assert.deepEqual([result, strayLoopCount, blockedLookups], [{ runs: 3, missed: 0 }, 3, []]);
});

test('the test may close its server, or take it offline', async () => {
  for (const methodName of ['close', 'goOffline'])
    assert.deepEqual(
      (await exploreWithTrace((server) => tryRequest(server, '/a').then(() => server[methodName]()))).outcome,
      {
        runs: 11,
        missed: 0,
      },
    );
});

test("a search that its runner has abandoned does not shorten a later test's delays", async () => {
  const controller = new AbortController();
  const options = { ...FALLBACK_OPTIONS, depth: 4, maxRuns: Infinity, signal: controller.signal };
  const search = explore(async (server) => {
    while (!(await tryRequest(server, '/a')));
  }, options).catch((error) => error);
  // Simulates the runner's timeout.
  await sleep(150);
  await withServer({}, async (server) => {
    server.route('/slow', { body: 'ok', delay: '300ms' });
    const startTime = performance.now();
    assert.ok(await tryRequest(server, '/slow'));
    assert.ok(performance.now() - startTime >= 299);
  });
  controller.abort('Stop.');
  assert.equal(await search, 'Stop.');
});

test('after 1,000 runs, memory, descriptors and listeners have not leaked', ONLY_LINUX, async () => {
  const { stdout, stderr } = await runScript(
    `${PRELUDE}
    import { getEventListeners } from 'node:events';
    import { readdirSync } from 'node:fs';
    const { signal } = new AbortController();
    const samples = [];
    let runs = 0;
    const body = async (server) => {
      if (++runs % 1000 === 150) {
        gc(), gc();
        const descriptors = readdirSync('/proc/self/fd').length;
        const { heapUsed, external } = process.memoryUsage();
        samples.push([heapUsed + external, descriptors, getEventListeners(signal, 'abort').length]);
      }
      // If a run were retained, this buffer would make the leak measurable.
      server.route('/unused', Buffer.alloc(20_000));
      server.route('/status/200', 'ok');
      while (!(await tryGet(server)));
    };
    while (samples.length < 2) await explore(body, { depth: 2, signal });
    console.log(JSON.stringify(samples[1].map((value, index) => value - samples[0][index])));`,
    ['--expose-gc'],
  );
  const [memoryGrowthBytes, ...countChanges] = JSON.parse(stdout);
  assert.deepEqual([stderr, countChanges], ['', [0, 0]]);
  assert.ok(memoryGrowthBytes < 3 * 2 ** 20, `${memoryGrowthBytes}`);
});
