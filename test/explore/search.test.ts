// Which runs are made, and in which order.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import http from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore, fastForward } from 'http-sparring';
import { NEEDS_UNIX_SOCKETS } from '../support/platform.ts';
import { FALLBACK_OPTIONS, tryRequest, retryUntilOk, exploreWithTrace } from './clients.ts';

const DISTURBANCE_NAMES = [
  ...['lost-request', 'unavailable', 'rate-limited', 'late-request', 'lost-reply'],
  ...['bad-gateway', 'no-reply', 'cut-reply', 'stalled-reply', 'late-reply'],
];
const ONE_DISTURBANCE = { disturbances: ['unavailable'] };

test('the undisturbed run is first, followed by one run per request and disturbance, each on a new server', async () => {
  const servers = new Set();
  const { outcome, injectionsByRun } = await exploreWithTrace(async (server) => {
    assert.equal(server.requests.length, 0);
    servers.add(server);
    await tryRequest(server, '/b');
    await tryRequest(server, '/a');
  });
  assert.deepEqual(outcome, { runs: 21, missed: 0 });
  assert.deepEqual(injectionsByRun, [
    '',
    ...['/a', '/b'].flatMap((path) => DISTURBANCE_NAMES.map((name) => `GET ${path}=${name}`)),
  ]);
  assert.equal(servers.size, 21);
  for (const server of servers) assert.throws(() => server.route('/', 'x'), /closed/);
});

test('run.disturbances grows with each injection, even if it was read at the start of the run', async () => {
  const observations = [];
  await explore(
    async (server, { disturbances }) => {
      const initialCount = disturbances.length;
      await tryRequest(server, '/a', 'POST', { body: 'hello' });
      observations.push([
        initialCount,
        ...disturbances.map(({ request, name }) => `${request.text()} ${name}`),
      ]);
      if (disturbances[0])
        assert.deepEqual(disturbances, [{ request: server.requests[0], name: 'unavailable' }]);
    },
    { ...FALLBACK_OPTIONS, ...ONE_DISTURBANCE },
  );
  assert.deepEqual(observations, [[0], [0, 'hello unavailable']]);
});

test('requests with the same path are identified by their ordinal, and the query is ignored', async () => {
  let run = 0;
  const { injectionsByRun } = await exploreWithTrace(async (server) => {
    run++;
    for (const page of [1, 2]) await tryRequest(server, `/items?page=${page}&run=${run}`);
  }, ONE_DISTURBANCE);
  assert.deepEqual(injectionsByRun, [
    '',
    'GET /items?page=1&run=2=unavailable',
    'GET /items?page=2&run=3=unavailable',
  ]);
});

test('depth: 2 also disturbs retries, and no combination runs twice', async () => {
  const { outcome, injectionsByRun } = await exploreWithTrace(
    async (server) => {
      for (const path of ['/a', '/b'])
        for (let attempt = 1; !(await tryRequest(server, `${path}?${attempt}`)); attempt++);
    },
    { ...ONE_DISTURBANCE, depth: 2 },
  );
  assert.deepEqual(outcome, { runs: 6, missed: 0 });
  assert.deepEqual(
    injectionsByRun.map((run) => run.replaceAll(/GET |=unavailable/g, '')),
    ['', '/a?1', '/b?1', '/a?1 /a?2', '/a?1 /b?1', '/b?1 /b?2'],
  );
});

test('a disturbance is not combined with one on a request that it prevents', async () => {
  const sendDependentRequests = async (server) =>
    (await tryRequest(server, '/z')) && (await tryRequest(server, '/m')) && tryRequest(server, '/a');
  assert.deepEqual(
    (await exploreWithTrace(sendDependentRequests, { ...ONE_DISTURBANCE, depth: Infinity })).outcome,
    { runs: 4, missed: 0 },
  );
});

