// Measures the cost of waiting. Each subject runs once, checks its result, and returns the elapsed milliseconds.
import { equal, rejects } from 'node:assert/strict';
import { fastForward, withServer } from '../../dist/index.mjs';
import { BODY, PATH } from '../clients/small-request.js';
import { getNextLoopbackAddress } from './cycle.js';

const fetchAndCheck = async (server) => equal(await (await fetch(server.url(PATH))).text(), BODY);

const assertFetchTimesOut = (server) =>
  rejects(fetch(server.url('/delay/50'), { signal: AbortSignal.timeout(30_000) }), { name: 'TimeoutError' });

async function measureDurationMs(work) {
  const startTime = performance.now();
  await work();
  return performance.now() - startTime;
}

const createCloseSubject = (strict) => (options) =>
  withServer({ ...options, strict, fixedRoutes: true }, async (server) => {
    await fetchAndCheck(server);
    return measureDurationMs(server.close);
  });

const SUBJECTS = {
  'strict-close': createCloseSubject(true),
  'plain-close': createCloseSubject(false),
  'one-fetch': (options) => measureDurationMs(() => withServer(options, fetchAndCheck)),
  timeout: (options) => measureDurationMs(() => fastForward(() => withServer(options, assertFetchTimesOut))),
  settle: (options) =>
    withServer(options, async (server) => {
      // A connection returns to fetch's pool one event-loop iteration after its response.
      await fetchAndCheck(server);
      await new Promise(setImmediate);
      await fetchAndCheck(server);
      equal(server.stats.connections, 1);
      return measureDurationMs(server.settle);
    }),
};

/** Repeats the subject for `durationMs`. Returns the mean milliseconds, so that garbage collections are included. */
export async function timeSubject(name, durationMs) {
  const options = { address: getNextLoopbackAddress() };
  const endTime = performance.now() + durationMs;
  let [totalMs, count] = [0, 0];
  for (; performance.now() < endTime; count++) totalMs += await SUBJECTS[name](options);
  return totalMs / count;
}
