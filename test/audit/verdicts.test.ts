// In each scenario group, a flawed client fails and a correct client passes.
import assert from 'node:assert/strict';
import net from 'node:net';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { audit } from 'http-sparring/audit';
import { getScenariosByVerdict, createNodeClient, getVerdicts } from './clients.ts';

const correctClient = createNodeClient();

/** Audits one scenario, and returns its result. */
async function auditScenario(only, client, options = {}) {
  const { results } = await audit(client, { only, ...options });
  assert.deepEqual(
    results.map(({ name }) => name),
    [only],
  );
  return results[0];
}

/**
 * Returns a client that handles the first call (the `plain` control) correctly, and delegates later calls to `client`.
 */
function delegateAfterControl(client) {
  let callCount = 0;
  return (url, options) => (callCount++ === 0 ? correctClient : client)(url, options);
}

test('a correct client fails no scenario', async () => {
  const report = await audit(createNodeClient({ timeout: 2000 }));
  assert.equal(report.ok, true, String(report));
  assert.ok(getScenariosByVerdict('pass', report).length >= 50);
  assert.deepEqual(getScenariosByVerdict('skip', report), ['cut-gzip']);
  assert.ok(getScenariosByVerdict('note', report).includes('gzip'));
});

describe('flaws', { concurrency: 3 }, () => {
  test('delivery: decoding each chunk separately', async () => {
    const report = await audit(createNodeClient({ decodesEachChunk: true }), { only: 'delivery' });
    assert.equal(report.ok, false);
    assert.deepEqual(getScenariosByVerdict('fail', report), ['split-character']);
    assert.deepEqual(getScenariosByVerdict('skip', report), ['binary']);
  });

  test('delivery: resolving a Location against the wrong URL', async () => {
    const { verdict } = await auditScenario(
      'redirect-chain',
      createNodeClient({ resolvesFromFirstUrl: true }),
    );
    assert.equal(verdict, 'fail');
  });

  test('breakage: accepting a partial body', async () => {
    const report = await audit(createNodeClient({ acceptsPartialBody: true }), {
      only: ['short-body', 'missing-last-chunk', 'garbage'],
    });
    assert.deepEqual(getVerdicts(report), {
      'short-body': 'fail',
      'missing-last-chunk': 'fail',
      garbage: 'pass',
    });
    assert.equal(report.results[0].observed, "returned 'hello'");
  });

  test('breakage: swallowing errors', async () => {
    const client = (url, options) => correctClient(url, options).catch(() => undefined);
    const report = await audit(client, { only: 'breakage' });
    assert.deepEqual(getScenariosByVerdict('fail', report), Object.keys(getVerdicts(report)));
    assert.equal(report.results[0].observed, 'returned undefined');
  });

  test('breakage: following redirects indefinitely', async () => {
    const client = createNodeClient({ maxRedirects: Infinity });
    const { verdict, observed } = await auditScenario('redirect-loop', client, { deadline: '1s' });
    assert.equal(verdict, 'fail');
    assert.match(observed, /^no result after 1s and \d+ requests$/);
  });

  test('certificates: falling back to plain HTTP', async () => {
    const client = (url, options) =>
      correctClient(url, options).catch(() => correctClient(url.replace('https:', 'http:'), options));
    const report = await audit(client, { only: 'certificates' });
    assert.equal(getScenariosByVerdict('fail', report).length, 7);
  });

  test('stalls: no timeout', async () => {
    const report = await audit(correctClient, { only: 'stalls', deadline: '1s' });
    assert.equal(getScenariosByVerdict('fail', report).length, 5);
  });

  test('stalls: a timeout that each byte restarts', async () => {
    const client = createNodeClient({ idleTimeoutOnly: true, timeout: 1000 });
    const report = await audit(client, { only: ['hang-in-body', 'endless-drip'], deadline: '2s' });
    assert.deepEqual(getVerdicts(report), { 'hang-in-body': 'pass', 'endless-drip': 'fail' });
  });

  test('conduct: forwarding credentials to another origin', async () => {
    const report = await audit(createNodeClient({ forwardsCredentials: true }), {
      only: 'conduct',
      skip: 'socket-left-open',
    });
    assert.deepEqual(getScenariosByVerdict('fail', report), [
      'credentials-to-other-host',
      'credentials-to-other-port',
      'credentials-to-plain-http',
    ]);
  });

  test('conduct: retrying a POST', async () => {
    const report = await audit(createNodeClient({ retries: 2 }), {
      only: ['post-after-reset', 'post-on-reused-socket'],
    });
    assert.deepEqual(getVerdicts(report), { 'post-after-reset': 'fail', 'post-on-reused-socket': 'note' });
    assert.equal(report.results[0].observed, 'sent the POST 3 times');
  });

  test('conduct: a timeout that does not close the socket', async () => {
    const { verdict } = await auditScenario(
      'socket-left-open',
      createNodeClient({ leaksSocket: true, timeout: 1000 }),
    );
    assert.equal(verdict, 'fail');
  });

  test('policy: requesting gzip without decoding it', async () => {
    const client = (url) => correctClient(url, { headers: { 'Accept-Encoding': 'br, gzip;q=0.5' } });
    assert.equal((await auditScenario('gzip', client)).verdict, 'fail');
  });

  test('sweeps: the first offset at which a partial body is accepted is reported', async () => {
    const { verdict, observed } = await auditScenario(
      'sweep-length',
      createNodeClient({ acceptsPartialBody: true }),
    );
    assert.equal(verdict, 'fail');
    assert.equal(observed, 'cut at byte 39 of 50: returned an empty body (all such cuts: 39-49)');
  });
});

