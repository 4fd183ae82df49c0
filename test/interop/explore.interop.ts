// Runs explore() on real clients, and checks the tables in docs/explore.md. With UPDATE_DOCS=1 it rewrites them.
import '../support/block-dns-lookups.js';
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { after, before, test } from 'node:test';
import { Octokit } from '@octokit/core';
import { retry } from '@octokit/plugin-retry';
import axios from 'axios';
import axiosRetry from 'axios-retry';
import express from 'express';
import got from 'got';
import { explore } from 'http-sparring';
import ky from 'ky';
import Stripe from 'stripe';
import { getPackageVersion } from './audit-clients.ts';
import { readTable, IS_UPDATING_DOCS, writeTable } from '../support/doc-table.ts';

const PAGE = 'explore.md';
const PATH = '/v1/customers';
const RESPONSE_BODY = { id: 'cus_1', object: 'customer', name: 'Ada' };

/** The side effects of the current run's requests. Requests with the same idempotency key count once. */
let sideEffects = new Set();
const recordSideEffect = (headers) => sideEffects.add(headers['idempotency-key'] ?? randomUUID());

let backend;
before(() => {
  const app = express().all(PATH, (req, res) => (recordSideEffect(req.headers), res.json(RESPONSE_BODY)));
  backend = app.listen(0, '127.0.0.1');
  return once(backend, 'listening');
});
after(() => backend.close().closeAllConnections());

/** Maps a column heading to the client's package, a call that returns the parsed body, and any server options. */
const CLIENTS = {
  got: { packageName: 'got', call: ({ url }, method) => got(url(PATH), { method }).json() },
  ky: { packageName: 'ky', call: ({ url }, method) => ky(url(PATH), { method }).json() },
  'axios-retry': {
    packageName: 'axios-retry',
    async call({ url }, method) {
      const client = axios.create();
      axiosRetry(client);
      return (await client(url(PATH), { method })).data;
    },
  },
  Stripe: {
    packageName: 'stripe',
    getServerOptions: () => ({ capture: 'api.stripe.test' }),
    call(_, method) {
      const { customers } = new Stripe('sk_test_example', { host: 'api.stripe.test', telemetry: false });
      return method === 'POST' ? customers.create({ name: 'Ada' }) : customers.list();
    },
  },
  Octokit: {
    packageName: '@octokit/plugin-retry',
    call: async ({ origin }, method) =>
      (await new (Octokit.plugin(retry))({ baseUrl: origin }).request(`${method} ${PATH}`)).data,
  },
  'ky, to an app': {
    packageName: 'express',
    getServerOptions: () => ({ forward: `http://127.0.0.1:${backend.address().port}` }),
    call: ({ url }, method) =>
      ky(url(PATH), {
        method,
        headers: { 'Idempotency-Key': randomUUID() },
        retry: { methods: ['get', 'post'], retryOnTimeout: true },
        signal: AbortSignal.timeout(60_000),
      }).json(),
  },
};

/**
 * Creates a test of one call, which passes its result to `recordCell(run, cell)`. It fails if a POST takes effect
 * twice.
 */
const createClientTest =
  ({ call, getServerOptions }, method, recordCell) =>
  async (server, run) => {
    sideEffects = new Set();
    if (!getServerOptions?.().forward)
      server.route(PATH, ({ headers }) => (recordSideEffect(headers), { json: RESPONSE_BODY }));
    const startTime = Date.now();
    const result = await call(server, method).then(
      (body) =>
        body?.name === RESPONSE_BODY.name
          ? server.requests.length > 1
            ? 'retries'
            : 'ok'
          : '**wrong body**',
      (error) => {
        if (run.disturbances.length === 0) throw error;
        return 'error';
      },
    );
    // Round to a multiple of 10 seconds, because back-off delays and real work add to the client's timeout.
    const seconds = Math.floor((Date.now() - startTime + 1000) / 10_000) * 10;
    const isDuplicated = method === 'POST' && sideEffects.size > 1;
    recordCell(run, `${isDuplicated ? '**done twice**' : result}${seconds > 0 ? ` after ${seconds} s` : ''}`);
    assert.ok(!isDuplicated, 'The POST took effect twice.');
  };

