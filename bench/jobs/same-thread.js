// A server and a keep-alive node:http client on the same thread. The client sends one request at a time.
import { Agent } from 'node:http';
import { sendSmallRequest } from '../clients/small-request.js';

const agent = new Agent({ keepAlive: true });
let server;

export async function startServer(subject) {
  server = await (await import(`../servers/${subject.module}.js`)).startServer(subject);
}

/**
 * Sends requests for `durationMs`. Returns the mean microseconds per request, so that garbage collections are included.
 */
export async function timeRequests(durationMs) {
  const startTime = performance.now();
  let count = 0;
  for (; performance.now() - startTime < durationMs; count++) await sendSmallRequest(server, false, agent);
  return ((performance.now() - startTime) / count) * 1000;
}
