// Describes a request head in httpbin's JSON format.
import { isUtf8 } from 'node:buffer';
import { decodePercentBytes } from '../../model/escape.ts';
import type { ReceivedRequest } from '../../model/request/request.ts';
import type { JsonObject } from './json.ts';

/** Headers that a load balancer adds. httpbin omits them unless the query has `show_env`. */
const LOAD_BALANCER_HEADERS = new Set([
  ...['Connect-Time', 'Total-Route-Time', 'Via', 'X-Real-Ip', 'X-Request-Id', 'X-Request-Start', 'X-Varnish'],
  ...['For', 'Port', 'Proto', 'Protocol', 'Ssl'].map((name) => `X-Forwarded-${name}`),
]);

/** Returns the JSON body of `/get`. */
export function describeHttpbinHead(request: ReceivedRequest): JsonObject {
  const [, ...queryParts] = request.target.split('?');
  const query = queryParts.join('?');
  const path = request.path.replace(/^\/+/, '/');
  return {
    args: toGroupedObject(request.query),
    headers: describeHttpbinHeaders(request),
    origin: getClientAddress(request),
    url: getBaseUrl(request) + decodeSafeEscapes(query ? `${path}?${query}` : path),
  };
}

/** Returns the request headers by Title-Case name. HTTP/2's `:authority` is reported as `Host`. */
export function describeHttpbinHeaders({ rawHeaders, query }: ReceivedRequest): JsonObject {
  const shouldIncludeAll = query.has('show_env');
  const valuesByName = new Map<string, string>();
  for (const [rawName, value] of rawHeaders) {
    const name = toTitleCase(rawName === ':authority' ? 'host' : rawName);
    if (name.startsWith(':') || (LOAD_BALANCER_HEADERS.has(name) && !shouldIncludeAll)) continue;
    const previousValue = name === 'Host' ? undefined : valuesByName.get(name);
    valuesByName.set(
      name,
      previousValue === undefined ? value : `${previousValue}${name === 'Cookie' ? '; ' : ','}${value}`,
    );
  }
  return Object.fromEntries(valuesByName);
}

/** Returns `X-Forwarded-For` if it is present, otherwise the client's IP address. */
export function getClientAddress({ headers, connection }: ReceivedRequest): string {
  return headers['x-forwarded-for'] ?? connection.remoteAddress.replace(/^::ffff:(?=.*\.)/, '');
}

/** Returns the scheme and host of the request URL. `X-Forwarded-*` headers override the scheme. */
export function getBaseUrl({ headers, url }: ReceivedRequest): string {
  const forwardedScheme = headers['x-forwarded-proto'] ?? headers['x-forwarded-protocol'];
  const defaultScheme = headers['x-forwarded-ssl'] === 'on' ? 'https' : url.protocol.slice(0, -1);
  return `${forwardedScheme ?? defaultScheme}://${url.host}`;
}

/** Groups the values of `pairs` by name, preserving their order. */
export function groupValuesByName(
  pairs: Iterable<readonly [string, string]>,
): Map<string, [string, ...string[]]> {
  const lists = new Map<string, [string, ...string[]]>();
  for (const [name, value] of pairs) {
    const list = lists.get(name);
    if (list) list.push(value);
    else lists.set(name, [value]);
  }
  return lists;
}

/** Converts `pairs` to an object whose values are strings, or arrays where a name is repeated. */
export function toGroupedObject(pairs: Iterable<readonly [string, string]>): JsonObject {
  return Object.fromEntries(
    [...groupValuesByName(pairs)].map(([name, values]) => [name, values.length > 1 ? values : values[0]]),
  );
}

function toTitleCase(name: string): string {
  const lower = name.toLowerCase().replaceAll('_', '-');
  return lower.replace(/(?<![a-z])[a-z]/g, (letter) => letter.toUpperCase());
}

/** Decodes the percent-escapes that do not affect the URL's meaning: unreserved characters and non-ASCII UTF-8. */
function decodeSafeEscapes(reference: string): string {
  const unreserved = reference.replace(/%[2-7][\da-f]/gi, (escape) => {
    const character = decodePercentBytes(escape).toString();
    return /[\w.~-]/.test(character) ? character : escape;
  });
  return unreserved.replace(/(?:%[89a-f][\da-f]|[\x80-\xff])+/gi, (sequence) => {
    const bytes = decodePercentBytes(sequence);
    return isUtf8(bytes) ? bytes.toString() : sequence.toUpperCase();
  });
}
