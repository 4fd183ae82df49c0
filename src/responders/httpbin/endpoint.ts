// The type and the helpers that all httpbin routes share.
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { STATUS_CODES } from 'node:http';

/**
 * Returns the reply of one httpbin route. `parameters` are the decoded path parameters. May throw a `ParameterError`.
 */
export type HttpbinEndpoint = (request: RecordedRequest, ...parameters: string[]) => Reply | Promise<Reply>;

/** Creates a reply with an empty body. Its `Content-Type` is `text/html`, as in httpbin. */
export function createEmptyReply(status: number, headers?: Reply['headers']): Reply {
  return { status, headers, html: '' };
}

/**
 * The reason phrases of Werkzeug, httpbin's HTTP library, where they differ from Node's or from those of RFC 9110,
 * which Node may adopt.
 */
const WERKZEUG_STATUS_TEXTS: Readonly<Record<number, string>> = {
  203: 'Non Authoritative Information',
  207: 'Multi Status',
  306: 'Switch Proxy',
  413: 'Request Entity Too Large',
  414: 'Request URI Too Long',
  416: 'Requested Range Not Satisfiable',
  422: 'Unprocessable Entity',
  449: 'Retry With',
  509: 'Unknown',
  511: 'Network Authentication Failed',
};

/** Returns httpbin's reason phrase for `status`, such as `FOUND`. */
export function getHttpbinStatusText(status = 200): string {
  return (WERKZEUG_STATUS_TEXTS[status] ?? STATUS_CODES[status] ?? 'Unknown').toUpperCase();
}
