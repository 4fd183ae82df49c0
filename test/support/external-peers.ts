import { Resolver } from 'node:dns/promises';
import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

/**
 * Starts the servers of external-peers-worker.js. Returns their `ports`, `resolve4`, which queries the DNS one, and
 * `stop`.
 */
export async function startExternalPeers() {
  const worker = new Worker(new URL('external-peers-worker.js', import.meta.url), { execArgv: [] });
  const [ports] = await once(worker, 'message');
  function resolve4() {
    const resolver = new Resolver();
    resolver.setServers([`127.0.0.1:${ports.dns}`]);
    return resolver.resolve4('shop.test');
  }
  return { ports, resolve4, stop: () => worker.terminate() };
}
