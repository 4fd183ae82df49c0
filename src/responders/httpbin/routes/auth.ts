// Basic, Bearer and Digest authentication. As in httpbin, all Digest (RFC 7616) state is stored in the client's
// cookies, so any nonce is accepted.
import { isUtf8 } from 'node:buffer';
import { parseIntegerParameter } from '../../../model/reply/parameter.ts';
import type { Reply } from '../../../model/reply/reply.ts';
import { hasBasicAuth } from '../../../model/request/basic-auth.ts';
import type { ReceivedRequest } from '../../../model/request/request.ts';
import { loadModule } from '../../../platform/load.ts';
import { createEmptyReply, type HttpbinEndpoint } from '../endpoint.ts';
import { createJsonReply } from '../json.ts';
import { formatSetCookie, parseHttpbinCookies } from './cookies.ts';

/** The realm of every challenge. */
const REALM = 'Fake Realm';

/** The `WWW-Authenticate` or `Proxy-Authenticate` value that requests Basic credentials. */
export const BASIC_CHALLENGE = `Basic realm="${REALM}"`;

/** `/basic-auth/USER/PASSWORD`: returns a 401 unless the request has these Basic credentials. */
export const handleBasicAuth: HttpbinEndpoint = (request, user, password) =>
  hasBasicAuth(request, user, password)
    ? createJsonReply({ authenticated: true, user })
    : { status: 401, headers: { 'WWW-Authenticate': BASIC_CHALLENGE } };

/** `/hidden-basic-auth/USER/PASSWORD`: like `/basic-auth`, but returns a 404 instead of a 401. */
export const handleHiddenBasicAuth: HttpbinEndpoint = (request, user, password) =>
  hasBasicAuth(request, user, password)
    ? createJsonReply({ authenticated: true, user })
    : createEmptyReply(404);

/** `/bearer`: accepts any Bearer token, and returns a 401 if there is none. */
export const handleBearer: HttpbinEndpoint = ({ headers }) => {
  const token = /^Bearer +(.+)$/i.exec(headers.authorization ?? '')?.[1];
  return token
    ? createJsonReply({ authenticated: true, token })
    : createEmptyReply(401, { 'WWW-Authenticate': 'Bearer' });
};

const HASH_NAMES_BY_ALGORITHM = new Map([
  ['MD5', 'md5'],
  ['SHA-256', 'sha256'],
  ['SHA-512', 'sha512'],
]);
const QOP_VALUES = ['auth', 'auth-int'];
const MARKER_COOKIE_VALUE = 'fake_value';

type DigestCredentials = Partial<Record<string, string>>;

/**
 * `/digest-auth/QOP/USER/PASSWORD[/ALGORITHM[/STALE_AFTER]]`: returns a 401 unless the request has these Digest
 * credentials. A nonce becomes stale after STALE_AFTER uses.
 */
export const handleDigestAuth: HttpbinEndpoint = (
  request,
  qop,
  user,
  password,
  algorithm = '',
  staleAfter = 'never',
) => {
  if (staleAfter !== 'never') parseIntegerParameter('STALE_AFTER', staleAfter, 0);
  const credentials = parseDigestCredentials(request);
  const cookies = parseHttpbinCookies(request);
  const markerCookie = formatSetCookie('fake', MARKER_COOKIE_VALUE);
  const isCookieRequired = /^(?:1|t|true)$/i.test(request.query.get('require-cookie') ?? '');
  const createChallengeReply = (isStale: boolean, nonce?: string): Reply => {
    const lastNonceCookies = nonce === undefined ? [] : [formatSetCookie('last_nonce', nonce)];
    return createEmptyReply(401, {
      'WWW-Authenticate': formatDigestChallenge(qop, algorithm, isStale),
      'Set-Cookie': [formatSetCookie('stale_after', staleAfter), ...lastNonceCookies, markerCookie],
    });
  };

  if (credentials?.nonce === undefined || (isCookieRequired && cookies.size === 0))
    return createChallengeReply(false);
  if (isCookieRequired && cookies.get('fake') !== MARKER_COOKIE_VALUE) {
    return {
      ...createJsonReply({ errors: ['missing cookie set on challenge'] }, { 'Set-Cookie': markerCookie }),
      status: 403,
    };
  }
  const remainingUses = cookies.get('stale_after');
  if (remainingUses === '0' || cookies.get('last_nonce') === credentials.nonce)
    return createChallengeReply(true, credentials.nonce);
  if (!isValidDigestResponse(credentials, request, user, password))
    return createChallengeReply(false, credentials.nonce);
  const staleAfterCookies = remainingUses
    ? [formatSetCookie('stale_after', decrementUseCount(remainingUses))]
    : [];
  return createJsonReply(
    { authenticated: true, user },
    { 'Set-Cookie': [markerCookie, ...staleAfterCookies] },
  );
};

