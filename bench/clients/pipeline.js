// Pipelines requests in one write on a raw socket, so that the client adds little overhead to a measurement.
import { once } from 'node:events';
import { connect } from 'node:net';

export async function openSocket(port) {
  const socket = connect(port, '127.0.0.1').setEncoding('latin1');
  await once(socket, 'connect');
  return socket;
}

/** Resolves with the response bodies and the time of the first byte, and closes `socket`. Every status must be 200. */
export function sendPipelined(socket, paths) {
  const bodies = [];
  let unread = '';
  let firstByteTime;
  socket.write(paths.map((path) => `GET ${path} HTTP/1.1\r\nHost: a\r\n\r\n`).join(''));
  return new Promise((resolve, reject) => {
    socket
      .on('error', reject)
      .on('close', () =>
        reject(new Error(`The socket closed after ${bodies.length} of ${paths.length} responses.`)),
      );
    socket.on('data', (text) => {
      firstByteTime ??= performance.now();
      unread += text;
      for (let headEnd; (headEnd = unread.indexOf('\r\n\r\n')) >= 0;) {
        const [, length] = /^HTTP\/1.1 200 .*\ncontent-length: (\d+)/is.exec(unread.slice(0, headEnd)) ?? [];
        if (length === undefined) return socket.destroy(new Error(unread.slice(0, headEnd)));
        const responseEnd = headEnd + 4 + Number(length);
        if (unread.length < responseEnd) return;
        bodies.push(unread.slice(headEnd + 4, responseEnd));
        unread = unread.slice(responseEnd);
      }
      if (bodies.length < paths.length) return;
      resolve({ bodies, firstByteTime });
      socket.destroy();
    });
  });
}
