// Measures that compare the speed of http-sparring with that of other servers and mocks.
import { createPayload, downloadBody, echoBody, MiB } from '../clients/bulk.js';
import { checkHttp2Bodies, runH2load } from '../clients/h2load.js';
import { runWrk } from '../clients/wrk.js';
import { startJob } from '../job.js';
import { checkTarget, formatNumber, printLine } from '../report.js';
import { getMedianRatio, sampleInterleaved } from '../rounds.js';
import { getSubjectOptions } from '../subjects.js';

const OWN_SUBJECTS = [
  'sparring',
  'route',
  'listener',
  'forked',
  'forward',
  'capture',
  'timeout',
  'settle',
  'strict-close',
  'explore',
];
const PEERS = ['bare', 'mockttp', 'create-test-server'];

/**
 * `prepare(name)` warms up a subject, and returns the function that takes one sample. `targets` has the bound for
 * each subject's ratio to `baseline`.
 */
function createComparison({
  prepare,
  unit,
  rounds,
  warmUpRounds = 0,
  baseline = 'bare',
  targets,
  ...measure
}) {
  async function run(names, options) {
    const samplers = new Map();
    for (const name of names) samplers.set(name, await prepare(name));
    // The warm-up is interleaved too, because V8 discards the compiled code of a process that has been idle for long.
    await sampleInterleaved(samplers, warmUpRounds);
    const results = await sampleInterleaved(samplers, options.rounds ?? rounds);
    const getRatio = (name, other) => getMedianRatio(results.get(name), results.get(other));
    for (const [name, { median, min, max }] of results) {
      const others = OWN_SUBJECTS.includes(name)
        ? names.filter((other) => !OWN_SUBJECTS.includes(other))
        : [];
      const ratios = others.map((other) => `${formatNumber(getRatio(name, other))} of ${other}`).join(', ');
      printLine(
        name,
        `${formatNumber(median)} ${unit} (${formatNumber(min)} to ${formatNumber(max)})  `.padEnd(42) +
          ratios,
      );
    }
    for (const [name, bound] of Object.entries(targets)) {
      if (results.has(name) && results.has(baseline))
        checkTarget(name, `ratio to ${baseline}`, getRatio(name, baseline), bound);
    }
  }
  return { ...measure, run };
}

/** Creates a `prepare` function that hosts the subject in another process. `warmUp` is not timed. */
const prepareHosted =
  (takeSample, { protocol, warmUp = takeSample } = {}) =>
  async (name) => {
    const port = await startJob('host').call('startServer', getSubjectOptions(name, protocol));
    await warmUp(port);
    return () => takeSample(port);
  };

/** Only the warm-up checks response bodies, because checking them makes wrk the bottleneck. */
const prepareWrk = (scheme, connections) =>
  prepareHosted(async (port) => (await runWrk(port, 1, { scheme, connections })).requestsPerSecond, {
    protocol: scheme,
    warmUp: (port) => runWrk(port, 2, { scheme, verify: true }),
  });

async function prepareSameThread(name) {
  const job = startJob('same-thread');
  await job.call('startServer', getSubjectOptions(name));
  await job.call('timeRequests', 2000);
  return () => job.call('timeRequests', 50);
}

/** Each proxy has its own bare backend, in another process. */
async function prepareProxy(name) {
  const backend = await startJob('host').call('startServer', getSubjectOptions('bare'));
  const port = await startJob('host').call('startServer', { ...getSubjectOptions(name), backend });
  await runWrk(port, 2, { verify: true });
  return async () => (await runWrk(port, 1, {})).requestsPerSecond;
}

const prepareWarmCycles = (protocol, usesFetch) => async (name) => {
  const [job, options] = [startJob('cycle'), { ...getSubjectOptions(name, protocol), usesFetch }];
  await job.call('timeWarmCycles', options, 1500);
  return () => job.call('timeWarmCycles', options, 300);
};

const prepareColdCycle = (protocol, usesFetch) => async (name) => {
  const options = { ...getSubjectOptions(name, protocol), usesFetch };
  const takeSample = async () => {
    const job = startJob('cycle');
    return job.call('timeColdCycle', options).finally(job.stop);
  };
  // The first sample loads the files into the OS page cache, and is discarded.
  await takeSample();
  return takeSample;
};

async function prepareWaiting(name) {
  const job = startJob('waiting');
  await job.call('timeSubject', name, 1500);
  return () => job.call('timeSubject', name, 300);
}

const createExploreComparison = (client, clientLabel) =>
  createComparison({
    title: `a run of explore(), compared with the same test alone, with ${clientLabel}`,
    unit: 'ms',
    rounds: 21,
    subjects: ['explore', 'alone'],
    async prepare(name) {
      const job = startJob('exploring');
      await job.call('timeRuns', name, client, 1500);
      return () => job.call('timeRuns', name, client, 300);
    },
    baseline: 'alone',
    targets: { explore: { max: 5 } },
  });

const THROUGHPUT_DEFAULTS = { unit: 'per second', rounds: 9 };
const CYCLE_DEFAULTS = { unit: 'ms', rounds: 21, subjects: ['sparring', ...PEERS] };
const HTTPS_CYCLE_DEFAULTS = {
  ...CYCLE_DEFAULTS,
  subjects: [...CYCLE_DEFAULTS.subjects, 'mockttp-given-ca'],
};
const FETCH_TEST_DEFAULTS = {
  ...CYCLE_DEFAULTS,
  subjects: ['route', 'capture', 'bare', 'msw', 'nock', 'mockttp'],
  targets: {},
};
const BULK_DEFAULTS = {
  unit: 'MiB/s',
  rounds: 21,
  baseline: 'bare-bulk',
  targets: { sparring: { min: 0.8 } },
};

