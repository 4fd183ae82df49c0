// A worker thread's entry point: listens on the addresses that it receives, and never accepts a connection. The thread
// blocks forever, because Node accepts connections whenever its event loop runs.
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { parentPort } from 'node:worker_threads';

async function listenAndBlock(addresses: readonly AddressInfo[]): Promise<void> {
  for (const { address: host, port } of addresses) {
    // Use 1 for the smallest backlog, because Node treats `backlog: 0` as the default backlog.
    await once(createServer().listen({ host, port, backlog: 1, exclusive: true }), 'listening');
  }
  parentPort?.postMessage('listening');
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
}

parentPort?.once('message', (addresses: AddressInfo[]) => void listenAndBlock(addresses));
parentPort?.postMessage('started');
