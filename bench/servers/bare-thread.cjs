// This file is CommonJS, because that is the fastest way to start a worker.
const { createServer } = require('node:http');
const { parentPort } = require('node:worker_threads');
const { handleRequest } = require('./minimal-listener.cjs');

const server = createServer(handleRequest);
server.listen(0, '127.0.0.1', () => parentPort.postMessage(server.address().port));