test('concurrent requests produce the same runs, in whichever order they arrive', async () => {
  const searches = [];
  // Bit N of `orderBits` selects which request is sent first in run N.
  for (const orderBits of [0b0000, 0b1111, 0b0010, 0b0101, 0b1010]) {
    let run = 0;
    const { outcome, injectionsByRun } = await exploreWithTrace(
      async (server) => {
        const paths = (orderBits >> run++) & 1 ? ['/a', '/b'] : ['/b', '/a'];
        await Promise.all(
          paths.map((path, index) => sleep(index * 1000).then(() => tryRequest(server, path))),
        );
      },
      { ...ONE_DISTURBANCE, depth: 2 },
    );
    assert.deepEqual(outcome, { runs: 4, missed: 0 });
    searches.push(injectionsByRun.map((injections) => injections.split(/ (?=GET)/).sort()));
  }
  for (const search of searches) assert.deepEqual(search, searches[0]);
});

test('one depth is finished before the next', async () => {
  const { outcome, injectionsByRun } = await exploreWithTrace(
    async (server, { disturbances }) => {
      await retryUntilOk(server, '/a');
      await retryUntilOk(server, '/b');
      assert.ok(disturbances.length < 2 && disturbances[0]?.request.path !== '/b');
    },
    { ...ONE_DISTURBANCE, depth: 3 },
  );
  assert.equal(outcome.only, 'GET /b#1=unavailable');
  assert.equal(injectionsByRun.length, 3);
});

test('the requests option can select by body, and the only option replays with or without it', async () => {
  const body = async (server) => {
    for (const id of [1, 2])
      assert.ok(await tryRequest(server, '/a', 'POST', { body: JSON.stringify({ id }) }));
    await tryRequest(server, '/a');
  };
  const options = { ...ONE_DISTURBANCE, requests: { json: { id: 2 } } };
  const { outcome } = await exploreWithTrace(body, options);
  assert.match(outcome.message, /^1 of 2 runs failed/);
  assert.equal(outcome.only, 'POST /a#2=unavailable');
  for (const replayOptions of [options, { disturbances: ['no-reply'], depth: 2, requests: '/other' }])
    assert.deepEqual(
      (await exploreWithTrace(body, { ...replayOptions, only: outcome.only })).injectionsByRun,
      ['POST /a=unavailable'],
    );
});

test('a preflight is disturbed only if the requests option names OPTIONS', async () => {
  const headers = { origin: 'http://shop.test', 'access-control-request-method': 'PUT' };
  const body = async (server) => {
    await tryRequest(server, '/a', 'OPTIONS', { headers });
    await tryRequest(server, '/a', 'PUT');
  };
  assert.deepEqual((await exploreWithTrace(body, ONE_DISTURBANCE)).injectionsByRun, [
    '',
    'PUT /a=unavailable',
  ]);
  const matchingSearch = await exploreWithTrace(body, { ...ONE_DISTURBANCE, requests: 'OPTIONS *' });
  assert.deepEqual(matchingSearch.injectionsByRun, ['', 'OPTIONS /a=unavailable']);
});

test('a request whose path changes in every run is identified by its position', async () => {
  const createBody = (failingIndex) => async (server, run) => {
    await tryRequest(server, '/list');
    const ids = [randomUUID(), randomUUID()];
    for (const id of ids) await retryUntilOk(server, `/files/${id}`, 'PUT');
    assert.notEqual(run.disturbances[0]?.request.path, `/files/${ids[failingIndex]}`);
  };
  assert.deepEqual((await exploreWithTrace(createBody())).outcome, { runs: 31, missed: 0 });
  assert.deepEqual((await exploreWithTrace(createBody(), { ...ONE_DISTURBANCE, depth: 2 })).outcome, {
    runs: 9,
    missed: 0,
  });
  const { only } = (await exploreWithTrace(createBody(1))).outcome;
  assert.equal(only, 'PUT *#2=lost-request');
  assert.equal((await exploreWithTrace(createBody(1), { only })).outcome.only, only);
});

test('the first failure does not depend on how changing paths sort', async () => {
  for (const letters of ['abcdef', 'fedcba']) {
    const paths = [...letters];
    const body = async (server) => {
      const results = [await tryRequest(server, paths.pop()), await tryRequest(server, paths.pop())];
      assert.deepEqual(results, [true, true]);
    };
    assert.equal((await exploreWithTrace(body, ONE_DISTURBANCE)).outcome.only, 'GET *#1=unavailable');
  }
});

