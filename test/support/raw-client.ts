// A socket-level client. It reports the exact bytes received, and how the connection ended.
import { once } from 'node:events';
import net from 'node:net';
import tls from 'node:tls';

/**
 * Connects to a server, over TLS with `secure` (true, or options for tls.connect).
 * `ended` resolves to `{ text, ending }`: all bytes as Latin-1, and 'FIN' or an error code.
 */
export async function connectRawClient(server, { secure = false, allowHalfOpen = false } = {}) {
  const target = { host: server.address, port: server.port, allowHalfOpen };
  const socket = secure ? tls.connect({ ...target, ca: server.tls.ca, ...secure }) : net.connect(target);
  socket.setNoDelay(true);
  let text = '';
  let ending;
  let wake = () => {};
  socket.on('data', (bytes) => {
    text += bytes.toString('latin1');
    wake();
  });
  const ended = new Promise((resolve) => {
    const recordEnding = (closeReason) => {
      resolve({ text, ending: (ending ??= closeReason) });
      wake();
    };
    socket.on('end', () => recordEnding('FIN'));
    socket.on('error', (error) => recordEnding(error.code));
    socket.on('close', () => recordEnding('destroyed'));
  });
  await Promise.race([once(socket, secure ? 'secureConnect' : 'connect').catch(() => {}), ended]);
  return {
    socket,
    ended,
    write: (bytes) => new Promise((resolve) => socket.write(bytes, 'latin1', resolve)),
    /** Resolves with all text received so far, once it contains the string or matches the RegExp `expected`. */
    async waitForText(expected) {
      while (!(typeof expected === 'string' ? text.includes(expected) : expected.test(text))) {
        if (ending)
          throw new Error(
            `The connection ended (${ending}) before ${expected}. Received: ${JSON.stringify(text)}`,
          );
        await new Promise((resolve) => (wake = resolve));
      }
      return text;
    },
  };
}

/** Sends `bytes`, and reads until the connection ends. `head` and `body` are the text around the first blank line. */
export async function sendRawBytes(server, bytes, options = {}) {
  const client = await connectRawClient(server, options);
  void client.write(bytes);
  const { text, ending } = await client.ended;
  client.socket.destroy();
  const bodyStart = text.includes('\r\n\r\n') ? text.indexOf('\r\n\r\n') + 4 : text.length;
  return {
    text,
    ending,
    status: Number(text.slice(9, 12)),
    head: text.slice(0, bodyStart),
    body: text.slice(bodyStart),
  };
}

/** Sends one request with `Connection: close`, and `target` exactly as given. */
export function sendRawRequest(server, target, { method = 'GET', headers = {}, ...options } = {}) {
  const lines = Object.entries({ Host: 'localhost', Connection: 'close', ...headers });
  const fields = lines.map(([name, value]) => `${name}: ${value}\r\n`).join('');
  return sendRawBytes(server, `${method} ${target} HTTP/1.1\r\n${fields}\r\n`, options);
}