/** Returns the client's behavior by disturbance name (`cells`), and the summary or error of `explore()` (`outcome`). */
async function exploreClient(client, method) {
  const cells = {};
  const recordCell = ({ disturbances: [disturbance] }, cell) =>
    disturbance && (cells[disturbance.name] ??= cell);
  const clientTest = createClientTest(client, method, recordCell);
  // A hanging client receives an error when its run is torn down, so record the hang before that.
  const testWithHangTimer = (server, run) => {
    const hangTimer = setTimeout(recordCell, 500_000, run, '**hangs**');
    return clientTest(server, run).finally(() => clearTimeout(hangTimer));
  };
  const outcome = await explore(testWithHangTimer, { server: client.getServerOptions?.() }).catch(
    (error) => error,
  );
  return { cells, outcome };
}

/** The first failure of each client that has one. */
const FIRST_FAILURES = {
  GET: { got: 'no-reply', 'axios-retry': 'no-reply' },
  POST: { got: 'no-reply', 'axios-retry': 'lost-reply', Octokit: 'lost-reply' },
};

for (const method of ['GET', 'POST']) {
  test(`the behavior of each client on a disturbed ${method} matches docs/explore.md`, async () => {
    const rows = new Map();
    const firstFailures = {};
    for (const [heading, client] of Object.entries(CLIENTS)) {
      const { cells, outcome } = await exploreClient(client, method);
      for (const [name, cell] of Object.entries(cells))
        rows.set(name, { [method]: `\`${name}\``, ...rows.get(name), [heading]: cell });
      if (outcome instanceof Error)
        firstFailures[heading] = outcome.only?.replace(`${method} ${PATH}#1=`, '') ?? outcome;
      else assert.deepEqual(outcome, { runs: 11, missed: 0 });
    }
    if (IS_UPDATING_DOCS) await writeTable(PAGE, method, [...rows.values()]);
    assert.deepEqual([...rows.values()], readTable(PAGE, method));
    assert.deepEqual(firstFailures, FIRST_FAILURES[method]);
  });
}

test('docs/explore.md lists the installed client versions', async () => {
  const packages = [
    'axios',
    '@octokit/core',
    ...Object.values(CLIENTS).map(({ packageName }) => packageName),
  ].sort();
  const versions = Object.fromEntries(packages.map((name) => [name, getPackageVersion(name).split(' ')[0]]));
  if (IS_UPDATING_DOCS) await writeTable(PAGE, 'versions', [versions]);
  assert.deepEqual(readTable(PAGE, 'versions'), [versions]);
});

test('docs/explore.md has the correct run counts', async () => {
  for (const { Requests, ...runCountsByDepth } of readTable(PAGE, 'runs')) {
    const fetchWithRetries = async ({ url }) => {
      const errorCodes = [...got.defaults.options.retry.errorCodes, 'ERR_HTTP_CONTENT_LENGTH_MISMATCH'];
      const options = {
        timeout: { request: 5000 },
        retry: { statusCodes: [429, 502, 503], errorCodes, limit: 5 },
      };
      for (let page = 0; page < Number(Requests); page++) await got(url(`/repeat/5/${page}`), options);
    };
    // With `maxRuns` one too low, the error reports the required run count, without executing the runs.
    for (const [index, cell] of Object.values(runCountsByDepth).entries()) {
      const runCount = Number(cell.replace(',', ''));
      await assert.rejects(
        explore(fetchWithRetries, { server: { fixedRoutes: true }, depth: index + 1, maxRuns: runCount - 1 }),
        {
          message: new RegExp(`needs (at least )?${runCount} runs for depth ${index + 1}`),
        },
      );
    }
  }
});