test('missed counts the runs whose planned request was not received', async () => {
  for (const [laterPaths, missed] of [
    [[], 10],
    // A different request at the same position is not mistaken for the missing one.
    [['/instead'], 10],
    [['/token'], 0],
  ]) {
    let paths = ['/token'];
    const { outcome } = await exploreWithTrace(async (server) => {
      for (const path of [...paths, '/data']) await tryRequest(server, path);
      paths = laterPaths;
    });
    assert.deepEqual(outcome, { runs: 21, missed });
  }
});

test('a replay counts as missed if one of its disturbances was not injected', async () => {
  const { outcome } = await exploreWithTrace((server) => tryRequest(server, '/a'), {
    only: 'GET /a#1=unavailable,GET /a#2=no-reply',
  });
  assert.deepEqual(outcome, { runs: 1, missed: 1 });
});

test('a search that injected no disturbance rejects', async () => {
  const getErrorMessage = async (body, options) => (await exploreWithTrace(body, options)).outcome.message;
  assert.match(
    await getErrorMessage(() => {}),
    /made no request to its server.*\n.*created outside the test/,
  );
  assert.match(
    await getErrorMessage((server) => tryRequest(server, '/a'), { requests: 'POST *' }),
    /no request matches the option requests, which is POST \*\.\nThe test made GET \/a#1\.$/,
  );
  let cached;
  assert.match(
    await getErrorMessage((server) => (cached ??= tryRequest(server, '/a'))),
    /^No disturbance was injected in any run.*The last run made no request\.\n.*a client or a cache that was created outside the test/,
  );
  assert.equal(
    await getErrorMessage((server) => tryRequest(server, '/a'), { only: 'GET /b#1=no-reply' }),
    "No disturbance was injected: only is 'GET /b#1=no-reply', but the test made GET /a#1.\n" +
      "If a path changes between runs, replace it with *: 'PUT *#2' is the second PUT.",
  );
});

test('a search that needs more than maxRuns rejects before it starts that depth', async () => {
  const body = (server) => retryUntilOk(server, '/a');
  assert.deepEqual((await exploreWithTrace(body, { maxRuns: 11 })).outcome, { runs: 11, missed: 0 });
  const first = await exploreWithTrace(body, { maxRuns: 10 });
  assert.match(
    first.outcome.message,
    /^explore\(\) needs 11 runs for depth 1, but maxRuns is 10\.\n.*requests:/s,
  );
  assert.equal(first.injectionsByRun.length, 1);
  const second = await exploreWithTrace(body, { maxRuns: 90, depth: 2 });
  assert.match(
    second.outcome.message,
    /at least 91 runs for depth 2.* The 11 runs up to depth 1 passed.*depth: 1/s,
  );
  assert.equal(second.injectionsByRun.length, 11);
});

test('the search is unaffected by reset() and a short history, and takes precedence over disturb()', async () => {
  const { outcome, injectionsByRun } = await exploreWithTrace(
    async (server, run) => {
      await tryRequest(server, '/a');
      server.reset();
      const testDisturbance = server.disturb('/b', 'bad-gateway');
      for (const query of ['?1', '?2']) await tryRequest(server, `/b${query}`);
      const isFirstDisturbedBySearch = run.disturbances[0]?.request.target === '/b?1';
      if (isFirstDisturbedBySearch) assert.equal(testDisturbance.requests[0].target, '/b?2');
    },
    { ...ONE_DISTURBANCE, server: { ...FALLBACK_OPTIONS.server, history: { requests: 1 } } },
  );
  assert.deepEqual(outcome, { runs: 4, missed: 0 });
  assert.deepEqual(injectionsByRun, [
    '',
    ...['/a', '/b?1', '/b?2'].map((target) => `GET ${target}=unavailable`),
  ]);
});

test("each run starts at the real time, and the server's timeout is disabled unless it is set", async () => {
  const searchStartTime = Date.now();
  const waitSeconds = [];
  const body = async (server, run) => {
    const runStartTime = Date.now();
    assert.ok(runStartTime - searchStartTime < 200_000);
    await tryRequest(server, '/a', 'GET', { signal: AbortSignal.timeout(250_000) });
    if (run.disturbances.length > 0) waitSeconds.push(Math.round((Date.now() - runStartTime) / 50_000) * 50);
  };
  for (const server of [{}, { timeout: undefined }, { timeout: '100s' }])
    await explore(body, { server, disturbances: ['no-reply', 'stalled-reply'] });
  assert.deepEqual(waitSeconds, [250, 250, 250, 250, 100, 100]);
});

