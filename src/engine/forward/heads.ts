// Builds the request head for the backend, and the response headers for the client.
import {
  findHeader,
  formatHeaders,
  type Header,
  createHeader,
  toHeaders,
  getHeaderLines,
  parseTokenList,
} from '../../model/headers.ts';
import type { Backend } from '../../model/reply/backend.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import type { OpenExchange } from '../../transport/exchange/open-exchange.ts';
import type { Upload } from '../../transport/exchange/upload.ts';
import type { ParsedResponseHead } from '../../transport/http1/response-head.ts';
import { joinHeaderValues, parseConnectionOptions, removeHopByHop } from './hop-by-hop.ts';
import { decrementMaxForwards } from './max-forwards.ts';
import type { UrlMapping } from './url-mapping.ts';

/** The request head that is sent to the backend. */
export interface OutgoingHead {
  readonly text: string;
  readonly isChunked: boolean;
  /** Whether the request offers to switch protocols. */
  readonly offersUpgrade: boolean;
  /** Whether the client closes its connection after this request, so that the backend's connection is not reused. */
  readonly closesConnection: boolean;
  /** The tokens of the client's Connection header. The fields that they name are also removed from the trailers. */
  readonly connectionOptions: ReadonlySet<string>;
}

/** Builds the HTTP/1.1 head with which `request` is sent to `backend`. */
export function buildRequestHead(
  backend: Backend,
  exchange: OpenExchange,
  request: RecordedRequest,
  mapping: UrlMapping,
): OutgoingHead {
  const { head, upload, writer } = exchange;
  const clientHeaders = toHeaders(getHeaderLines(head.raw));
  const connectionOptions = parseConnectionOptions(clientHeaders);
  const offeredProtocols = parseTokenList(joinHeaderValues(clientHeaders, 'upgrade'));
  // Never offer h2c: after an upgrade to HTTP/2, later requests would bypass routing and the journal.
  const offersUpgrade =
    head.httpVersion === '1.1' && offeredProtocols.length > 0 && !offeredProtocols.includes('h2c');
  const isHttp10 = head.httpVersion === '1.0';
  const closesConnection =
    connectionOptions.has('close') || (isHttp10 && !connectionOptions.has('keep-alive'));
  let headers = removeHopByHop(clientHeaders, connectionOptions, offersUpgrade).map((field) =>
    mapping.mapRequestHeader(decrementMaxForwards(field, request)),
  );
  if (writer.isHttp2) headers = convertHttp2Headers(headers, upload);
  headers = replaceHost(
    headers,
    backend.hostHeader === 'client' ? getClientHost(request, clientHeaders) : backend.authority,
  );
  // Add these headers only without an upgrade, because some WebSocket servers require a Connection header that is
  // exactly `Upgrade`.
  if (!offersUpgrade) {
    const acceptsTrailers =
      !isHttp10 && parseTokenList(joinHeaderValues(clientHeaders, 'te')).includes('trailers');
    headers.push(...createConnectionHeaders(acceptsTrailers, closesConnection));
  }
  const requestLine = `${request.method} ${formatBackendTarget(backend, request)} HTTP/1.1`;
  const isChunked = parseTokenList(joinHeaderValues(headers, 'transfer-encoding')).includes('chunked');
  return {
    text: `${requestLine}\r\n${formatHeaders(headers)}\r\n`,
    isChunked,
    offersUpgrade,
    closesConnection,
    connectionOptions,
  };
}

function formatBackendTarget({ pathPrefix }: Backend, { method, path, target }: RecordedRequest): string {
  // RFC 9112 section 3.2.4: OPTIONS for an absolute URL with no path and no query applies to the whole server.
  if (target === '*' || (method === 'OPTIONS' && /^[^/]+:\/\/[^/?]*$/.test(target))) return '*';
  return pathPrefix + path + (target.includes('?') ? target.slice(target.indexOf('?')) : '');
}

function getClientHost(request: RecordedRequest, headers: readonly Header[]): string {
  // RFC 9112 section 3.2.2: the authority of an absolute target overrides Host.
  const isAbsolute = !request.target.startsWith('/') && request.target !== '*';
  const field = isAbsolute ? undefined : (findHeader(headers, ':authority') ?? findHeader(headers, 'host'));
  return field?.values[0] ?? request.url.host;
}

/** Sets the Host header to `host`, keeping the position and the letter case of the client's header. */
function replaceHost(headers: readonly Header[], host: string): Header[] {
  const index = headers.findIndex(({ key }) => key === 'host');
  return headers
    .filter(({ key }) => key !== 'host')
    .toSpliced(Math.max(index, 0), 0, createHeader(headers[index]?.name ?? 'Host', host));
}

