// Compares the cost of a run of explore() with that of the same test alone. The test retries an idempotent payment.
import { deepEqual, equal } from 'node:assert/strict';
import http from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore, withServer } from '../../dist/index.mjs';
import { measureFootprint } from '../footprint.js';
import { getNextLoopbackAddress } from './cycle.js';

const REQUEST_OPTIONS = { method: 'POST', headers: { 'Idempotency-Key': 'once' } };
const TIMEOUT_MS = 5000;

/** Each client resolves with the status once it has read the body. */
const CLIENTS = {
  async fetch(url) {
    const response = await fetch(url, { ...REQUEST_OPTIONS, signal: AbortSignal.timeout(TIMEOUT_MS) });
    await response.text();
    return response.status;
  },
  http: (url) =>
    new Promise((resolve, reject) => {
      const request = http.request(url, { ...REQUEST_OPTIONS, timeout: TIMEOUT_MS }, (response) => {
        response.on('error', reject).on('end', () => resolve(response.statusCode));
        response.resume();
      });
      request.on('error', reject).on('timeout', () => request.destroy());
      request.end();
    }),
};

const createPaymentTest = (client) => async (server) => {
  const charges = new Set();
  server.route('POST /charges', ({ headers }) => {
    charges.add(headers['idempotency-key']);
    return { status: 201, body: 'charged' };
  });
  while ((await CLIENTS[client](server.url('/charges')).catch(() => 0)) !== 201) await sleep(1000);
  equal(charges.size, 1);
};

/** Each subject resolves with the number of times that it ran `test`. */
const SUBJECTS = {
  alone: (test, server) => withServer(server, test).then(() => 1),
  async explore(test, server) {
    deepEqual(await explore(test, { server }), { runs: 11, missed: 0 });
    return 11;
  },
};

/**
 * Repeats the subject for `durationMs`. Returns the mean milliseconds per run, so that garbage collections are
 * included.
 */
export async function timeRuns(subjectName, client, durationMs) {
  const server = { address: getNextLoopbackAddress() };
  const startTime = performance.now();
  let runs = 0;
  while (performance.now() < startTime + durationMs)
    runs += await SUBJECTS[subjectName](createPaymentTest(client), server);
  return (performance.now() - startTime) / runs;
}

/** Runs one search to `depth`. Returns the run count, the mean milliseconds per run, and the footprint afterwards. */
export async function measureSearch(client, depth) {
  const options = { server: { address: getNextLoopbackAddress() }, depth, maxRuns: Infinity };
  const startTime = performance.now();
  const { runs, missed } = await explore(createPaymentTest(client), options);
  const msPerRun = (performance.now() - startTime) / runs;
  equal(missed, 0);
  return { runs, msPerRun, ...(await measureFootprint()) };
}
