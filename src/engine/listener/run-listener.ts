// Runs a Node request listener on a request, as node:http's server would.
import type { IncomingMessage, ServerResponse } from 'node:http';
import { findHeader, type HeaderLines, getHeaderLines, getHeaderValue } from '../../model/headers.ts';
import type { ResponseSpec } from '../../model/reply/response-spec.ts';
import type { Reply } from '../../model/reply/reply.ts';
import type { ReceivedRequest } from '../../model/request/request.ts';
import { getClockOffset } from '../../platform/virtual-time.ts';
import type { Connection } from '../../transport/connection/connection.ts';
import type { OpenExchange } from '../../transport/exchange/open-exchange.ts';
import { handleReplyError } from '../../transport/exchange/sender.ts';
import { callGuarded, guardListeners } from '../guard.ts';
import { ListenerSocket } from './listener-socket.ts';
import { createRequestAndResponse, endRequest } from './node-messages.ts';
import { ListenerOutput } from './output.ts';

/** Each HTTP/1 connection's socket, and the `sequence` number of the latest request that a listener received on it. */
const sharedSockets = new WeakMap<Connection, { readonly socket: ListenerSocket; sequence: number }>();

/** Calls `listener` and sends its response, overlaid with `outerSpec`, the spec of the `listener` reply. */
export function runListener(
  listener: NonNullable<Reply['listener']>,
  exchange: OpenExchange,
  receivedRequest: ReceivedRequest,
  outerSpec: ResponseSpec,
): void {
  const { method, target } = receivedRequest;
  const { connection, writer, server } = exchange;
  if (method === 'CONNECT')
    throw new TypeError('A listener cannot answer CONNECT. Use a reply with a status, or a handler.');
  if (exchange.isReplyFinished) return;
  const socket = getListenerSocket(exchange);

  // Present HTTP/2 as '1.1' while `response` is created: Node chooses the response's framing by the request's
  // `httpVersion`, and does not support '2.0'.
  const httpVersion = writer.isHttp2 ? '1.1' : receivedRequest.httpVersion;
  const response = createRequestAndResponse(socket, {
    method,
    target,
    httpVersion,
    rawHeaders: buildRawHeaders(exchange),
  });
  const request = response.req;
  if (writer.isHttp2)
    Object.assign(request, { httpVersion: '2.0', httpVersionMajor: 2, httpVersionMinor: 0 });
  response.shouldKeepAlive = writer.isPersistent;
  response.sendDate = !findHeader(server.settings.headers, 'date');

  const onError = (error: unknown): void => handleReplyError(exchange, error);
  const call = { response, output: new ListenerOutput(exchange, outerSpec), onError };
  if (server.settings.clock === 'test' || getClockOffset()) overrideSendDate(response, call.output);
  guardListeners(request, onError);
  guardListeners(response, onError);
  pipeRequestBody(request, exchange, socket, call.output);
  socket.enqueueCall(call);
  exchange.onReplyFinished(() => {
    if (!writer.isHttp2)
      return void (call.output.isResponseComplete || connection.closed || socket.removeCall(call));
    if (!call.output.isResponseComplete) return socket.close();
    // Keep the socket open until `request` closes, so that a listener that has responded still receives the rest of the
    // request body, as on Node's own server.
    call.output.onFinished(() =>
      request.closed ? socket.close() : request.once('close', () => socket.close()),
    );
  });
  callGuarded(onError, listener, socket.server, [request, response]);
}

function getListenerSocket(exchange: OpenExchange): ListenerSocket {
  const { connection, writer, state } = exchange;
  const { sequence } = exchange.head;
  if (state === 'detached' || state === 'disconnected') {
    // A request that a disturbance has delayed gets its own socket, which stays open until the reply has finished. So
    // the listener runs as if the client were still connected.
    const socket = new ListenerSocket(connection);
    exchange.onReplyFinished(() => (connection.closed ? socket.close() : socket.closeWithConnection()));
    return socket;
  }
  if (writer.isHttp2) return new ListenerSocket(connection).closeWithConnection();
  const shared = sharedSockets.get(connection) ?? {
    socket: new ListenerSocket(connection).closeWithConnection(),
    sequence,
  };
  // Use a separate socket if a later request's listener has started first. That listener may hold the shared socket
  // until this reply has been sent, so sharing would deadlock.
  if (sequence < shared.sequence) return new ListenerSocket(connection).closeWithConnection();
  shared.sequence = sequence;
  sharedSockets.set(connection, shared);
  return shared.socket;
}

/**
 * Disables Node's Date header, which always has the real time. `output` adds the server's Date instead, unless the
 * listener sets `sendDate` to false.
 */
function overrideSendDate(response: ServerResponse, output: ListenerOutput): void {
  output.shouldAddDate = response.sendDate;
  Object.defineProperty(response, 'sendDate', {
    get: () => false,
    set: (shouldSendDate: boolean) => void (output.shouldAddDate = shouldSendDate),
  });
}

/** Returns the request's headers in HTTP/1 form, as alternating names and values. */
function buildRawHeaders({ writer, upload, head }: OpenExchange): HeaderLines {
  const receivedHeaders = getHeaderLines(head.raw);
  if (!writer.isHttp2) return receivedHeaders;
  const rawHeaders = receivedHeaders.filter(
    (_, index) => !receivedHeaders[index - (index % 2)]?.startsWith(':'),
  );
  if (!getHeaderValue(receivedHeaders, 'host'))
    rawHeaders.unshift('host', getHeaderValue(receivedHeaders, ':authority') ?? '');
  if (upload.declaredLength === undefined && !(upload.body && upload.byteCount === 0))
    rawHeaders.push('transfer-encoding', 'chunked');
  return rawHeaders;
}

/** Pushes the body into `request` as it arrives, with backpressure. */
function pipeRequestBody(
  request: IncomingMessage,
  exchange: OpenExchange,
  socket: ListenerSocket,
  output: ListenerOutput,
): void {
  const { upload, writer } = exchange;
  if (upload.body?.complete && upload.byteCount === 0) return endRequest(request, upload.body.trailers);
  const body = upload.createReadStream(true);
  exchange.sendContinue();
  // Set `_read` on the instance, because Express replaces the request's prototype.
  request._read = () => void body.resume();
  body.on('data', (bytes: Buffer) => {
    socket.restartIdleTimer();
    if (!request.push(bytes)) body.pause();
  });
  body.on('end', () => endRequest(request, upload.body?.trailers ?? []));
  body.on('error', (error) => {
    if (upload.state === 'rejected') output.abortResponse(error);
    socket.abortRequestOnClose(request);
    // Close the socket now only for HTTP/2. An HTTP/1 socket closes with its connection, after the earlier replies have
    // been sent.
    if (writer.isHttp2) socket.close();
  });
}
