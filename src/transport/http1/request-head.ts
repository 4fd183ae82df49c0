// Derives the body framing and connection persistence from a well-formed request head (RFC 9112 sections 6 and 9.3).
import { parseTokenList, trimWhitespace } from '../../model/headers.ts';
import type { ParsedHead } from '../exchange/open-exchange.ts';
import type { BodyFraming } from './parser.ts';

/** The head of an HTTP/1 request. */
export interface Http1RequestHead extends ParsedHead {
  readonly framing: BodyFraming;
  /** Whether another request may follow on the connection. */
  readonly isPersistent: boolean;
  /** Whether the bytes after this request belong to another protocol if the server accepts its Upgrade or CONNECT. */
  readonly offersProtocolSwitch: boolean;
  /** Why the end of the body cannot be determined, as a clause. */
  readonly framingError: string | undefined;
  /** The rule of RFC 9112 section 3 that the head violates, as a clause. */
  readonly protocolViolation: string | undefined;
}

const CONTROL_HEADER_PATTERN =
  /\n(content-length|transfer-encoding|(?:proxy-)?connection|upgrade|expect|host):([^\r]*)/gi;

/** RFC 9110 section 7.2: uri-host [ ":" port ]. */
const HOST_PATTERN = /^(?:\[[\w.:%~-]+\]|[\w.~!$&'()*+,;=%-]*)(?::\d*)?$/;

/** Parses a head that `Http1Parser` accepted. If the head is ambiguous, returns a clause that states why. */
export function parseRequestHead(text: string): Http1RequestHead | string {
  if (text.startsWith('PRI * HTTP/2.0'))
    return 'it is the HTTP/2 preface, which needs the option http2: true';
  let contentLength: string | undefined;
  let transferEncoding: string | undefined;
  let connectionHeader: string | undefined;
  let expectsContinue = false;
  let hasUpgrade = false;
  const hosts: string[] = [];
  CONTROL_HEADER_PATTERN.lastIndex = 0;
  for (let match = CONTROL_HEADER_PATTERN.exec(text); match; match = CONTROL_HEADER_PATTERN.exec(text)) {
    const [, name = '', value = ''] = match;
    const key = name.toLowerCase();
    if (key === 'content-length') {
      if (contentLength !== undefined) return 'it has Content-Length twice';
      contentLength = trimWhitespace(value);
    } else if (key === 'transfer-encoding') transferEncoding = `${transferEncoding ?? ''},${value}`;
    else if (key === 'host') hosts.push(trimWhitespace(value));
    else if (key === 'upgrade') hasUpgrade ||= trimWhitespace(value) !== '';
    else if (key === 'expect') expectsContinue ||= parseTokenList(value).includes('100-continue');
    else connectionHeader = connectionHeader === undefined ? value : `${connectionHeader},${value}`;
  }
  if (contentLength !== undefined) {
    if (transferEncoding !== undefined) return 'it has both Content-Length and Transfer-Encoding';
    if (!/^\d+$/.test(contentLength)) return 'its Content-Length is not a number';
    if (Number(contentLength) >= 2 ** 64) return 'its Content-Length overflows 64 bits';
  }
  const transferCodings = parseTokenList(transferEncoding);
  const chunkedIndex = transferCodings.indexOf('chunked');
  if (chunkedIndex >= 0 && chunkedIndex < transferCodings.length - 1)
    return 'its Transfer-Encoding has a coding after chunked';

  const method = text.slice(0, text.indexOf(' '));
  const lineFeedIndex = text.indexOf('\n');
  const lineEnd = text[lineFeedIndex - 1] === '\r' ? lineFeedIndex - 1 : lineFeedIndex;
  let targetStart = method.length;
  while (text[targetStart] === ' ') targetStart++;
  const spaceIndex = text.indexOf(' ', targetStart);
  const hasVersion = spaceIndex >= 0 && spaceIndex < lineEnd;
  const httpVersion = hasVersion ? text.slice(lineEnd - 3, lineEnd) : '0.9';
  // RFC 9110 section 9.3.6: CONNECT has no content, whatever its headers declare. The following bytes belong to the
  // tunnel.
  const isConnect = method === 'CONNECT';
  const declaredLength = contentLength === undefined || isConnect ? undefined : Number(contentLength);
  const connectionOptions = parseTokenList(connectionHeader);
  const target = text.slice(targetStart, hasVersion ? spaceIndex : lineEnd);
  return {
    method,
    target,
    httpVersion,
    raw: text,
    declaredLength,
    expectsContinue,
    framing: chunkedIndex < 0 || isConnect ? (declaredLength ?? 0) : 'chunked',
    // RFC 9112 section 6.1: an HTTP/1.0 request with Transfer-Encoding is not persistent, because its framing cannot be
    // trusted.
    isPersistent:
      !connectionOptions.includes('close') &&
      (httpVersion === '1.1' || (connectionOptions.includes('keep-alive') && transferEncoding === undefined)),
    offersProtocolSwitch: hasUpgrade || isConnect,
    framingError:
      chunkedIndex < 0 && transferCodings.length > 0 && !isConnect
        ? 'its Transfer-Encoding does not end in chunked'
        : undefined,
    protocolViolation: findProtocolViolation(
      target,
      hasVersion ? text.slice(lineEnd - 8, lineEnd) : '',
      hosts,
    ),
  };
}

function findProtocolViolation(
  target: string,
  protocol: string,
  hosts: readonly string[],
): string | undefined {
  if (protocol !== 'HTTP/1.1' && protocol !== 'HTTP/1.0') return 'its version is not HTTP/1.1 or HTTP/1.0';
  if (target.includes('#')) return 'its target has a fragment';
  if (hosts.length > 1) return `it has ${hosts.length} Host headers`;
  const [host] = hosts;
  if (host === undefined) return protocol === 'HTTP/1.1' ? 'it has no Host header' : undefined;
  return HOST_PATTERN.test(host) ? undefined : 'its Host header is not a host with an optional port';
}
