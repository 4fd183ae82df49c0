// Measures of load, memory and scaling, each for an in-process and a forked server.
import { downloadBody, MiB } from '../clients/bulk.js';
import { openSocket, sendPipelined } from '../clients/pipeline.js';
import { runWrk } from '../clients/wrk.js';
import { startJob, stopJobs } from '../job.js';
import { checkTarget, formatNumber, printLine } from '../report.js';
import { sampleInterleaved } from '../rounds.js';
import { getSubjectOptions } from '../subjects.js';

function createMeasure(title, check) {
  async function run(names, options) {
    for (const name of names) await check(name, options).finally(stopJobs);
  }
  return { title, subjects: ['sparring', 'forked'], run };
}

async function startHost(name, backend) {
  const job = startJob('host', ['--expose-gc']);
  return { job, port: await job.call('startServer', { ...getSubjectOptions(name), backend }) };
}

/** The resident set size also varies with the allocator's behaviour, so its bound is looser. */
function checkNoGrowth(name, before, after) {
  checkTarget(name, 'growth of live memory, MiB', (after.liveBytes - before.liveBytes) / MiB, {
    lessThan: 2,
  });
  checkTarget(name, 'growth of resident memory, MiB', (after.residentBytes - before.residentBytes) / MiB, {
    lessThan: 32,
  });
  checkTarget(name, 'growth of file descriptors', after.descriptorCount - before.descriptorCount, { max: 0 });
}

async function checkConcurrentDelays(name, { scale }) {
  const count = Math.ceil(5000 * scale);
  const { port } = await startHost(name);
  const sockets = await Promise.all(Array.from({ length: count }, () => openSocket(port)));
  const outcomes = await Promise.allSettled(
    sockets.map(async (socket) => {
      const sentTime = performance.now();
      const { bodies, firstByteTime } = await sendPipelined(socket, ['/delay/2']);
      return bodies[0].startsWith('issued ') ? { sentTime, firstByteTime } : undefined;
    }),
  );
  const timings = outcomes.flatMap(({ value }) => value ?? []);
  const waitsMs = timings.map(({ sentTime, firstByteTime }) => firstByteTime - sentTime);
  const firstResponseTime = Math.min(...timings.map(({ firstByteTime }) => firstByteTime));
  const concurrentCount = timings.filter(({ sentTime }) => sentTime < firstResponseTime).length;
  checkTarget(name, 'open at once, and answered', concurrentCount, { min: count });
  checkTarget(name, 'minimum wait, ms', Math.min(...waitsMs), { min: 2000 });
  printLine(name, `maximum wait, ms: ${formatNumber(Math.max(...waitsMs))}`);
}

const createSlowReaderCheck =
  (mebibytes, isForwarded) =>
  async (name, { scale }) => {
    const size = mebibytes * scale;
    const { job, port } = await startHost(name, isForwarded && (await startHost('bare-bulk')).port);
    const before = await job.call('startResidentSampling');
    // The reader pauses for 1 s, and then for 10 ms after every 4 MiB, which is far slower than the server can write.
    let nextPauseOffset = 0;
    const elapsedMs = await downloadBody(port, size * MiB, (receivedBytes) => {
      if (receivedBytes < nextPauseOffset) return 0;
      const pauseMs = nextPauseOffset === 0 ? 1000 : 10;
      nextPauseOffset += 4 * MiB;
      return pauseMs;
    });
    printLine(name, `${formatNumber(size)} MiB in ${formatNumber(elapsedMs / 1000)} s`);
    const growthBytes = (await job.call('samplePeakResidentBytes')) - before;
    checkTarget(name, 'peak growth of resident memory, MiB', growthBytes / MiB, { lessThan: 64 });
  };

async function checkMillionRequests(name, { scale }) {
  const { job, port } = await startHost(name);
  let sentCount = 0;
  const measureFootprintAfter = async (count) => {
    while (sentCount < count) sentCount += (await runWrk(port, 2, { verify: true })).requestCount;
    return { sentCount, ...(await job.call('measureServerFootprint')) };
  };
  // The journal is full at this request count.
  const before = await measureFootprintAfter(Math.max(100_000 * scale, 20_000));
  const after = await measureFootprintAfter(Math.max(1_000_000 * scale, sentCount + 1));
  printLine(
    name,
    `from ${formatNumber(before.sentCount)} requests to ${formatNumber(sentCount)}, with ${formatNumber(after.liveBytes / MiB)} MiB live`,
  );
  checkTarget(name, 'requests recorded', (await job.call('getStats')).requests, { min: sentCount });
  checkNoGrowth(name, before, after);
}

