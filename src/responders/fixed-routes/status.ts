// Fixed routes that return a particular status code.
import { STATUS_CODES } from 'node:http';
import { hasBasicAuth } from '../../model/request/basic-auth.ts';
import { escapeControls, decodePercentText } from '../../model/escape.ts';
import { createParameterError, splitAtSlash, parseIntegerParameter } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import type { FixedRouteInput } from './fixed-route.ts';

const BODYLESS_STATUS_CODES = [204, 205, 304];

/**
 * The challenge of a 401 or 407. Its scheme is Bearer, which clients do not answer automatically and browsers do not
 * prompt for.
 */
const BEARER_CHALLENGE = 'Bearer realm="http-sparring"';

/** The headers that RFC 9110 requires with each status code. */
const REQUIRED_HEADERS_BY_STATUS: Partial<Record<number, Reply['headers']>> = {
  401: { 'WWW-Authenticate': BEARER_CHALLENGE },
  405: { Allow: '' },
  407: { 'Proxy-Authenticate': BEARER_CHALLENGE },
  426: { Upgrade: 'HTTP/2.0' },
};

/** `/status/CODE`: returns status CODE, with the headers that it requires. */
export function serveStatus({ parameterPath }: FixedRouteInput): Reply {
  const code = parseIntegerParameter('CODE', parameterPath, 200, 599);
  if (BODYLESS_STATUS_CODES.includes(code)) return { status: code };
  const body = `${[code, STATUS_CODES[code]].join(' ').trim()}\n`;
  const rangeHeaders = { 'Content-Range': `bytes 0-${body.length - 1}/${body.length}` };
  return { status: code, headers: code === 206 ? rangeHeaders : REQUIRED_HEADERS_BY_STATUS[code], body };
}

/** `/redirect/REST`: redirects to `/REST`, preserving the query. */
export function serveRedirect({ request: { target }, parameterPath = '' }: FixedRouteInput): Reply {
  const query = target.includes('?') ? target.slice(target.indexOf('?')) : '';
  // Strip leading slashes, or REST would be parsed as a host name. Browsers treat a backslash as a slash.
  const location = `/${parameterPath.replace(/^[/\\]+/, '')}${query}`;
  // Percent-encode non-ASCII bytes here. `target` holds raw bytes as Latin-1, which the `redirect` option would treat
  // as text and encode as UTF-8 again.
  const escapeByte = (byte: string): string => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`;
  return { redirect: location.replace(/[\x80-\xff]/g, escapeByte) };
}

/** `/basic_auth/USER/PASSWORD`: returns a 401 unless the request has these Basic credentials. */
export function serveBasicAuth({ request, parameterPath }: FixedRouteInput): Reply {
  const [name, password = ''] = splitAtSlash(parameterPath);
  const user = decodePercentText(name ?? '');
  if (user === '' || user.includes(':')) throw createParameterError('USER', 'a name without a colon', name);
  if (hasBasicAuth(request, user, decodePercentText(password))) {
    return { body: `authenticated as ${escapeControls(user)}\n` };
  }
  return {
    status: 401,
    headers: { 'WWW-Authenticate': 'Basic realm="http-sparring", charset="UTF-8"' },
    body: 'Send the user and the password that are in the path.\n',
  };
}
