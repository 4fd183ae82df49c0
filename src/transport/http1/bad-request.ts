// The error responses to HTTP/1 requests that cannot be parsed.
import { formatHeaders, createHeader, mergeHeaders } from '../../model/headers.ts';
import type { Connection } from '../connection/connection.ts';
import { createHeadLimitRejection, type RequestRejection } from '../exchange/incoming-request.ts';
import { getReasonPhrase, addDefaultHeaders } from '../exchange/response-head.ts';
import type { ParseError } from './parser.ts';

/** The part of the connection's input in which a `ParseError` occurred. */
export type ParseErrorLocation = 'first-head' | 'later-head' | 'body';

const TRAILING_BYTES_HINT =
  ' These bytes followed another request, and may belong to it: as the rest of a body whose Content-Length was too' +
  ' small, or as data for an upgrade that was declined.';

/** Converts a `ParseError` to a 400 or 431 rejection. `maxHeadBytes` is `limits.head`. */
export function createParseRejection(
  { cause, isTooLarge, text }: ParseError,
  location: ParseErrorLocation,
  maxHeadBytes: number,
): RequestRejection {
  if (isTooLarge) return createHeadLimitRejection(cause, maxHeadBytes, text);
  const reason = (location === 'body' ? undefined : diagnoseRequestLine(text)) ?? cause;
  const mayBeTrailingBytes = location === 'later-head' && !/^\S+ \S+ HTTP\//.test(text);
  const message = `The request is malformed: ${reason}.${mayBeTrailingBytes ? TRAILING_BYTES_HINT : ''}`;
  return { status: 400, message, bytes: Buffer.from(text, 'latin1') };
}

/** Creates the rejection of a partial head. `text` is what the client sent before its FIN. */
export function createIncompleteHeadRejection(text: string): RequestRejection {
  const message = 'The client stopped sending in the middle of a head.';
  return { status: 400, message, bytes: Buffer.from(text, 'latin1') };
}

/** Formats the complete response to a head that could not be parsed, and therefore has no exchange. */
export function formatBadRequestReply(
  { status, message, bytes }: RequestRejection,
  { server, clock }: Connection,
): string {
  const body = `${message}\n`;
  const headers = mergeHeaders(server.settings.headers, [
    createHeader('Content-Type', 'text/plain'),
    createHeader('Content-Length', String(body.length)),
    createHeader('Connection', 'close'),
  ]);
  const head = `HTTP/1.1 ${status} ${getReasonPhrase(status)}\r\n${formatHeaders(addDefaultHeaders(headers, clock))}\r\n`;
  return bytes.toString('latin1', 0, 5) === 'HEAD ' ? head : head + body;
}

/** Returns a more specific cause than the parser's if `head` starts with a common client mistake. */
function diagnoseRequestLine(head: string): string | undefined {
  if (head.startsWith('\x16\x03')) return 'it is a TLS handshake, which needs the option https: true';
  if (/^[A-Z-]*[a-z]/.test(head)) return 'its method has a lower-case letter, and methods are case-sensitive';
  if (/^[A-Z-]+ *[\r\n]/.test(head)) return 'its request line has no target after the method';
  if (/^[A-Z-]+\t/.test(head)) return 'its method has a tab after it, and not a space';
  return undefined;
}