function decrementUseCount(useCount: string): string {
  return /^\d+$/.test(useCount) ? String(Number(useCount) - 1) : 'never';
}

/**
 * Formats a Digest challenge. As in httpbin, an unknown `qop` offers both `auth` and `auth-int`, and an unknown
 * `algorithm` selects MD5.
 */
function formatDigestChallenge(qop: string, algorithm: string, isStale: boolean): string {
  const generateRandomHex = (): string => loadModule('node:crypto').randomBytes(16).toString('hex');
  return [
    `Digest realm="${REALM}"`,
    `nonce="${generateRandomHex()}"`,
    `qop="${QOP_VALUES.includes(qop) ? qop : QOP_VALUES.join(', ')}"`,
    `opaque="${generateRandomHex()}"`,
    `algorithm=${HASH_NAMES_BY_ALGORITHM.has(algorithm) ? algorithm : 'MD5'}`,
    `stale=${isStale ? 'TRUE' : 'FALSE'}`,
  ].join(', ');
}

function parseDigestCredentials({ headers }: ReceivedRequest): DigestCredentials | undefined {
  const bytes = Buffer.from(headers.authorization ?? '', 'latin1');
  const parameterList = /^Digest +(.*)$/i.exec(bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1'))?.[1];
  if (parameterList === undefined) return undefined;
  const matches = [...parameterList.matchAll(/(?:^|,)\s*([\w-]+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|([^\s,]*))/g)];
  return Object.fromEntries(
    matches.map(([, name = '', quoted, unquoted]) => [
      name.toLowerCase(),
      quoted?.replace(/\\(.)/g, '$1') ?? unquoted,
    ]),
  );
}

function isValidDigestResponse(
  credentials: DigestCredentials,
  request: ReceivedRequest,
  user: string,
  password: string,
): boolean {
  const { username, realm = '', nonce = '', uri = '', qop, nc, cnonce, algorithm = 'MD5' } = credentials;
  const hashName = HASH_NAMES_BY_ALGORITHM.get(algorithm.toUpperCase());
  // Through a proxy, `request.target` is an absolute URL. Clients sign either that URL or only its path and query.
  const isUriMatch = uri === request.target || uri === request.target.replace(/^\w+:\/\/[^/]*/, '');
  if (hashName === undefined || username !== user || !isUriMatch) return false;
  if (qop !== undefined && !(QOP_VALUES.includes(qop) && nc && cnonce)) return false;

  const computeHash = (data: string | Buffer): string =>
    loadModule('node:crypto').createHash(hashName).update(data).digest('hex');
  const ha1 = computeHash(`${user}:${realm}:${password}`);
  const ha2 = computeHash(
    [request.method, uri, ...(qop === 'auth-int' ? [computeHash(request.body)] : [])].join(':'),
  );
  const nonceFields = qop === undefined ? [nonce] : [nonce, nc, cnonce, qop];
  return credentials.response === computeHash([ha1, ...nonceFields, ha2].join(':'));
}
