// Binds every server to 127.0.0.1. mockttp and create-test-server have no address option, and would listen on every
// interface.
import { Server } from 'node:net';

const { listen } = Server.prototype;

Server.prototype.listen = function (...args) {
  const port = typeof args[0] === 'number' ? args[0] : 0;
  return listen.call(this, port, '127.0.0.1', ...args.filter((arg) => typeof arg === 'function'));
};
