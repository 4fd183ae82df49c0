// Creates a listener's `IncomingMessage` and `ServerResponse`, as node:http's server does. Node documents both classes,
// and its types declare `assignSocket` and `detachSocket`, but no public API populates them without parsing the request
// again. So this file, and no other, uses their internals. The listener tests compare the results with node:http's.
import { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { findOwnSymbol } from '../../platform/symbols.ts';

/** `_addHeaderLines` adds headers, or trailers once `complete` is true. */
interface IncomingMessageInternals {
  _addHeaderLines(rawHeaders: readonly string[], count: number): void;
}

const DETACH_SIGNAL = findOwnSymbol(IncomingMessage.prototype, 'kDetachAbortSignal');

/** The request line and the headers of a request. */
export interface IncomingMessageInit {
  readonly method: string;
  readonly target: string;
  readonly httpVersion: string;
  /** Alternating names and values. */
  readonly rawHeaders: readonly string[];
}

/** Returns a response with no socket assigned. Its `req` is the request, whose body the caller must push. */
export function createRequestAndResponse(socket: Duplex, init: IncomingMessageInit): ServerResponse {
  const { httpVersion, rawHeaders } = init;
  const request = new IncomingMessage(socket as Socket);
  request.method = init.method;
  request.url = init.target;
  Reflect.set(request, 'upgrade', false);
  request.httpVersion = httpVersion;
  request.httpVersionMajor = Number(httpVersion[0]);
  request.httpVersionMinor = Number(httpVersion[2]);
  (request as unknown as IncomingMessageInternals)._addHeaderLines(rawHeaders, rawHeaders.length);
  return new ServerResponse(request);
}

/** Adds `trailers` to `request`, and ends its body. */
export function endRequest(request: IncomingMessage, trailers: readonly string[]): void {
  request.complete = true;
  if (trailers.length > 0)
    (request as unknown as IncomingMessageInternals)._addHeaderLines([...trailers], trailers.length);
  request.push(null);
}

/** Emits 'drain' on `response` if one of its writes returned false. */
export function emitResponseDrain(response: ServerResponse): void {
  if (!response.writableNeedDrain) return;
  const needDrainSymbol = findOwnSymbol(response, 'kNeedDrain');
  if (needDrainSymbol) Reflect.set(response, needDrainSymbol, false);
  response.emit('drain');
}

/** Keeps `req.signal` from aborting when the socket closes after the response. */
export function detachAbortSignal(request: IncomingMessage): void {
  if (DETACH_SIGNAL) (Reflect.get(request, DETACH_SIGNAL) as () => void).call(request);
}