/**
 * Creates the hop-by-hop headers for the backend connection. RFC 9110 section 10.1.4 requires Connection to list TE.
 */
function createConnectionHeaders(acceptsTrailers: boolean, closesConnection: boolean): Header[] {
  if (acceptsTrailers)
    return [
      createHeader('TE', 'trailers'),
      createHeader('Connection', closesConnection ? 'TE, close' : 'TE'),
    ];
  return closesConnection ? [createHeader('Connection', 'close')] : [];
}

/** Returns the end-to-end headers of a backend response, including a 1xx, with their URLs mapped. */
export function translateResponseHeaders(
  { status, headers }: ParsedResponseHead,
  mapping: UrlMapping,
): Header[] {
  // RFC 9110 section 8.6 forbids Content-Length in a 1xx or 204 response.
  const allowsContentLength = status >= 200 && status !== 204;
  return removeHopByHop(headers, parseConnectionOptions(headers), status === 101)
    .filter(({ key }) => allowsContentLength || key !== 'content-length')
    .map((field) => mapping.mapResponseHeader(field));
}

/**
 * Builds the client's headers from the backend's final (non-1xx) response. Suppresses the server's default headers, so
 * that it adds only its `headers` option and the connection's hop-by-hop headers.
 */
export function buildResponseHeaders(
  response: ParsedResponseHead,
  { server }: OpenExchange,
  mapping: UrlMapping,
): Header[] {
  const { status, headers } = response;
  const codings = parseTokenList(joinHeaderValues(headers, 'transfer-encoding'));
  // Drop a Transfer-Encoding that is only `chunked`, which the writer reapplies. Keep any other, because that coding
  // remains on the body. Either overrides Content-Length (RFC 9112 section 6.3).
  const keepsCodings = codings.some((coding) => coding !== 'chunked');
  const keptHeaders = translateResponseHeaders(response, mapping).filter(({ key }) =>
    key === 'transfer-encoding' ? keepsCodings : key !== 'content-length' || codings.length === 0,
  );
  // Restore the hop-by-hop Upgrade header, because a 426 must have it (RFC 9110 section 15.5.22).
  if (status === 426) keptHeaders.push(...headers.filter(({ key }) => key === 'upgrade'));
  for (const name of ['Server', 'Date', 'Content-Length']) {
    const removal = createHeader(name);
    if (!findHeader(keptHeaders, removal.key) && !findHeader(server.settings.headers, removal.key))
      keptHeaders.push(removal);
  }
  return keptHeaders;
}

/**
 * Returns the reason why a syntactically valid response cannot be relayed to a client of `httpVersion`, or undefined if
 * it can.
 */
export function findResponseDefect(
  { status, headers }: ParsedResponseHead,
  offersUpgrade: boolean,
  httpVersion: string,
): string | undefined {
  if (status === 101)
    return offersUpgrade ? undefined : 'it switches protocols, but the request offered no upgrade';
  const codings = joinHeaderValues(headers, 'transfer-encoding');
  if (codings !== undefined) {
    const hasOtherCoding = parseTokenList(codings).some((coding) => coding !== 'chunked');
    return hasOtherCoding && httpVersion !== '1.1'
      ? `HTTP/${httpVersion} cannot carry its Transfer-Encoding`
      : undefined;
  }
  const lengths = headers.filter(({ key }) => key === 'content-length').map(({ values }) => values.join());
  return lengths.every((length) => length === lengths[0] && /^\d+$/.test(length))
    ? undefined
    : 'its Content-Length is not one number';
}

/**
 * Converts HTTP/2 request headers to HTTP/1.1, which has no pseudo-headers, has one Cookie line (RFC 9113, section
 * 8.2.3), and needs chunked encoding for trailers.
 */
function convertHttp2Headers(headers: readonly Header[], { declaredLength, body }: Upload): Header[] {
  const cookies = headers.filter(({ key }) => key === 'cookie');
  const hasTrailers = body ? body.trailers.length > 0 : findHeader(headers, 'trailer') !== undefined;
  const isChunked =
    hasTrailers || (declaredLength === undefined && !(body?.complete && body.bytes.length === 0));
  const keptHeaders = headers.flatMap((field) => {
    if (field === cookies[0])
      return createHeader(field.name, cookies.map(({ values }) => values.join()).join('; '));
    return field.key.startsWith(':') ||
      field.key === 'cookie' ||
      (isChunked && field.key === 'content-length')
      ? []
      : field;
  });
  return isChunked ? [...keptHeaders, createHeader('transfer-encoding', 'chunked')] : keptHeaders;
}