async function checkServerCycles(name, { scale }) {
  const job = startJob('cycle', ['--expose-gc']);
  const initialCount = Math.ceil(500 * scale);
  const before = await job.call('runCycles', getSubjectOptions(name), initialCount);
  const after = await job.call('runCycles', getSubjectOptions(name), 9 * initialCount);
  printLine(
    name,
    `from ${formatNumber(initialCount)} servers to ${formatNumber(10 * initialCount)}, with ${formatNumber(after.liveBytes / MiB)} MiB live`,
  );
  checkNoGrowth(name, before, after);
}

function createScalingMeasure(kind, smallSize, unit = kind) {
  return createMeasure(`ten times the ${kind}`, async (name, { rounds = 5 }) => {
    const job = startJob('scaling', ['--expose-gc']);
    const createSamplerEntry = (size) => [
      size,
      () => job.call('timeWorkload', getSubjectOptions(name), kind, size),
    ];
    const samplers = new Map([createSamplerEntry(smallSize), createSamplerEntry(10 * smallSize)]);
    await sampleInterleaved(samplers, 1);
    const results = [...(await sampleInterleaved(samplers, rounds))];
    printLine(
      name,
      results
        .map(([size, { median }]) => `${formatNumber(size)} ${unit}: ${formatNumber(median)} ms`)
        .join(', '),
    );
    const [smallMs, largeMs] = results.map(([, { median }]) => median);
    checkTarget(name, 'ratio of the costs', largeMs / smallMs, { max: 20 });
  });
}

async function checkSearches() {
  const job = startJob('exploring', ['--expose-gc']);
  const runSearch = (depth) => job.call('measureSearch', 'http', depth);
  await runSearch(3);
  const [smallSearch, largeSearch] = [await runSearch(3), await runSearch(4)];
  printLine(
    'explore',
    [smallSearch, largeSearch]
      .map(({ runs, msPerRun }) => `${formatNumber(runs)} runs: ${formatNumber(msPerRun)} ms each`)
      .join(', '),
  );
  // A run of the deeper search sends 20% more requests.
  checkTarget('explore', 'ratio of the costs of a run', largeSearch.msPerRun / smallSearch.msPerRun, {
    max: 1.5,
  });
  checkNoGrowth('explore', smallSearch, largeSearch);
}

export const LOAD = {
  delays: createMeasure('5,000 open /delay/2 at once', checkConcurrentDelays),
  'slow-reader': createMeasure('4 GiB of /repeat to a slow reader', createSlowReaderCheck(4096)),
  'slow-forward': createMeasure(
    '1 GiB through a forward to a slow reader',
    createSlowReaderCheck(1024, true),
  ),
  million: createMeasure('a million requests', checkMillionRequests),
  servers: createMeasure('5,000 cycles of start, one request, close', checkServerCycles),
  searches: { title: 'a search of 731 runs, and one of 5,851', subjects: ['explore'], run: checkSearches },
  'scale-requests': createScalingMeasure('requests', 1000),
  'scale-routes': createScalingMeasure('routes', 1000),
  'scale-expectations': createScalingMeasure('expectations', 1000),
  'scale-waits': createScalingMeasure('waits', 1000),
  'scale-connection-tokens': createScalingMeasure('connection-tokens', 2000, 'header lines'),
  'scale-pages': createScalingMeasure('pages', 1000),
  'scale-query': createScalingMeasure('query names', 1000),
  'scale-form': createScalingMeasure('form fields', 1000),
  'scale-headers': createScalingMeasure('headers', 1000),
  'scale-miss': createScalingMeasure('names in a miss', 1000),
  'scale-credentials': createScalingMeasure('credentials', 10_000),
  'scale-path-waits': createScalingMeasure('waits for one path', 1000),
  'scale-skipping-waits': createScalingMeasure('waits behind other requests', 1000),
  'scale-route-reads': createScalingMeasure('reads of route.requests', 1000),
  'scale-journal-reads': createScalingMeasure('reads of the journal', 1000),
  'scale-subscriptions': createScalingMeasure('subscriptions', 10_000),
  'scale-state': createScalingMeasure('objects in state', 1000),
  'scale-body': createScalingMeasure('body', 10 * MiB, 'bytes'),
};
