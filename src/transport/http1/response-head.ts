// Parses a well-formed response head that a listener or a backend has written.
import { findHeader, type Header, toHeaders, parseHeaderLines, parseTokenList } from '../../model/headers.ts';
import type { BodyFraming } from './parser.ts';

/** The head of an HTTP/1 response. */
export interface ParsedResponseHead {
  readonly status: number;
  readonly statusText: string;
  readonly headers: readonly Header[];
  readonly framing: BodyFraming;
}

/** Parses a head that `Http1Parser` accepted. `method` is the method of the request. */
export function parseResponseHead(text: string, method: string): ParsedResponseHead {
  const status = Number(text.slice(9, 12));
  const lineEnd = text.indexOf('\r');
  const headers = toHeaders(parseHeaderLines(text, lineEnd + 2));
  const hasNoBody = method === 'HEAD' || status < 200 || status === 204 || status === 304;
  return {
    status,
    statusText: text.slice(13, lineEnd),
    headers,
    framing: hasNoBody ? 0 : getBodyFraming(headers),
  };
}

/** Returns the framing of RFC 9112 section 6.3. With an invalid Content-Length, the body ends with the connection. */
function getBodyFraming(headers: readonly Header[]): BodyFraming {
  const transferEncoding = headers.findLast(({ key }) => key === 'transfer-encoding')?.values[0];
  if (transferEncoding !== undefined)
    return parseTokenList(transferEncoding).at(-1) === 'chunked' ? 'chunked' : Infinity;
  const contentLength = findHeader(headers, 'content-length')?.values[0] ?? '';
  return /^\d+$/.test(contentLength) ? Number(contentLength) : Infinity;
}
