// Runs the client side of one connection, and reports what it received. It shares no code with the server.
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import tls from 'node:tls';
import { createUploadBody } from './scenarios.ts';

/** How long a client waits for a stalled response before it disconnects. */
const HANG_TIMEOUT_MS = 40;

/**
 * Resolves with `{ responses, didDisconnect, hadError }` when the connection has closed. `responses` has
 * `{ status, body, isComplete, wasCancelled }` for each request. `didDisconnect` is true if the client disconnected
 * early. `hadError` is true if the connection ended with an error, which may discard bytes.
 */
export async function runClient(server, spec, targets, signal) {
  const { protocol, requests, readDelayMs } = spec;
  const isHttp2 = protocol.startsWith('h2');
  const tcp = net.connect({ port: server.port, host: server.address, noDelay: true });
  const secure = protocol === 'https' || protocol === 'h2';
  const ALPNProtocols = [isHttp2 ? 'h2' : 'http/1.1'];
  const socket = secure ? tls.connect({ socket: tcp, ca: server.tls.ca, ALPNProtocols }) : tcp;
  const result = {
    responses: requests.map(() => ({ chunks: [], isComplete: false })),
    didDisconnect: false,
    hadError: false,
  };
  for (const each of [tcp, socket]) each.on('error', () => (result.hadError = true));
  const closed = new Promise((resolve) => socket.on('close', resolve));
  signal.addEventListener('abort', () => socket.destroy());
  await once(socket, secure ? 'secureConnect' : 'connect');

  function disconnect(method) {
    result.didDisconnect = true;
    if (method === 'end') return void socket.end();
    if (method === 'reset' && !tcp.destroyed && !socket.writableEnded) tcp.resetAndDestroy();
    socket.destroy();
  }
  const timers = [];
  if (spec.disconnect) timers.push(setTimeout(disconnect, spec.disconnect.delayMs, spec.disconnect.method));
  if (
    requests.some(
      ({ fault, isStalled }) => isStalled || fault?.effect === 'hang' || hangsInsideFrame(isHttp2, fault),
    )
  )
    timers.push(setTimeout(disconnect, HANG_TIMEOUT_MS, 'destroy'));
  const sending = (isHttp2 ? sendHttp2Requests : sendHttp1Requests)(
    socket,
    requests,
    targets,
    result.responses,
  );
  if (readDelayMs) timers.push(setTimeout(() => socket.resume(), readDelayMs));
  if (readDelayMs) socket.pause();
  await closed;
  timers.forEach(clearTimeout);
  await sending;
  for (const response of result.responses) response.body = Buffer.concat(response.chunks);
  return result;
}

/** Whether `fault` hangs after sending only part of an HTTP/2 HEADERS frame. */
const hangsInsideFrame = (isHttp2, fault) =>
  isHttp2 && fault?.at === 'head' && fault.bytes && fault.effect === 'hang';

async function sendHttp1Requests(socket, requests, targets, responses) {
  const reader = readResponses(requests, responses);
  reader.next();
  socket.on('data', (bytes) => reader.next(bytes).done && socket.end());
  for (const [index, request] of requests.entries()) {
    if (request.sendDelayMs !== undefined) await sleep(request.sendDelayMs);
    if (!socket.writable) return;
    const body = createUploadBody(request);
    const chunked = request.method === 'POST' && !request.uploadHasLength;
    const framing = chunked ? 'Transfer-Encoding: chunked' : `Content-Length: ${body.length}`;
    socket.write(`${request.method} ${targets[index]} HTTP/1.1\r\nHost: a.test\r\n${framing}\r\n\r\n`);
    if (body.length > 0 && chunked) socket.write(`${body.length.toString(16)}\r\n`);
    if (body.length > 0) socket.write(body);
    if (chunked) socket.write(`${body.length > 0 ? '\r\n' : ''}0\r\n\r\n`);
  }
}

/** Parses the chunks passed to `next()` into `responses`, and returns once every response is complete. */
function* readResponses(requests, responses) {
  let unread = Buffer.alloc(0);
  function* readUntil(delimiter) {
    while (!unread.includes(delimiter)) unread = Buffer.concat([unread, yield]);
    const text = unread.toString('latin1', 0, unread.indexOf(delimiter));
    unread = unread.subarray(text.length + delimiter.length);
    return text;
  }
  function* readBody(length, { chunks }) {
    for (let remaining = length; remaining > 0;) {
      if (unread.length === 0) unread = yield;
      chunks.push(unread.subarray(0, remaining));
      remaining -= chunks.at(-1).length;
      unread = unread.subarray(chunks.at(-1).length);
    }
  }
  for (const [index, response] of responses.entries()) {
    let head;
    do head = yield* readUntil('\r\n\r\n');
    while (head.startsWith('HTTP/1.1 1'));
    response.status = Number(/^HTTP\/1\.1 (\d+)/.exec(head)?.[1]);
    if (requests[index].method !== 'HEAD') {
      if (/^transfer-encoding: chunked/im.test(head)) {
        for (let length; (length = parseInt(yield* readUntil('\r\n'), 16)) > 0; yield* readUntil('\r\n'))
          yield* readBody(length, response);
        while ((yield* readUntil('\r\n')) !== '');
      } else yield* readBody(Number(/^content-length: (\d+)/im.exec(head)?.[1] ?? Infinity), response);
    }
    response.isComplete = true;
  }
}

/**
 * Node's client treats RST_STREAM with NO_ERROR as a normal end, so the body and the END_STREAM flag are parsed from
 * the raw frames.
 */
async function sendHttp2Requests(socket, requests, targets, responses) {
  const responsesByStreamId = new Map();
  const writeToSocket = (bytes, _, done) => (socket.writable ? socket.write(bytes, () => done()) : done());
  const proxySocket = new Duplex({ read() {}, write: writeToSocket }).on('error', () => {});
  let unread = Buffer.alloc(0);
  socket.on('data', (bytes) => {
    unread = Buffer.concat([unread, bytes]);
    for (let end; unread.length >= 9 && unread.length >= (end = 9 + unread.readUIntBE(0, 3));) {
      const [type, flags, response] = [unread[3], unread[4], responsesByStreamId.get(unread.readUInt32BE(5))];
      if (response && type === 0) response.chunks.push(unread.subarray(9, end));
      if (response && type <= 1 && flags & 1) response.isComplete = true;
      unread = unread.subarray(end);
    }
    proxySocket.push(bytes);
  });
  const session = http2
    .connect('http://a.test', { createConnection: () => proxySocket })
    .on('error', () => {});
  socket.on('close', () => setImmediate(() => session.destroy()));
  await once(session, 'connect');
  const streamClosures = [];
  for (const [index, request] of requests.entries()) {
    if (request.sendDelayMs !== undefined) await sleep(request.sendDelayMs);
    if (session.closed || session.destroyed) break;
    const [response, body] = [responses[index], createUploadBody(request)];
    const lengthHeader =
      request.method === 'POST' && request.uploadHasLength ? { 'content-length': body.length } : {};
    const stream = session.request({ ':method': request.method, ':path': targets[index], ...lengthHeader });
    responsesByStreamId.set(stream.id, response);
    stream.on('response', (headers) => (response.status = headers[':status'])).on('error', () => {});
    if (request.method === 'POST') stream.end(body);
    streamClosures.push(new Promise((resolve) => stream.resume().on('close', resolve)));
    if (request.cancelDelayMs === undefined) continue;
    response.wasCancelled = true;
    setTimeout(() => stream.destroy(new Error('The client cancelled the request.')), request.cancelDelayMs);
  }
  await Promise.all(streamClosures);
  socket.end();
}
