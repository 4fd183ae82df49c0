import { once } from 'node:events';
import { createRequire } from 'node:module';

const require = createRequire(import.meta.url);
const { handleRequest } = require('./minimal-listener.cjs');

/** Node cannot generate a certificate, so HTTPS requires `identity`. */
export async function startServer({ address = '127.0.0.1', https, http2, identity, bulk }) {
  const listener = bulk ? require('./bulk-listener.cjs').createBulkListener(bulk === 'piped') : handleRequest;
  const server = https
    ? require('node:https').createServer(identity, listener)
    : require(http2 ? 'node:http2' : 'node:http').createServer(listener);
  await once(server.listen(0, address), 'listening');
  const close = () => new Promise((resolve) => server.close(resolve).closeAllConnections());
  return { address, port: server.address().port, ca: identity?.cert, close };
}
