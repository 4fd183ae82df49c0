// What makes a run fail, and the message of the resulting error.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore } from 'http-sparring';
import { createClient } from '../support/protocols.ts';
import { tryRequest, retryUntilOk, exploreWithTrace } from './clients.ts';

const getOutcome = async (body, options) => (await exploreWithTrace(body, options)).outcome;
const assertUndisturbed = (run) => assert.ok(run.disturbances.length === 0, 'The run was disturbed.');

/** Returns the request lines of an error's message, without their timestamps. */
const parseTrace = ({ message }) =>
  message
    .split('\n\n')[1]
    .split('\n')
    .map((line) => line.replace(/^ +(?:[\d.]+ m?s +)?/, '').replace(/ +/g, ' '));

test('if the undisturbed run fails, explore() rejects with the original error', async () => {
  const error = new Error('Mine.');
  const { outcome, injectionsByRun } = await exploreWithTrace(() => Promise.reject(error));
  assert.deepEqual([outcome === error, error.message, injectionsByRun.length], [true, 'Mine.', 1]);
  const triggerHandlerError = async (server) => {
    server.route('/a', () => Promise.reject(error));
    await tryRequest(server, '/a');
  };
  assert.equal(await getOutcome(triggerHandlerError), error);
});

test('the message has the trace of the first failed run, its error, and how to replay it', async () => {
  let firstThrown;
  const error = await getOutcome(async (server) => {
    const charges = server.route('POST /charges', { status: 201 });
    const postPayment = () =>
      fetch(server.url('/charges'), { method: 'POST', signal: AbortSignal.timeout(5000) });
    while (!(await postPayment().catch(() => {}))?.ok) await sleep(100_000);
    if (charges.requests.length === 1) return;
    const failure = new assert.AssertionError({ message: 'charges.size <= 1' });
    firstThrown ??= failure;
    throw failure;
  });
  assert.equal(
    error.message.replace(/10\d\.\d s/, '100.0 s').replace(/\.ts:\d+/, '.ts:N'),
    `3 of 11 runs failed. The first:

  0 ms     POST /charges   handled, but the reply was lost   <- lost-reply
  100.0 s  POST /charges   201

AssertionError: charges.size <= 1
  (thrown at failure.test.ts:N)

To replay only this run: { only: 'POST /charges#1=lost-reply' }
Also failing: POST /charges#1 with bad-gateway and no-reply`,
  );
  assert.equal(error.cause, firstThrown);
  assert.ok(error.stack.startsWith(`Error: ${error.message}\n    at `));
  assert.match(error.stack, /at .*clients\.ts/);
});

test('the trace describes the effect of each disturbance', async () => {
  const body = async (server, run) => (await tryRequest(server, '/a'), assertUndisturbed(run));
  for (const [name, description] of Object.entries({
    'lost-request': 'lost before it was handled',
    unavailable: '503, and not handled',
    'rate-limited': '429 with Retry-After: 1, and not handled',
    'late-request': '200, but delayed for 2 s before it was handled',
    'lost-reply': 'handled, but the reply was lost',
    'bad-gateway': 'handled, but the client received a 502',
    'no-reply': 'handled, but no reply was sent; the client disconnected after 30 s',
    'cut-reply': '200, but the reply was cut off',
    'stalled-reply': '200, but the reply stalled halfway; the client disconnected after 30 s',
    'late-reply': '200, but the reply was delayed for 2 s',
  })) {
    const trace = parseTrace(await getOutcome(body, { only: `GET /a#1=${name}` }));
    assert.deepEqual([trace.join().replace(/[23]\d\.\d s/, '30 s')], [`GET /a ${description} <- ${name}`]);
  }
});

test('an error other than an assertion error gets a hint, and any thrown value becomes the cause', async () => {
  const fetchFailure = await getOutcome((server) => fetch(server.url('/a')), {
    disturbances: ['lost-reply'],
  });
  assert.match(fetchFailure.message, /TypeError: fetch failed\n(.*\n)?If the client is allowed to fail here/);
  for (const value of [undefined, 'text', { code: 7 }]) {
    const error = await getOutcome(
      async (server) => (await tryRequest(server, '/a')) || Promise.reject(value),
    );
    assert.match(error.message, /^8 of 11 runs failed/);
    assert.equal(error.cause, value);
  }
});

