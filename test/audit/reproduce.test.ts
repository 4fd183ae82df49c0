// Runs the `reproduce` code of each failure, which must give the same result as the audit.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { serve } from 'http-sparring';
import { audit } from 'http-sparring/audit';
import { SCENARIOS } from '../../src/audit/catalog.ts';
import { createNodeClient } from './clients.ts';

const AsyncFunction = (async () => {}).constructor;

/** Runs `source`. Returns the servers that it started, and the promise of its call to `client`. */
async function runReproduction(t, source, client) {
  const servers = [];
  const startServer = async (options) => {
    const server = await serve(options);
    t.after(() => server.close());
    servers.push(server);
    return server;
  };
  let call;
  await new AsyncFunction('serve', 'client', source)(startServer, (...args) => void (call = client(...args)));
  return { servers, call };
}

async function getReproduction(only, client) {
  const [{ name, verdict, reproduce }] = (await audit(client, { only })).results;
  assert.deepEqual([name, verdict], [only, 'fail']);
  return reproduce;
}

describe('the reproduce code', { concurrency: true }, () => {
  test('gives a client the same result as the audit, in every scenario that checks the call outcome', async (t) => {
    const correctClient = createNodeClient();
    const isStall = ({ name }) => /hang|drip/.test(name);
    const withFormattedOutcome = (client) => (url, options) =>
      client(url, { ...options, headers: { 'Accept-Encoding': 'gzip' } }).then(
        (body) => `body ${body.toString('base64')}`,
        // A reset can arrive during the client's connect, write or read.
        (error) => `error ${error.code === 'EPIPE' ? 'ECONNRESET' : (error.code ?? error.message)}`,
      );
    const excludedNames = /^(sweep|credentials|post|socket|server-error|cut-gzip|reset-ends-body)/;
    const scenarios = SCENARIOS.filter(({ name }) => !excludedNames.test(name));
    const checkScenario = async ({ name, options }) => {
      const outcomeClient = withFormattedOutcome(
        isStall({ name }) ? createNodeClient({ timeout: 2000 }) : correctClient,
      );
      // `failingClient` passes the controls, then fails the scenario by returning a body that is never expected.
      let remainingControls = name === 'plain' ? 0 : options?.https && name !== 'good-certificate' ? 2 : 1;
      let auditOutcome;
      const failingClient = async (url, options) => {
        if (remainingControls-- > 0) return correctClient(url, options);
        auditOutcome = await outcomeClient(url, options);
        return Buffer.from('wrong');
      };
      const { call } = await runReproduction(t, await getReproduction(name, failingClient), outcomeClient);
      assert.equal(await call, auditOutcome, name);
    };
    for (const scenario of scenarios.filter((scenario) => !isStall(scenario))) await checkScenario(scenario);
    await Promise.all(scenarios.filter(isStall).map(checkScenario));
    assert.ok(scenarios.length >= 40);
  });

  test('truncates the reply at the offset where the sweep failed', async (t) => {
    const client = createNodeClient({ acceptsPartialBody: true });
    const { call } = await runReproduction(t, await getReproduction('sweep-chunked', client), client);
    assert.equal(String(await call), '');
  });

  for (const origin of ['other-host', 'other-port', 'plain-http']) {
    test(`reproduces the credential leak to ${origin}`, async (t) => {
      const client = createNodeClient({ forwardsCredentials: true });
      const { servers, call } = await runReproduction(
        t,
        await getReproduction(`credentials-to-${origin}`, client),
        client,
      );
      await call;
      const [first, second] = servers.flatMap(({ requests }) => requests);
      assert.notEqual(second.url.origin, first.url.origin);
      assert.equal(second.headers.authorization, 'Bearer secret');
    });
  }

  test('reproduces the second POST', async (t) => {
    const client = createNodeClient({ retries: 1 });
    const { servers, call } = await runReproduction(
      t,
      await getReproduction('post-after-reset', client),
      client,
    );
    await assert.rejects(call, { code: 'ECONNRESET' });
    assert.deepEqual(
      servers[0].requests.map(({ method }) => method),
      ['POST', 'POST'],
    );
  });

  test('reproduces the leaked socket', async (t) => {
    const client = createNodeClient({ leaksSocket: true, timeout: 1000 });
    const { servers, call } = await runReproduction(
      t,
      await getReproduction('socket-left-open', client),
      client,
    );
    await assert.rejects(call, { message: 'timed out' });
    await servers[0].nextRequest();
    // If the client had closed its socket, the server would detect that before another exchange completes.
    await createNodeClient()(servers[0].url('/status/200'), {});
    assert.deepEqual(
      servers[0].exchanges.map(({ request }) => request.path),
      ['/status/200'],
    );
  });
});
