// The `websocket` reply. The `ws` library implements the protocol, on an in-memory socket.
import { Blob } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { runInThisContext } from 'node:vm';
import type { WebSocket } from 'ws';
import { findHeader, createHeader, type Header, parseTokenList } from '../model/headers.ts';
import { EMPTY_CONTENT } from '../model/reply/content.ts';
import { createTextResponse, type Payload, type ResponseSpec } from '../model/reply/response-spec.ts';
import type { Reply } from '../model/reply/reply.ts';
import type { ReceivedRequest } from '../model/request/request.ts';
import { getErrorCode } from '../model/values.ts';
import { loadModule } from '../platform/load.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { handleReplyError } from '../transport/exchange/sender.ts';
import { callGuarded, guardListeners } from './guard.ts';
import type { PairedSocket } from './socket-pair.ts';
import { attachSocketPair, createSwitchingProtocolsResponse } from './upgrade.ts';

/**
 * The upper limit for the `maxPayload` option, which `ws` stores as a signed 32-bit integer. `ws` treats 0 as
 * unlimited.
 */
const MAX_MESSAGE_BYTES = 2 ** 31 - 1;

/** Disables the other limits of `ws`, so that only `limits.body` and the server's timeouts apply. */
const DISABLED_WS_LIMITS = { maxFragments: 0, maxBufferedChunks: 0, maxPendingAutoPongs: 0 };

/** Reading from the client pauses when this many pongs are waiting to be sent. */
const MAX_UNSENT_PONG_COUNT = 1000;

const CLOSE_CODE_MESSAGE_TOO_BIG = 1009;
const PROTOCOL_HEADER = 'sec-websocket-protocol';

/** Returns the 101 response that opens a WebSocket, or a 400 or 426 if `request` is not a valid handshake. */
export function openWebSocket(
  onOpen: NonNullable<Reply['websocket']>,
  exchange: OpenExchange,
  request: ReceivedRequest,
  replyHeaders: readonly Header[],
): ResponseSpec<Payload> {
  if (!parseTokenList(request.headers.upgrade).includes('websocket') || request.httpVersion !== '1.1') {
    return createTextResponse(
      426,
      'This path is a WebSocket. Open it with a WebSocket client, over HTTP/1.1.',
      createHeader('Upgrade', 'websocket'),
    );
  }
  if (!parseTokenList(request.headers.connection).includes('upgrade'))
    return createTextResponse(
      400,
      'The WebSocket handshake failed: its Connection header does not list Upgrade.',
    );
  const [userSocket, engineSocket] = attachSocketPair(exchange, false);
  const selectedProtocol = findHeader(replyHeaders, PROTOCOL_HEADER)?.values.join(', ');
  const server = new (loadModule('ws').WebSocketServer)({
    ...DISABLED_WS_LIMITS,
    noServer: true,
    clientTracking: false,
    maxPayload: Math.max(Math.min(exchange.head.bodyLimit, MAX_MESSAGE_BYTES), 1),
    handleProtocols: selectedProtocol === undefined ? undefined : () => selectedProtocol,
  });
  let spec = createTextResponse(400, 'The WebSocket handshake failed.');
  server.on('wsClientError', ({ message }) => {
    spec = createTextResponse(
      400,
      `The WebSocket handshake failed: ${message}.`,
      createHeader('Sec-WebSocket-Version', '13'),
    );
  });
  server.on('headers', (lines) => {
    // Remove all of `lines`, so that `ws` writes only the final blank line, and the head is sent like that of any other
    // reply.
    const headerLines = lines.splice(0).slice(1);
    spec = createSwitchingProtocolsResponse(
      engineSocket,
      headerLines.map((line) => createHeader(...(line.split(/: (.*)/, 2) as [string, string]))),
    );
  });
  const { method, target: url } = request;
  // Add a placeholder offer if the request has none. `ws` calls `handleProtocols` only if the request offers a
  // subprotocol, but a reply may select one that was not offered.
  const headers = selectedProtocol ? { [PROTOCOL_HEADER]: 'any', ...request.headers } : request.headers;
  server.handleUpgrade({ method, url, headers } as IncomingMessage, userSocket, Buffer.alloc(0), (socket) => {
    engineSocket.read();
    replaceCloseTimer(socket, exchange);
    const onError = (error: unknown): void => handleReplyError(exchange, error);
    guardListeners(socket, onError);
    recordMessages(socket, userSocket, exchange);
    limitUnsentPongs(socket, userSocket, engineSocket);
    callGuarded(onError, onOpen === 'echo' ? echoMessages : onOpen, undefined, [socket, request]);
  });
  return spec;
}

/**
 * Replaces the timer with which `ws` times out an unanswered Close frame, so that `idleTimeout` applies instead. `ws`
 * has no option to disable that global timer. If fake timers were installed later, it could not be cleared, and would
 * keep the process alive. So it is cleared as soon as it is set, with the matching `clearTimeout`.
 */
