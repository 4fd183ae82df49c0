// Matches a request against a compiled pattern.
import { NO_PARAMS, type RecordedRequest } from '../request/recorded-request.ts';
import {
  findBodyDifferences,
  findHeadDifferences,
  type DifferenceCallback,
  getUrlScheme,
} from './differences.ts';
import { checkPredicateResult } from './expected-values.ts';
import { matchPath, type PathParams } from './path.ts';
import type { Matcher } from './pattern.ts';

const STOP_AT_FIRST_DIFFERENCE: DifferenceCallback = () => true;

/** Returns the path parameters, or `undefined` if `request` does not match. Errors from user code propagate. */
export function matchRequest(matcher: Matcher, request: RecordedRequest): PathParams | undefined {
  const params = matchHead(matcher, request);
  if (!params || !matcher.isExpensive) return params;
  if (findBodyDifferences(matcher, request, STOP_AT_FIRST_DIFFERENCE)) return undefined;
  const { where } = matcher;
  if (!where) return params;
  return checkPredicateResult("where's result", where(request.withParams(params).freezeForUser()))
    ? params
    : undefined;
}

/** Like `matchRequest`, but ignores `json`, `body`, `form` and `where`. */
export function matchHead(matcher: Matcher, request: RecordedRequest): PathParams | undefined {
  const { urlScheme, host, path } = matcher;
  if (!isMethodMatch(matcher, request.method)) return undefined;
  const params = path === undefined ? NO_PARAMS : matchPath(path, request.path);
  if (params === undefined || (host !== undefined && !isHostMatch(host, getRequestHost(request, host))))
    return undefined;
  if (urlScheme !== undefined && urlScheme !== getUrlScheme(request)) return undefined;
  const hasOtherHeadParts = matcher.asymmetricMatchers ?? matcher.query ?? matcher.headers ?? matcher.scheme;
  return hasOtherHeadParts && findHeadDifferences(matcher, request, STOP_AT_FIRST_DIFFERENCE)
    ? undefined
    : params;
}

/** Like `matchRequest`, but compares only the method, the host and the path. */
export function matchMethodHostAndPath(
  { label, method, host, path, isExact }: Matcher,
  request: RecordedRequest,
): PathParams | undefined {
  return matchHead({ label, method, host, path, isExact }, request);
}

/**
 * Whether the pattern matches the request method `actual`. A pattern without a method matches every method except
 * CONNECT. A GET pattern also matches HEAD, unless `isExact` is set.
 */
export function isMethodMatch({ method, isExact }: Matcher, actual: string): boolean {
  if (method === undefined) return actual !== 'CONNECT';
  return method === actual || (method === 'GET' && actual === 'HEAD' && !isExact);
}

/** Returns the request's host name, followed by its port if `expected` has a port. */
export function getRequestHost({ url }: RecordedRequest, expected: string | RegExp): string {
  if (typeof expected !== 'string' || !/:\d+$/.test(expected)) return url.hostname;
  return `${url.hostname}:${url.port || (url.protocol === 'https:' ? '443' : '80')}`;
}

/** Whether the pattern's host, `expected`, matches `actual`, which must be the result of `getRequestHost`. */
export function isHostMatch(expected: string | RegExp, actual: string): boolean {
  const isMatch = (host: string): boolean => {
    if (typeof expected !== 'string') return expected.test(host);
    return expected.startsWith('*') ? host.endsWith(expected.slice(1)) : host === expected;
  };
  // A host name with a trailing dot is the same host.
  return isMatch(actual) || isMatch(actual.replace(/\.(?=$|:\d+$)/, ''));
}
