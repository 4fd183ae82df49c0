// Hosts one server for a client in another process.
import { openSocket, sendPipelined } from '../clients/pipeline.js';
import { measureFootprint, measureLiveBytes } from '../footprint.js';

let instance;
let isForked;
let peakResidentBytes = 0;

export async function startServer(subject) {
  instance = await (await import(`../servers/${subject.module}.js`)).startServer(subject);
  isForked = subject.forked;
  return instance.port;
}

export function getStats() {
  return instance.server.stats;
}

/** For a forked server, `liveBytes` is the sum over both threads. */
export async function measureServerFootprint() {
  const workerBytes = isForked ? await measureWorkerLiveBytes() : 0;
  const footprint = await measureFootprint();
  return { ...footprint, liveBytes: footprint.liveBytes + workerBytes };
}

async function measureWorkerLiveBytes() {
  instance.server.route('/live', new Function(`return String((${measureLiveBytes})())`), { times: 1 });
  const { bodies } = await sendPipelined(await openSocket(instance.port), ['/live']);
  return Number(bodies[0]);
}

/** Starts sampling the resident set size, and returns its current value. */
export function startResidentSampling() {
  setInterval(samplePeakResidentBytes, 10);
  return samplePeakResidentBytes();
}

export function samplePeakResidentBytes() {
  return (peakResidentBytes = Math.max(peakResidentBytes, process.memoryUsage.rss()));
}
