// Converts a reply's headers to the form that `node:http2` accepts.
import type { OutgoingHttpHeaders } from 'node:http2';
import { type Header, type HeaderLines, parseTokenList, trimWhitespace } from '../../model/headers.ts';
import { memoizeHeadSerializer } from '../exchange/response-head.ts';

/** RFC 9113 section 8.2.2 prohibits these headers. */
const CONNECTION_SPECIFIC_HEADER_PATTERN =
  /^(?:connection|keep-alive|proxy-connection|transfer-encoding|upgrade|te|http2-settings)$/;

/** Converts a final response head to HTTP/2. Returns `fields` for Node and `lines` for the journal. */
export const toHttp2Head = memoizeHeadSerializer(({ status, headers }) => {
  checkTransferCodings(headers);
  // Omit Content-Length from a 204 or a 205: Node sends no body with them, and nghttp2 clients reset a stream that
  // declares a body.
  const sentHeaders = normalizeHeaders(headers, status !== 204 && status !== 205);
  const lines: HeaderLines = sentHeaders.flatMap(({ name, values }) =>
    values.flatMap((value) => [name, value]),
  );
  return { fields: { ':status': status, ...groupByKey(sentHeaders) }, lines };
});

/** Converts 1xx headers or trailers to fields by lower-case name. Omits Content-Length, which neither may contain. */
export function toHttp2Fields(headers: readonly Header[]): OutgoingHttpHeaders {
  return groupByKey(normalizeHeaders(headers, false));
}

/**
 * Throws if Transfer-Encoding has a coding such as gzip. HTTP/2 omits that header, so a client would not decode the
 * body.
 */
function checkTransferCodings(headers: readonly Header[]): void {
  const coding = headers
    .flatMap(({ key, values }) => (key === 'transfer-encoding' ? parseTokenList(values.join()) : []))
    .find((token) => token !== 'chunked' && token !== 'identity');
  if (coding !== undefined)
    throw new TypeError(
      `HTTP/2 cannot carry Transfer-Encoding: ${coding}. Use Content-Encoding, or an HTTP/1 client.`,
    );
}

/** Rewrites headers that HTTP/1 allows but HTTP/2 clients reject or discard, without changing their meaning. */
function normalizeHeaders(headers: readonly Header[], allowsContentLength: boolean): Header[] {
  const trimmed = headers
    .filter(({ key, values }) => values.length > 0 && !CONNECTION_SPECIFIC_HEADER_PATTERN.test(key))
    .filter(({ key }) => allowsContentLength || key !== 'content-length')
    // RFC 9113 section 8.2.1: a value must not start or end with whitespace.
    .map((field) => ({ ...field, values: field.values.map(trimWhitespace) }));
  // Join the Content-Language lines into one list, because Node's client, and therefore fetch, keeps only the first
  // line.
  const joined = mergeLines(trimmed, 'content-language', (values) => values.join(', '));
  // RFC 9110 section 8.6 allows equal lengths to be replaced by one. Unequal lengths are sent as given.
  return mergeLines(joined, 'content-length', (values) => {
    const lengths = new Set(parseTokenList(values.join()));
    return lengths.size === 1 ? [...lengths][0] : undefined;
  });
}

/** Replaces all lines named `key` with one, unless `mergeValues` returns undefined. */
function mergeLines(
  headers: Header[],
  key: string,
  mergeValues: (values: string[]) => string | undefined,
): Header[] {
  const matches = headers.filter((field) => field.key === key);
  const value = matches.length === 0 ? undefined : mergeValues(matches.flatMap(({ values }) => values));
  if (value === undefined) return headers;
  return headers.flatMap((field) => {
    if (field === matches[0]) return { ...field, values: [value] };
    return field.key === key ? [] : field;
  });
}

function groupByKey(headers: readonly Header[]): OutgoingHttpHeaders {
  const fields = new Map<string, string | string[]>();
  for (const { key, values } of headers) {
    for (const value of values) {
      const existingValue = fields.get(key);
      if (Array.isArray(existingValue)) existingValue.push(value);
      else fields.set(key, existingValue === undefined ? value : [existingValue, value]);
    }
  }
  return Object.fromEntries(fields);
}