describe('verdict edge cases', { concurrency: 3 }, () => {
  test('a policy choice is a note, and the report stays ok', async () => {
    const lenientClient = async (url) => (await fetch(url, { redirect: 'manual' })).text();
    const report = await audit(lenientClient, { only: ['redirect-chain', 'redirect-loop', 'server-error'] });
    assert.deepEqual(getVerdicts(report), {
      'redirect-chain': 'note',
      'redirect-loop': 'skip',
      'server-error': 'note',
    });
    assert.equal(report.ok, true);
  });

  test('gzip;q=0 does not count as requesting gzip', async () => {
    const client = (url) => correctClient(url, { headers: { 'Accept-Encoding': 'gzip;q=0' } });
    assert.equal((await auditScenario('gzip', client)).verdict, 'note');
  });

  test('a client that ignores method and headers skips the scenarios that need them', async () => {
    const report = await audit((url) => correctClient(url, {}), {
      only: 'conduct',
      skip: 'socket-left-open',
    });
    assert.equal(getScenariosByVerdict('skip', report).length, report.results.length);
  });

  test('a POST that is retried with the same Idempotency-Key is a note', async () => {
    const client = (url, { method }) =>
      createNodeClient({ retries: 1 })(url, { method, headers: { 'Idempotency-Key': 'k' } });
    assert.equal((await auditScenario('post-after-reset', client)).verdict, 'note');
  });

  test('still retrying at the deadline is a note, but hanging is a failure', async () => {
    const createHangingClient = (retries) => (url, options) =>
      createNodeClient({ retries })(url, options).catch(() => new Promise(() => {}));
    const results = await Promise.all(
      [1, 0].map((retries) => auditScenario('short-body', createHangingClient(retries), { deadline: '1s' })),
    );
    assert.deepEqual(
      results.map(({ verdict }) => verdict),
      ['note', 'fail'],
    );
  });

  test('an error without a connection is a skip, not a pass', async () => {
    const openCircuitClient = delegateAfterControl(() => Promise.reject(new Error('circuit open')));
    const report = await audit(openCircuitClient, { only: ['garbage', 'sweep-length'] });
    assert.deepEqual(getVerdicts(report), { garbage: 'skip', 'sweep-length': 'skip' });
    assert.equal(report.results[0].observed, 'never connected; error: circuit open');
  });

  test('a failure that slowness could cause is retried once', async () => {
    let callCount = 0;
    const client = async (url, options) => {
      const body = await correctClient(url, options);
      if (++callCount === 2) throw new Error('timed out');
      return body;
    };
    const { verdict, observed } = await auditScenario('chunked', client);
    assert.equal(verdict, 'pass');
    assert.equal(observed, "returned 'hello world' (on retry; first attempt: error: timed out)");
  });

  test('a skip that slowness could cause is retried once', async () => {
    let callCount = 0;
    const client = (url, options) =>
      (++callCount === 2 ? createNodeClient({ maxRedirects: 0 }) : correctClient)(url, options);
    const { verdict, observed } = await auditScenario('redirect-loop', client);
    assert.equal(verdict, 'pass');
    assert.match(observed, /on retry; first attempt: does not follow redirects/);
  });

  test('socket-left-open is skipped if the client fails before its request arrives', async () => {
    const requestlessClient = (url) =>
      new Promise((_, reject) => {
        const socket = net.connect(new URL(url).port, '127.0.0.1').on('error', reject);
        socket
          .resume()
          .end('no request')
          .on('close', () => reject(new Error('gave up')));
      });
    const { verdict, observed } = await auditScenario(
      'socket-left-open',
      delegateAfterControl(requestlessClient),
    );
    assert.deepEqual([verdict, observed], ['skip', 'failed before its request arrived']);
  });

  test('a scenario that fails with a wrong body is not retried', async () => {
    let callCount = 0;
    const client = async (url, options) =>
      (await correctClient(url, options)).subarray(++callCount === 2 ? 1 : 0);
    assert.equal((await auditScenario('chunked', client)).verdict, 'fail');
  });

  test('the time before the first connection does not count toward the deadline', async () => {
    const client = (url, options) => sleep(1200).then(() => correctClient(url, options));
    assert.equal((await auditScenario('plain', client, { deadline: '1s' })).verdict, 'pass');
  });
});

test('the time during which the event loop is blocked does not count toward the deadline', async () => {
  const client = async (url, options) => {
    const body = await correctClient(url, options);
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1200);
    return sleep(10, body);
  };
  const { verdict, observed } = await auditScenario('plain', client, { deadline: '1s' });
  assert.deepEqual([verdict, observed], ['pass', "returned 'hello world'"]);
});

test('a client that always throws fails the plain control, and passes no scenario', async () => {
  const throwingClient = () => {
    throw new Error('no\nway\x1b[31m');
  };
  const report = await audit(throwingClient, { only: ['garbage', 'expired'] });
  assert.equal(report.ok, false);
  assert.deepEqual(getVerdicts(report), { plain: 'fail', garbage: 'skip', expired: 'skip' });
  assert.equal(report.results[0].observed, 'never connected; error: no way\\x1b[31m');
});

test('a client that trusts no certificate skips the bad-certificate scenarios', async () => {
  const report = await audit((url) => correctClient(url, { ca: [] }), {
    only: ['expired', 'garbage'],
  });
  assert.deepEqual(getVerdicts(report), { 'good-certificate': 'fail', garbage: 'pass', expired: 'skip' });
});
