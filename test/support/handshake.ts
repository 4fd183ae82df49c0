import { once } from 'node:events';
import net from 'node:net';
import { Duplex } from 'node:stream';
import tls from 'node:tls';

/** Starts a TLS handshake, but buffers the client's last flight. `sendWithHandshake` writes that flight and `bytes` in one write. */
export async function startDeferredHandshake(server, options = {}) {
  const socket = net.connect(server.port, server.address).on('error', () => {});
  let deferredChunks;
  const write = (bytes, _, done) =>
    deferredChunks ? done(void deferredChunks.push(bytes)) : socket.write(bytes, done);
  const tap = new Duplex({ read() {}, write });
  socket.on('data', (bytes) => {
    deferredChunks ??= [];
    tap.push(bytes);
  });
  socket.on('close', () => tap.push(null));
  const secure = tls.connect({ socket: tap, servername: 'localhost', ca: server.tls.ca, ...options });
  await once(secure, 'secureConnect');
  async function sendWithHandshake(bytes) {
    await new Promise((resolve) => secure.write(bytes, resolve));
    socket.write(Buffer.concat(deferredChunks));
  }
  return { socket, secure, sendWithHandshake };
}