function replaceCloseTimer(socket: WebSocket, exchange: OpenExchange): void {
  const handleCloseTimer = (timer: NodeJS.Timeout): void => {
    (runInThisContext('clearTimeout') as typeof clearTimeout)(timer);
    exchange.expectsCloseFrame = true;
  };
  Object.defineProperty(socket, '_closeTimer', { get: () => undefined, set: handleCloseTimer });
}

/**
 * Emits an event for each client message, and a 'bad-request' event for a protocol violation or an oversized message.
 */
function recordMessages(socket: WebSocket, userSocket: PairedSocket, exchange: OpenExchange): void {
  const { id, connection, bodyLimit } = exchange.head;
  const { eventSink } = exchange.server;
  let lastBytes = EMPTY_CONTENT.bytes;
  // Copy the bytes, because `ws` unmasks them in place.
  userSocket.prependListener('data', (bytes: Buffer) => (lastBytes = Buffer.from(bytes)));
  let isRejected = false;
  const rejectMessage = (status: number, message: string): void => {
    if (isRejected || exchange.isReplyFinished) return;
    isRejected = true;
    exchange.overrideOutcome('error');
    eventSink.emit({ type: 'bad-request', connection, status, message, bytes: lastBytes });
  };
  const limitDescription =
    bodyLimit > MAX_MESSAGE_BYTES
      ? `the maximum supported size, which is ${MAX_MESSAGE_BYTES}`
      : `limits.body, which is ${bodyLimit}`;
  const rejectOversizedMessage = (): void =>
    rejectMessage(413, `A WebSocket message is larger than ${limitDescription} bytes.`);

  // For a protocol error, only record it: `ws` has already sent the appropriate close code.
  socket.on('error', (error) => {
    const code = getErrorCode(error) ?? '';
    if (/^WS_ERR_UNSUPPORTED_\w+_LENGTH$/.test(code)) return rejectOversizedMessage();
    if (!code.startsWith('WS_ERR_')) return handleReplyError(exchange, error);
    const cause = error.message.replace('Invalid WebSocket frame: ', '');
    rejectMessage(400, `The client violated the WebSocket protocol: ${cause}.`);
  });

  // Make `ws` always emit fragments, because the 'message' event for the journal needs the bytes, and a Blob cannot be
  // read synchronously. `convertBinaryMessage` converts the fragments to the user's `binaryType`.
  socket.binaryType = 'fragments';
  Object.defineProperty(socket, 'binaryType', { value: 'nodebuffer', writable: true });
  const emit = socket.emit.bind(socket);
  socket.emit = (event: string | symbol, ...args: unknown[]): boolean => {
    if (event !== 'message') return emit(event, ...args);
    if (isRejected) return false;
    const [data, isBinary] = args as [Buffer | Buffer[], boolean];
    const fragments = [data].flat();
    const bytes = Buffer.concat(fragments);
    if (bytes.length <= bodyLimit || exchange.isReplyFinished) {
      const emitMessageEvent = (): void =>
        eventSink.emit({ type: 'message', id, data: isBinary ? bytes : bytes.toString() });
      // Guard the call, because `toString()` throws if a text message exceeds the maximum string length.
      if (!exchange.isReplyFinished)
        callGuarded((error) => handleReplyError(exchange, error), emitMessageEvent, undefined, []);
      return emit(event, isBinary ? convertBinaryMessage(fragments, socket.binaryType) : data, isBinary);
    }
    // Reached only by a 1-byte message when `bodyLimit` is 0, because `maxPayload` is at least 1.
    rejectOversizedMessage();
    socket.close(CLOSE_CODE_MESSAGE_TOO_BIG);
    userSocket.end();
    return false;
  };
}

/** Converts the `fragments` of a binary message to the representation that `binaryType` selects. */
function convertBinaryMessage(fragments: Buffer[], binaryType: string): unknown {
  if (binaryType === 'fragments') return fragments;
  if (binaryType === 'blob') return new Blob(fragments as Buffer<ArrayBuffer>[]);
  const bytes = Buffer.concat(fragments);
  return binaryType === 'arraybuffer' ? new Uint8Array(bytes).buffer : bytes;
}

/** Pauses reading from a client that sends pings without reading the pongs, until `userSocket` drains. */
function limitUnsentPongs(socket: WebSocket, userSocket: PairedSocket, engineSocket: PairedSocket): void {
  let unsentPongCount = 0;
  socket.on('ping', () => {
    if (userSocket.writableNeedDrain && ++unsentPongCount === MAX_UNSENT_PONG_COUNT) engineSocket.cork();
  });
  userSocket.on('drain', () => {
    unsentPongCount = 0;
    engineSocket.uncork();
  });
}

function echoMessages(socket: WebSocket): void {
  socket.on('message', (data, binary) => {
    // Apply backpressure to a client that sends but never reads.
    socket.pause();
    socket.send(data, { binary }, () => socket.resume());
  });
}
