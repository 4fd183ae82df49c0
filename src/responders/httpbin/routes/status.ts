// The httpbin routes with which the client selects the response's status and headers.
import { encodeUrlReference } from '../../../model/escape.ts';
import { FIELD_TEXT, TOKEN } from '../../../model/headers.ts';
import { createParameterError, parseIntegerParameter } from '../../../model/reply/parameter.ts';
import type { Reply } from '../../../model/reply/reply.ts';
import type { ReceivedRequest } from '../../../model/request/request.ts';
import { getBaseUrl, toGroupedObject, groupValuesByName } from '../describe-head.ts';
import { createEmptyReply, type HttpbinEndpoint } from '../endpoint.ts';
import { JSON_HEADERS, toJsonBuffer } from '../json.ts';
import { BASIC_CHALLENGE } from './auth.ts';
import { NOT_ACCEPTABLE_REPLY } from './documents.ts';

const NO_CONTENT_TYPE_HEADERS = { 'Content-Type': null };
const REDIRECT_REPLY: Reply = { headers: { Location: '/redirect/1' } };

const REPLIES_BY_STATUS: Readonly<Record<number, Reply>> = {
  301: REDIRECT_REPLY,
  302: REDIRECT_REPLY,
  303: REDIRECT_REPLY,
  304: {},
  305: REDIRECT_REPLY,
  307: REDIRECT_REPLY,
  401: { headers: { 'WWW-Authenticate': BASIC_CHALLENGE } },
  402: { body: 'Payment required.\n', headers: NO_CONTENT_TYPE_HEADERS },
  406: NOT_ACCEPTABLE_REPLY,
  407: { headers: { 'Proxy-Authenticate': BASIC_CHALLENGE } },
  418: {
    body: "I'm a teapot.\n",
    headers: { ...NO_CONTENT_TYPE_HEADERS, 'x-more-info': 'http://tools.ietf.org/html/rfc2324' },
  },
};

/** Parses a final status code: 200 to 599 on HTTP/2, and 200 to 999 otherwise. */
export function parseStatusParameter(
  name: string,
  text: string | undefined,
  request: ReceivedRequest,
): number {
  return parseIntegerParameter(name, text, 200, request.httpVersion === '2.0' ? 599 : 999);
}

/** `/status/CODES`: selects a status at random from a weighted list such as `200:3,503:1`. */
export const handleStatus: HttpbinEndpoint = (request, codes) => {
  let totalWeight = 0;
  const choices = codes.split(',').map((choice) => {
    const [codeText = '', weight = '1', ...extra] = choice.split(':');
    if (extra.length > 0 || !/^[\d.]+$/.test(weight) || !Number.isFinite(Number(weight))) {
      throw createParameterError(
        'Each of CODES',
        'a status, or a status and a weight such as 503:0.2',
        choice,
      );
    }
    return {
      code: parseStatusParameter('Each of CODES', codeText.trim(), request),
      cumulativeWeight: (totalWeight += Number(weight)),
    };
  });
  const randomWeight = Math.random() * totalWeight;
  const chosen = choices.find(({ cumulativeWeight }) => randomWeight < cumulativeWeight);
  if (!chosen) throw createParameterError('CODES', 'a list with a weight above 0', codes);
  return { ...(REPLIES_BY_STATUS[chosen.code] ?? createEmptyReply(chosen.code)), status: chosen.code };
};

/** Returns `value` if it is a valid header value. Otherwise throws a `ParameterError` for the parameter `name`. */
export function checkHeaderValueParameter(name: string, value: string): string {
  if (FIELD_TEXT.test(value)) return value;
  throw createParameterError(name, 'one line of Latin-1 text', value);
}

/**
 * `/response-headers`: sends the query parameters as headers. The JSON body lists those headers, plus `Content-Type`
 * and `Content-Length`.
 */
export const handleResponseHeaders: HttpbinEndpoint = ({ query, httpVersion }) => {
  for (const [name, value] of query) {
    if (!TOKEN.test(name)) throw createParameterError('Each name in the query', 'a header name', name);
    checkHeaderValueParameter(name, value);
  }
  // The body contains its own `Content-Length`, so serialize it repeatedly until that value is correct.
  for (let length = 0; ;) {
    const lines = normalizeHeaderNameCase([
      ...Object.entries(JSON_HEADERS),
      ['Content-Length', `${length}`],
      ...query,
    ]);
    const body = toJsonBuffer(toGroupedObject(lines));
    if (body.length === length) return { headers: toReplyHeaders(lines, httpVersion), body };
    length = body.length;
  }
};

function toReplyHeaders(lines: [string, string][], httpVersion: string): Reply['headers'] {
  // Join repeated values on HTTP/2, because `node:http2` rejects a repeated `Content-Type` or `ETag`, among others.
  // Clients would join the values anyway.
  const shouldJoinValues = (name: string): boolean =>
    httpVersion === '2.0' && name.toLowerCase() !== 'set-cookie';
  return Object.fromEntries(
    [...groupValuesByName(lines)].map(([name, values]) => [
      name,
      shouldJoinValues(name) ? values.join(', ') : values,
    ]),
  );
}

/** Returns `lines` with each header name in the letter case of its first occurrence. */
function normalizeHeaderNameCase(lines: [string, string][]): [string, string][] {
  const spellings = new Map(lines.toReversed().map(([name]) => [name.toLowerCase(), name]));
  return lines.map(([name, value]) => [spellings.get(name.toLowerCase()) ?? name, value]);
}

export function createRedirectReply(location: string, status = 302): Reply {
  return createEmptyReply(status, { Location: encodeUrlReference(location) });
}

function getNextRedirectPath(routeName: string, countText: string): string {
  const remainingCount = parseIntegerParameter('N', countText, 1) - 1;
  return remainingCount === 0 ? '/get' : `/${routeName}/${remainingCount}`;
}

/** `/relative-redirect/N`: redirects N times with a relative `Location`, ending at `/get`. */
export const handleRelativeRedirect: HttpbinEndpoint = (_, countText) =>
  createRedirectReply(getNextRedirectPath('relative-redirect', countText));

/** `/absolute-redirect/N`: redirects N times with an absolute `Location`, ending at `/get`. */
export const handleAbsoluteRedirect: HttpbinEndpoint = (request, countText) =>
  createRedirectReply(getBaseUrl(request) + getNextRedirectPath('absolute-redirect', countText));

/** `/redirect/N`: like `/relative-redirect/N`, or `/absolute-redirect/N` if the query has `absolute=true`. */
export const handleRedirect: HttpbinEndpoint = (request, countText) =>
  (request.query.get('absolute')?.toLowerCase() === 'true' ? handleAbsoluteRedirect : handleRelativeRedirect)(
    request,
    countText,
  );

/** `/redirect-to?url=&status_code=`: redirects to `url`. As in httpbin, the parameter names are case-insensitive. */
export const handleRedirectTo: HttpbinEndpoint = ({ query }) => {
  const parameters = new Map([...query].reverse().map(([name, value]) => [name.toLowerCase(), value]));
  const url = parameters.get('url');
  if (url === undefined) throw createParameterError('url', 'the location to redirect to', url);
  const code = parseIntegerParameter('status_code', parameters.get('status_code') ?? '302', 0);
  return createRedirectReply(url, code >= 300 && code < 400 ? code : 302);
};