test("a handler's error fails the run, unless the test calls takeErrors()", async () => {
  const createBody = (afterRequests) => async (server) => {
    let count = 0;
    server.route('POST /a', () => (assert.equal(++count, 1, 'Twice.'), 'ok'));
    await afterRequests(
      server,
      (await tryRequest(server, '/a', 'POST')) || (await tryRequest(server, '/a', 'POST')),
    );
  };
  const options = { disturbances: ['lost-reply'] };
  const error = await getOutcome(
    createBody(() => {}),
    options,
  );
  assert.match(error.cause.message, /^Twice\./);
  assert.equal(parseTrace(error)[1], 'POST /a 500, because of an error in the server');
  const combinedError = await getOutcome(
    createBody((_, isOk) => assert.ok(isOk, 'Not paid.')),
    options,
  );
  assert.equal(combinedError.cause.message, 'Not paid.');
  assert.match(combinedError.message, /Not paid\..*Twice\./s);
  assert.deepEqual(
    await getOutcome(
      createBody((server) => server.takeErrors()),
      options,
    ),
    { runs: 2, missed: 0 },
  );
});

test('a late request is handled before its run ends', async () => {
  const error = await getOutcome(
    async (server) => {
      let count = 0;
      server.route('POST /a', async () => (await sleep(500), assert.equal(++count, 1, 'Twice.'), 'ok'));
      const postPayment = () => tryRequest(server, '/a', 'POST', { signal: AbortSignal.timeout(1200) });
      if (!(await postPayment())) await postPayment();
    },
    { only: 'POST /a#1=late-request' },
  );
  assert.match(error.cause.message, /^Twice\./);
});

test('a run that exceeds limit fails, after a grace period of one real second for unobservable work', async () => {
  const startTime = performance.now();
  const error = await getOutcome(
    async (server) => {
      const client = createClient(server, 'http');
      for (const path of ['/0', '/1', '/2']) await client.request(path);
    },
    { disturbances: ['no-reply'], limit: '1h' },
  );
  assert.ok(performance.now() - startTime >= 1000);
  assert.match(error.message, /^3 of 4 runs failed/);
  assert.equal(
    error.cause.message,
    'Still waiting after 1h. GET /0 has received no reply, and the client has not timed out.',
  );
  assert.deepEqual(parseTrace(error), [
    'GET /0 handled, but no reply was sent; still open at the end <- no-reply',
  ]);
});

test('a client that retries indefinitely without a delay fails its run', async () => {
  const error = await getOutcome(
    async (server) => {
      const client = createClient(server, 'http');
      server.route('POST /a', [{ status: 201 }, { status: 409 }]);
      while ((await client.request('/a', { method: 'POST' })).status > 400);
    },
    { disturbances: ['bad-gateway'] },
  );
  assert.equal(error.cause.message, 'The client was still sending after 5010 requests.');
  assert.match(parseTrace(error)[5], /^\(500\d more requests\)$/);
});

test('a mistyped route fails the search, even if the client ignores the 404', async () => {
  const exploreWithRoute = (pattern, options?) =>
    explore(async (server) => {
      server.route('GET /token', 'abc');
      server.route(pattern, { status: 201 }, options);
      for (const path of ['/token', '/tickets']) {
        await fetch(server.url(path))
          .then((response) => response.text())
          .catch(() => {});
      }
    });
  await assert.rejects(exploreWithRoute('GET /ticket'), {
    message: /^No route matches GET \/tickets.*GET \/ticket .* was never used.*optional: true/s,
  });
  assert.deepEqual(await exploreWithRoute('GET /ticket', { optional: true }), { runs: 21, missed: 0 });
  assert.deepEqual(await exploreWithRoute('GET /tickets'), { runs: 21, missed: 0 });
});

