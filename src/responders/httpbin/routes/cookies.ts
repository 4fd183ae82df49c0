// The cookie routes. Values are quoted as in Python: double quotes with octal escapes, and no percent-encoding.
import { createParameterError } from '../../../model/reply/parameter.ts';
import type { Reply } from '../../../model/reply/reply.ts';
import type { ReceivedRequest } from '../../../model/request/request.ts';
import { groupValuesByName } from '../describe-head.ts';
import { createEmptyReply, type HttpbinEndpoint } from '../endpoint.ts';
import { createJsonReply } from '../json.ts';

/** Parses the `Cookie` header. If a name is repeated, the first value is used. */
export function parseHttpbinCookies({ headers }: ReceivedRequest): Map<string, string> {
  const cookies = new Map<string, string>();
  for (const pair of (headers.cookie ?? '').split(';')) {
    const [rawName = '', ...valueParts] = pair.split('=');
    const name = decodeByteString(rawName).trim();
    if (name && !cookies.has(name))
      cookies.set(
        name,
        decodeByteString(unquoteCookieValue(toByteString(decodeByteString(valueParts.join('=')).trim()))),
      );
  }
  return cookies;
}

/** Formats a `Set-Cookie` value with `Path=/`. Throws a `ParameterError` if `name` is invalid. */
export function formatSetCookie(name: string, value: string, ...attributes: string[]): string {
  if (!/^[^\p{Cc};=]+$/u.test(name)) {
    throw createParameterError("A cookie's name", 'one line of text without ; or =', name);
  }
  return [`${toByteString(name)}=${quoteCookieValue(toByteString(value))}`, ...attributes, 'Path=/'].join(
    '; ',
  );
}

/** `/cookies`: returns the request's cookies as JSON. */
export const handleCookies: HttpbinEndpoint = (request) =>
  createJsonReply({ cookies: Object.fromEntries(parseHttpbinCookies(request)) });

/** `/cookies/set` and `/cookies/set/NAME/VALUE`: sets the cookies in the query or path, and redirects to `/cookies`. */
export const handleSetCookies: HttpbinEndpoint = (request, name?: string, value = '') => {
  const valuesByName = groupValuesByName(name === undefined ? request.query : [[name, value]]);
  const attributes = request.url.protocol === 'https:' ? ['Secure'] : [];
  return redirectToCookies(
    [...valuesByName].map(([key, [firstValue]]) => formatSetCookie(key, firstValue, ...attributes)),
  );
};

/** `/cookies/delete`: expires the cookies that the query names, and redirects to `/cookies`. */
export const handleDeleteCookies: HttpbinEndpoint = ({ query }) => {
  const expiryAttributes = ['Expires=Thu, 01 Jan 1970 00:00:00 GMT', 'Max-Age=0'];
  return redirectToCookies(
    [...new Set(query.keys())].map((name) => formatSetCookie(name, '', ...expiryAttributes)),
  );
};

function redirectToCookies(setCookieValues: string[]): Reply {
  return createEmptyReply(302, {
    Location: '/cookies',
    'Set-Cookie': setCookieValues.length > 0 ? setCookieValues : undefined,
  });
}

function quoteCookieValue(bytes: string): string {
  if (/^[\w!#$%&'*+./:=^`|~-]*$/.test(bytes)) return bytes;
  const toOctalEscape = (byte: string): string => `\\${byte.charCodeAt(0).toString(8).padStart(3, '0')}`;
  return `"${bytes.replace(/["\\]/g, '\\$&').replace(/[^\x20-\x7e]|[,;]/g, toOctalEscape)}"`;
}

function unquoteCookieValue(bytes: string): string {
  const quotedText = /^"(.*)"$/.exec(bytes)?.[1];
  if (quotedText === undefined) return bytes;
  return quotedText.replace(/\\([0-3][0-7]{2}|.)/g, (_, escaped: string) =>
    escaped.length === 1 ? escaped : String.fromCharCode(parseInt(escaped, 8)),
  );
}

/** Encodes `text` as UTF-8, and returns a string with one character per byte, as header values are stored. */
function toByteString(text: string): string {
  return Buffer.from(text).toString('latin1');
}

function decodeByteString(bytes: string): string {
  return Buffer.from(bytes, 'latin1').toString();
}