test('explore() works on a Unix socket', NEEDS_UNIX_SOCKETS, async () => {
  const socketPath = join(tmpdir(), `explore-${randomUUID()}.sock`);
  const getText = () =>
    new Promise((resolve) => {
      const options = { socketPath, path: '/repeat/4/a', signal: AbortSignal.timeout(30_000) };
      const readBody = (response) => resolve(text(response).catch(() => 'broken'));
      http.get(options, readBody).on('error', () => resolve('broken'));
    });
  const body = async () => assert.ok((await getText()) === 'aaaa' || (await getText()) === 'aaaa');
  assert.deepEqual(await explore(body, { server: { socketPath, fixedRoutes: true } }), {
    runs: 11,
    missed: 0,
  });
});

test('searches can run concurrently, and inside fastForward()', async () => {
  const runSearch = (path) => explore((server) => retryUntilOk(server, path), FALLBACK_OPTIONS);
  const { emit } = process;
  const results = [
    ...(await Promise.all(['/a', '/b', '/c'].map(runSearch))),
    await fastForward(() => runSearch('/d')),
  ];
  assert.deepEqual(results, Array(4).fill({ runs: 11, missed: 0 }));
  assert.equal(process.emit, emit);
});

test('invalid arguments throw synchronously', () => {
  const body = () => assert.fail('The test body was called.');
  assert.throws(
    () => explore({}, body),
    /first argument of explore\(test\) must be a function, but was \{\}/,
  );
  for (const [options, message] of [
    [null, /options of explore\(\) must be an object/],
    [{ dept: 2 }, /Unknown key 'dept'.*Did you mean depth\?/],
    [{ strict: true }, /Unknown key 'strict'.*The server's options go in server/],
    [{ server: 'x' }, /^server must be an object with the options of serve\(\), but was 'x'/],
    [
      { server: { forked: true } },
      /^server.forked must be omitted, because a forked server does not support virtual time.*but was true/,
    ],
    [{ server: { maxconn: 0 } }, /^maxconn must be/],
    [{ depth: 0 }, /^depth must be a whole number above 0.*but was 0/],
    [{ maxRuns: 1.5 }, /^maxRuns must be a whole number above 0.*but was 1.5/],
    [{ requests: 'charges' }, /^pattern must be/],
    [{ disturbances: [] }, /^disturbances must be an array of one or more names/],
    [{ disturbances: 'no-reply' }, /^disturbances must be an array/],
    [{ disturbances: [{ delay: 5 }] }, /^disturbances must be an array/],
    [{ disturbances: ['lost-replay'] }, /'lost-replay' \(in disturbances\)\. Did you mean 'lost-reply'/],
    [{ only: '' }, /^only must be a run in the format that a failure prints/],
    [{ only: ['GET /a#1=no-reply'] }, /^only must be/],
    [{ only: 'GET /a=no-reply' }, /^only must be/],
    [{ only: 'GET /a#0=no-reply' }, /^only must be/],
    [{ only: 'GET /a?b#1=no-reply' }, /^only must be a run whose paths have no query/],
    [{ only: 'GET /a#1=no-repl' }, /'no-repl' \(in only\)/],
    [{ only: 'GET /a#1=no-reply, GET /a#1=cut-reply' }, /each request at most once/],
    [{ limit: 0 }, /^limit must be above 0/],
    [{ signal: {} }, /^signal must be an AbortSignal/],
  ])
    assert.throws(() => explore(body, options), { message });
});

test('explore() rejects under fake timers, and when the server cannot start', async (t) => {
  const body = () => assert.fail('The test body was called.');
  await assert.rejects(explore(body, { server: { directory: '/no/such/directory' } }), /no.such.directory/);
  t.mock.timers.enable({ apis: ['setTimeout'] });
  await assert.rejects(explore(body), /cannot run under fake timers/);
});
