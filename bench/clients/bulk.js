// Transfers large bodies on a raw socket, so that the server limits the throughput. Every byte is verified.
import { connect } from 'node:net';

export const MiB = 2 ** 20;

/** The length is prime, so that a lost or duplicated block misaligns the pattern and is detected. */
const UNIT = 'PADDING';
const PATTERN = Buffer.alloc(MiB + UNIT.length, UNIT);

/** Downloads at least `size` bytes from /repeat. `getPauseMs(receivedBytes)` may return a time to stop reading for. */
export function downloadBody(port, size, getPauseMs) {
  const repeatCount = Math.ceil(size / UNIT.length);
  return timeTransfer(
    port,
    [`GET /repeat/${repeatCount}/${UNIT} HTTP/1.1\r\nHost: a\r\n\r\n`],
    repeatCount * UNIT.length,
    getPauseMs,
  );
}

/** Creates a request body for `echoBody()`. */
export function createPayload(size) {
  return Buffer.alloc(size, UNIT);
}

export function echoBody(port, body) {
  const head = `POST /echo/body HTTP/1.1\r\nHost: a\r\nContent-Length: ${body.length}\r\n\r\n`;
  return timeTransfer(port, [head, body], body.length);
}

/** Sends `writes`, verifies a response body of `size` bytes, and resolves with the elapsed milliseconds. */
function timeTransfer(port, writes, size, getPauseMs) {
  const startTime = performance.now();
  let head = '';
  let receivedBytes;
  return new Promise((resolve, reject) => {
    const handleRead = (length, buffer) => {
      let bytes = buffer.subarray(0, length);
      if (receivedBytes === undefined) {
        const previousLength = head.length;
        const headEnd = (head += bytes.toString('latin1', 0, 4096)).indexOf('\r\n\r\n');
        if (headEnd < 0) return true;
        if (!head.startsWith('HTTP/1.1 200')) return socket.destroy(new Error(head.slice(0, headEnd)));
        bytes = bytes.subarray(headEnd + 4 - previousLength);
        receivedBytes = 0;
      }
      const offset = receivedBytes % UNIT.length;
      receivedBytes += bytes.length;
      if (receivedBytes > size || !bytes.equals(PATTERN.subarray(offset, offset + bytes.length))) {
        return socket.destroy(
          new Error(`The response body differs from the pattern within its first ${receivedBytes} bytes.`),
        );
      }
      if (receivedBytes === size) {
        resolve(performance.now() - startTime);
        return socket.destroy();
      }
      const pauseMs = getPauseMs?.(receivedBytes);
      if (pauseMs) setTimeout(() => socket.resume(), pauseMs);
      return !pauseMs;
    };
    const socket = connect({
      host: '127.0.0.1',
      port,
      onread: { buffer: Buffer.alloc(MiB), callback: handleRead },
    });
    socket
      .on('error', reject)
      .on('close', () =>
        reject(new Error(`The socket closed after ${receivedBytes} of ${size} body bytes.`)),
      );
    for (const chunk of writes) socket.write(chunk);
  });
}
