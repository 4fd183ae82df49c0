import { STATUS_CODES } from 'node:http';
import { findStep } from '../../model/disturbance/steps.ts';
import { findHeader, type Header, createHeader } from '../../model/headers.ts';
import type { Payload, ResponseSpec } from '../../model/reply/response-spec.ts';
import { formatHttpDate } from '../../platform/clock.ts';
import { type Clock, getVirtualTime } from '../../platform/server-clock.ts';
import type { OpenExchange } from './open-exchange.ts';
import type { ResponseHead } from './reply-writer.ts';

const SERVER_HEADER = createHeader('Server', 'http-sparring');
let dateCache = { second: NaN, header: createHeader('Date') };

/** Returns the standard reason phrase for `status`, or 'Unknown'. */
export function getReasonPhrase(status: number): string {
  return STATUS_CODES[status] ?? 'Unknown';
}

/** Whether a response with `status` consists of only its head. The bytes after a 101 count as its body. */
export function isBodilessResponse({ head: { method }, writer }: OpenExchange, status: number): boolean {
  if (status === 101) return false;
  return (
    method === 'HEAD' ||
    status === 204 ||
    status === 304 ||
    (status === 205 && writer.isHttp2) ||
    isTunnelResponse(method, status)
  );
}

/** Returns the Content-Length in `headers`: `NaN` if it is not a single number, and `undefined` if it is absent. */
export function getContentLength(headers: readonly Header[]): number | undefined {
  const values = findHeader(headers, 'content-length')?.values;
  if (!values?.length) return undefined;
  return values.length === 1 ? Number(values[0]) : NaN;
}

/** Builds the response head for `spec`. `bodySize` is undefined if the size is unknown. */
export function buildResponseHead(
  exchange: OpenExchange,
  spec: ResponseSpec<Payload>,
  bodySize: number | undefined,
): ResponseHead {
  const status = spec.status ?? 200;
  const explicitHeaders = exchange.server.addServerHeaders(exchange.head, spec.headers);
  const isTunnel = isTunnelResponse(exchange.head.method, status);
  const isUnframed = isTunnel || status === 101 || status === 204 || status === 304;
  const headers = addDefaultHeaders(explicitHeaders, exchange.connection.clock);

  let contentLength = getContentLength(explicitHeaders);
  if (!isUnframed) {
    if (spec.contentType && !findHeader(explicitHeaders, 'content-type'))
      headers.push({ name: 'Content-Type', key: 'content-type', values: [spec.contentType] });
    if (spec.encoding.length > 0 && !findHeader(explicitHeaders, 'content-encoding'))
      headers.push(createHeader('Content-Encoding', spec.encoding.join(', ')));
    const hasTrailers = spec.trailers.length > 0 && exchange.head.httpVersion !== '1.0';
    if (hasTrailers && !findHeader(explicitHeaders, 'trailer'))
      headers.push(createHeader('Trailer', spec.trailers.map(({ name }) => name).join(', ')));
    const isFramed =
      hasTrailers ||
      findHeader(explicitHeaders, 'content-length') ||
      findHeader(explicitHeaders, 'transfer-encoding')?.values.length;
    if (bodySize !== undefined && !isFramed)
      headers.push({
        name: 'Content-Length',
        key: 'content-length',
        values: [String((contentLength = bodySize))],
      });
  }
  const isBodiless = isBodilessResponse(exchange, status);
  const statusText = spec.statusText ?? getReasonPhrase(status);
  const isComplete =
    bodySize !== undefined && !findStep(exchange.steps, 'fault') && spec.trailers.length === 0;
  const isEmpty = isComplete && bodySize === 0;
  const verbatim = spec.content.kind === 'bytes' ? undefined : spec.content.verbatim;
  return {
    status,
    statusText,
    headers,
    explicitHeaders,
    isBodiless,
    isUnframed,
    isTunnel,
    contentLength,
    isComplete,
    isEmpty,
    verbatim,
  };
}

/** Returns `explicitHeaders`, preceded by Server and Date unless `explicitHeaders` overrides them. */
export function addDefaultHeaders(explicitHeaders: readonly Header[], clock: Clock): Header[] {
  const headers: Header[] = [];
  if (!findHeader(explicitHeaders, 'server')) headers.push(SERVER_HEADER);
  if (!findHeader(explicitHeaders, 'date')) headers.push(getDateHeader(clock));
  for (const explicitHeader of explicitHeaders) headers.push(explicitHeader);
  return headers;
}

/**
 * Returns `serialize` with a cache of its last result. Consecutive heads are usually equal, so they share one
 * serialized value in the journal.
 */
export function memoizeHeadSerializer<Serialized>(
  serialize: (head: ResponseHead) => Serialized,
): (head: ResponseHead) => Serialized {
  let cached:
    | (Pick<ResponseHead, 'status' | 'statusText' | 'headers'> & { readonly serialized: Serialized })
    | undefined;
  return (head) => {
    const { status, statusText, headers } = head;
    if (
      cached?.status !== status ||
      cached.statusText !== statusText ||
      !areHeadersEqual(cached.headers, headers)
    )
      cached = { status, statusText, headers, serialized: serialize(head) };
    return cached.serialized;
  };
}

function areHeadersEqual(leftHeaders: readonly Header[], rightHeaders: readonly Header[]): boolean {
  if (leftHeaders.length !== rightHeaders.length) return false;
  for (let index = 0; index < leftHeaders.length; index++) {
    const left = leftHeaders[index];
    const right = rightHeaders[index];
    if (left === right) continue;
    if (!left || left.name !== right?.name || left.values.length !== right.values.length) return false;
    for (let valueIndex = 0; valueIndex < left.values.length; valueIndex++)
      if (left.values[valueIndex] !== right.values[valueIndex]) return false;
  }
  return true;
}

function isTunnelResponse(method: string, status: number): boolean {
  return method === 'CONNECT' && status >= 200 && status < 300;
}

function getDateHeader(clock: Clock): Header {
  const second = Math.floor(clock.getTimestamp(getVirtualTime()) / 1000);
  if (second !== dateCache.second)
    dateCache = { second, header: createHeader('Date', formatHttpDate(second * 1000)) };
  return dateCache.header;
}
