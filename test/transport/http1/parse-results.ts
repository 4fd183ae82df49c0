// Parses the same bytes with our parser and with Node's, into results that can be compared.
import assert from 'node:assert/strict';
import http from 'node:http';
import { Duplex } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import { getHeaderLines, parseHeaderLines } from '../../../src/model/headers.ts';
import { Http1Parser } from '../../../src/transport/http1/parser.ts';
import { parseRequestHead } from '../../../src/transport/http1/request-head.ts';

const MAX_HEAD_BYTES = 2 ** 24;

/**
 * Feeds the Latin-1 `text` to our parser, split at `splitOffsets`. Returns the complete `requests`, each with its
 * `wire` text, the `parseError` that stopped the parser, and the unparsed `rest`. Like the server, it stops after the
 * last request of a connection.
 */
export function parseWithOurParser(text, splitOffsets = [], maxHeadBytes = MAX_HEAD_BYTES) {
  const requests = [];
  let [head, body, parseError, completedRequest, stopped] = [];
  const onParseError = ({ cause }) => (parseError ??= cause);
  const sink = {
    onHead(rawHead) {
      [head, body] = [parseRequestHead(rawHead), ''];
      parseError = typeof head === 'string' ? head : head.framingError;
      return parseError ? 0 : head.framing;
    },
    onBody: (bytes) => (body += bytes.toString('latin1')),
    onMessageEnd(trailers) {
      if (parseError) return;
      const { method, target, httpVersion } = head;
      const fields = getHeaderLines(head.raw);
      completedRequest = { method, target, httpVersion, fields, body, trailers: parseHeaderLines(trailers) };
      stopped = !head.isPersistent || head.offersProtocolSwitch;
    },
    onParseError,
  };
  const parser = new Http1Parser('request', sink, maxHeadBytes);
  const input = Buffer.from(text, 'latin1');
  let [chunkStart, requestStart] = [0, 0];
  for (const chunkEnd of [...splitOffsets.toSorted((a, b) => a - b), input.length]) {
    const chunk = input.subarray(chunkStart, chunkEnd);
    for (let offset = 0; offset < chunk.length && !parseError && !stopped; completedRequest = undefined) {
      const nextOffset = parser.parse(chunk, offset);
      assert.ok(nextOffset > offset, 'The parser made no progress.');
      offset = nextOffset;
      if (completedRequest)
        requests.push({
          ...completedRequest,
          wire: text.slice(requestStart, (requestStart = chunkStart + offset)),
        });
    }
    chunkStart = chunkEnd;
  }
  return { requests, parseError, stopped: stopped ?? false, rest: text.slice(requestStart) };
}

const server = http.createServer({ maxHeaderSize: MAX_HEAD_BYTES, requireHostHeader: false });
server.maxHeadersCount = 0;
for (const event of ['request', 'checkContinue', 'checkExpectation', 'connect'])
  server.on(event, (request) => request.socket.parsedRequests.push(request));
server.on('clientError', (error, socket) => (socket.parseError ??= error.reason ?? error.message));

/** Returns the complete `requests` that node:http parses from `text`, and the `parseError` that stopped it. */
export async function parseWithNode(text) {
  const socket = Object.assign(new Duplex({ read() {}, write: (_, __, done) => done() }), {
    parsedRequests: [],
  });
  server.emit('connection', socket);
  socket.push(Buffer.from(text, 'latin1'));
  await setImmediate();
  const requests = socket.parsedRequests
    .filter(({ complete }) => complete)
    .map((request) => ({
      method: request.method,
      target: request.url,
      httpVersion: request.httpVersion,
      fields: request.rawHeaders,
      body: request.read(request.readableLength)?.toString('latin1') ?? '',
      trailers: request.rawTrailers,
    }));
  socket.on('error', () => {}).destroy();
  return { requests, parseError: socket.parseError };
}
