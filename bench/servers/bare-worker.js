import { once } from 'node:events';
import { Worker } from 'node:worker_threads';

export async function startServer() {
  const worker = new Worker(new URL('bare-thread.cjs', import.meta.url));
  const [port] = await once(worker, 'message');
  return { port, close: () => worker.terminate() };
}