export const SPEED = {
  'same-thread': createComparison({
    title: "the time of one request, by a keep-alive client on the server's thread",
    unit: 'µs',
    rounds: 101,
    subjects: ['route', 'sparring', 'listener', ...PEERS],
    prepare: prepareSameThread,
    targets: { route: { max: 1 }, sparring: { max: 1.05 }, listener: { max: 1.35 } },
  }),
  'one-connection': createComparison({
    ...THROUGHPUT_DEFAULTS,
    title: 'requests per second, on one connection',
    subjects: ['route', 'sparring', 'forked', 'listener', 'bare'],
    prepare: prepareWrk('http', 1),
    targets: { route: { min: 1 }, sparring: { min: 1 } },
  }),
  requests: createComparison({
    ...THROUGHPUT_DEFAULTS,
    title: 'requests per second, on ten connections',
    subjects: ['route', 'sparring', 'forked', 'listener', ...PEERS],
    prepare: prepareWrk('http'),
    targets: { route: { min: 1 } },
  }),
  'https-requests': createComparison({
    ...THROUGHPUT_DEFAULTS,
    title: 'requests per second over HTTPS',
    subjects: ['sparring', 'route', ...PEERS],
    prepare: prepareWrk('https'),
    targets: { route: { min: 1 } },
  }),
  'http2-requests': createComparison({
    ...THROUGHPUT_DEFAULTS,
    title: 'requests per second over HTTP/2',
    subjects: ['sparring', 'route', 'bare'],
    prepare: prepareHosted((port) => runH2load(port, 1), {
      protocol: 'http2',
      warmUp: (port) => checkHttp2Bodies(port).then(() => runH2load(port, 2)),
    }),
    targets: { route: { min: 0.7 } },
  }),
  forward: createComparison({
    ...THROUGHPUT_DEFAULTS,
    title: 'requests per second to a backend, on ten connections',
    subjects: ['forward', 'bare-proxy'],
    prepare: prepareProxy,
    baseline: 'bare-proxy',
    targets: { forward: { min: 0.8 } },
  }),
  warm: createComparison({
    ...CYCLE_DEFAULTS,
    title: 'start, one request, close',
    subjects: [...CYCLE_DEFAULTS.subjects, 'mockttp-search'],
    prepare: prepareWarmCycles('http'),
    targets: { sparring: { max: 1.3 } },
  }),
  cold: createComparison({
    ...CYCLE_DEFAULTS,
    title: 'import, start, one request, close, in a new process',
    prepare: prepareColdCycle('http'),
    targets: { sparring: { max: 2 } },
  }),
  'https-warm': createComparison({
    ...HTTPS_CYCLE_DEFAULTS,
    title: 'start, one HTTPS request, close',
    prepare: prepareWarmCycles('https'),
    targets: { sparring: { max: 1.2 } },
  }),
  'https-cold': createComparison({
    ...HTTPS_CYCLE_DEFAULTS,
    title: 'import, start, one HTTPS request, close, in a new process',
    prepare: prepareColdCycle('https'),
    baseline: 'mockttp',
    targets: { sparring: { max: 0.25 } },
  }),
  'test-warm': createComparison({
    ...FETCH_TEST_DEFAULTS,
    title: 'a test of five fetches',
    prepare: prepareWarmCycles('http', true),
    // This test keeps getting faster for its first five seconds, also with the `bare` subject.
    warmUpRounds: 15,
    targets: { capture: { max: 1.6 } },
  }),
  'test-cold': createComparison({
    ...FETCH_TEST_DEFAULTS,
    title: 'import, and a test of five fetches, in a new process',
    prepare: prepareColdCycle('http', true),
  }),
  waiting: createComparison({
    ...CYCLE_DEFAULTS,
    title: 'a test of a timeout of 30 s, and one settle(), compared with a test of one fetch',
    subjects: ['timeout', 'settle', 'one-fetch'],
    prepare: prepareWaiting,
    baseline: 'one-fetch',
    targets: { timeout: { max: 3 }, settle: { max: 2 } },
  }),
  closing: createComparison({
    ...CYCLE_DEFAULTS,
    title: 'a strict close() after one fetch, compared with a close() that does not drain requests',
    subjects: ['strict-close', 'plain-close'],
    prepare: prepareWaiting,
    baseline: 'plain-close',
    targets: {},
  }),
  exploring: createExploreComparison('fetch', 'fetch'),
  'exploring-http': createExploreComparison('http', 'node:http'),
  'forked-start': createComparison({
    ...CYCLE_DEFAULTS,
    title: 'start in a worker, one request, close',
    subjects: ['forked', 'bare-worker'],
    prepare: prepareWarmCycles('http'),
    baseline: 'bare-worker',
    targets: { forked: { max: 1.5 } },
  }),
  download: createComparison({
    ...BULK_DEFAULTS,
    title: 'a 1 GiB download',
    subjects: ['sparring', 'forked', 'bare-bulk'],
    prepare: prepareHosted(async (port) => 1024 / ((await downloadBody(port, 1024 * MiB)) / 1000)),
  }),
  // `bare-bulk` reads the whole body and then responds, as http-sparring does. `bare-piped` buffers nothing, and would
  // deadlock with a client that sends the whole body before it reads.
  echo: createComparison({
    ...BULK_DEFAULTS,
    title: 'a 100 MiB echo',
    subjects: ['sparring', 'forked', 'bare-bulk', 'bare-piped'],
    prepare: prepareHosted(async (port) => 100 / ((await echoBody(port, createPayload(100 * MiB))) / 1000)),
  }),
};