test('strict verifies the undisturbed run in full, and disturbed runs only for unmatched requests', async () => {
  const options = { server: { strict: true } };
  const createOrderBody = (afterFailure) => async (server) => {
    server.route('POST /orders', 'ok');
    server.route('GET /receipt', 'ok');
    await ((await tryRequest(server, '/orders', 'POST'))
      ? tryRequest(server, '/receipt')
      : afterFailure(server));
    server.verify();
  };
  assert.deepEqual(
    await explore(
      createOrderBody(() => {}),
      options,
    ),
    { runs: 21, missed: 0 },
  );
  await assert.rejects(
    explore(
      createOrderBody((server) => tryRequest(server, '/undo')),
      options,
    ),
    {
      message: /No route matches GET \/undo/,
      only: 'POST /orders#1=lost-request',
    },
  );
  const leaveRouteUnused = (server) => (
    server.route('/a', 'ok'),
    server.route('/unused', 'ok'),
    tryRequest(server, '/a')
  );
  await assert.rejects(explore(leaveRouteUnused, options), {
    message: /^The route \/unused .* was never used/,
  });
  const sendUnmatchedRequest = async (server) => (
    server.route('/a', 'ok'),
    (await tryRequest(server, '/a')) || tryRequest(server, '/b')
  );
  await assert.rejects(explore(sendUnmatchedRequest, options), {
    message: /^8 of 11.*No route matches GET \/b/s,
  });
  assert.deepEqual(await explore(sendUnmatchedRequest), { runs: 11, missed: 0 });
});

test('the message reports that a failed run had no disturbance injected', async () => {
  let runs = 0;
  const error = await getOutcome((server) => (assert.equal(++runs, 1), tryRequest(server, '/a')));
  assert.match(error.message, /The client sent no request\..*No disturbance was injected in this run/s);
});

test("a client's text is escaped and truncated, and the only option still replays the run", async () => {
  // HTTP/2 allows more characters in a path than HTTP/1 does.
  const server = { http2: true, fallback: 'ok' };
  const unusualPath = `/it's,"a"\\b\`\x9b31m\xad=x`;
  for (const path of [unusualPath, `${unusualPath}${'\xe9'.repeat(9000)}`, `/${'a'.repeat(9000)}`, '*']) {
    const body = async (server) => {
      const client = createClient(server, 'h2c');
      const { status } = await client.request(path === '*' ? path : `${path}?q=\x9b`, { method: 'OPTIONS' });
      if (status !== 200) throw new Error(`\x1b[2J\x07\u202e${path}\r${'\nline'.repeat(50)}`);
    };
    const { message, only } = await getOutcome(body, { server, disturbances: ['unavailable'] });
    assert.equal(/[^\n -~\xad\xe9…]/.exec(message)?.[0], undefined);
    assert.ok(message.length < 1500, message);
    assert.equal(new Function(`return ${/\{ only: .*/.exec(message)[0]}`)().only, only);
    assert.equal((await getOutcome(body, { server, only })).only, only);
  }
});

test('the message is short, however many requests and failures there are', async () => {
  const error = await getOutcome(
    async (server, run) => {
      for (let page = 0; page < 100; page++) await retryUntilOk(server, `/${page < 50 ? 'early' : 'page'}`);
      assertUndisturbed(run);
    },
    { requests: '/page', disturbances: ['unavailable'] },
  );
  assert.deepEqual(parseTrace(error), [
    '(48 more requests)',
    ...Array(2).fill('GET /early 200'),
    'GET /page 503, and not handled <- unavailable',
    ...Array(4).fill('GET /page 200'),
    '(43 more requests)',
    ...Array(3).fill('GET /page 200'),
  ]);
  assert.match(
    error.message,
    /\nAlso failing: GET \/page#2 with unavailable(\n {2}GET .*){4}\n {2}and 44 more runs$/,
  );
});

test('the trace includes the hosts if there are several', async () => {
  const body = async (server, run) => {
    const client = createClient(server, 'http');
    for (const host of ['a.test', 'b.test']) await client.request('/x', { headers: { host } });
    assertUndisturbed(run);
  };
  const trace = parseTrace(await getOutcome(body, { only: 'GET /x#2=unavailable' }));
  assert.deepEqual(trace, ['GET a.test/x 200', 'GET b.test/x 503, and not handled <- unavailable']);
});
