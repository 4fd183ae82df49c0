// A cycle starts a server, sends one request or five fetches, and closes the server. The server module is imported on
// demand, so that the import can be timed.
import { sendFiveFetches, sendSmallRequest } from '../clients/small-request.js';

async function runCycle(startServer, subject) {
  const server = await startServer(subject);
  await (subject.usesFetch ? sendFiveFetches(server) : sendSmallRequest(server, subject.https));
  await server.close();
}

const importServerModule = (subject) => import(`../servers/${subject.module}.js`);

/** Returns the milliseconds for the import and the first cycle, excluding Node's own startup. */
export async function timeColdCycle(subject) {
  const startTime = performance.now();
  await runCycle((await importServerModule(subject)).startServer, subject);
  return performance.now() - startTime;
}

let sampleCount = 0;

/**
 * Returns a different loopback address for each sample. A closed port stays in TIME_WAIT for a minute, so on a single
 * address a loop would soon measure mostly the kernel's search for a free port. Linux has all of 127.0.0.0/8 for
 * loopback.
 */
export const getNextLoopbackAddress = () =>
  process.platform === 'linux' ? `127.${process.pid % 256}.${++sampleCount % 256}.1` : undefined;

/** Runs cycles for `durationMs`. Returns the mean milliseconds per cycle, so that garbage collections are included. */
export async function timeWarmCycles(subject, durationMs) {
  const { startServer } = await importServerModule(subject);
  const options = { ...subject, address: getNextLoopbackAddress() };
  const startTime = performance.now();
  let count = 0;
  for (; performance.now() - startTime < durationMs; count++) await runCycle(startServer, options);
  return (performance.now() - startTime) / count;
}

/** Runs `count` cycles, four concurrently. Returns the footprint afterwards. */
export async function runCycles(subject, count) {
  const { startServer } = await importServerModule(subject);
  const runRemainingCycles = async () => {
    while (count-- > 0) await runCycle(startServer, subject);
  };
  await Promise.all([runRemainingCycles(), runRemainingCycles(), runRemainingCycles(), runRemainingCycles()]);
  return (await import('../footprint.js')).measureFootprint();
}
