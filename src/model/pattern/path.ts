// Compiles, matches and formats the path of a pattern: literal segments, `:name`, and a trailing `*`.
import { INVALID_BYTE_MARKER, decodePercentLossless, decodePercentText } from '../escape.ts';
import { createArgumentError, checkString } from '../validation.ts';
import { redactText } from '../redaction.ts';
import { NO_PARAMS } from '../request/recorded-request.ts';
import { formatValue } from '../values.ts';

/** The path parameters that a pattern captured, by name. */
export type PathParams = Readonly<Record<string, string>>;

/** A compiled path pattern. */
export interface PathMatcher {
  /** The path as written in the pattern. */
  readonly source: string;
  /** Each segment is either a decoded literal or a `:name` parameter. */
  readonly segments: readonly (string | { readonly param: string })[];
  /** The text that precedes a trailing `*` in its segment, or `undefined` if there is no `*`. */
  readonly wildcard: string | undefined;
}

/** Validates a path pattern and compiles it for `matchPath`. */
export function compilePath(value: unknown): PathMatcher {
  const path = checkString("the pattern's path", value);
  if (path.includes('?')) {
    throw new TypeError(
      `The pattern ${formatValue(redactText(path))} has a "?". To match a query, write { path, query: { name: 'value' } }.`,
    );
  }
  if (!path.startsWith('/'))
    throw createArgumentError("the pattern's path", 'one that starts with a slash', value);
  if (path.slice(0, -1).includes('*'))
    throw createArgumentError("the pattern's path", 'one with "*" at its end only', value);
  const parts = path.slice(1).split('/');
  if (parts.some((part) => /^:./.test(part) && !/^:[\w-]+$/.test(part))) {
    throw createArgumentError(
      "the pattern's path",
      'one in which a :name is a whole segment (a RegExp can match part of one)',
      value,
    );
  }
  const wildcard = path.endsWith('*') ? decodePercentLossless(parts.pop()?.slice(0, -1) ?? '') : undefined;
  const segments = parts.map((part) =>
    /^:./.test(part) ? { param: part.slice(1) } : decodePercentLossless(part),
  );
  return { source: path, segments, wildcard };
}

let segmentCache: { path: string; segments: readonly string[] } = { path: '/', segments: [''] };

/**
 * Splits a request path into segments, decoded by `decodePercentLossless`. A `path` without a leading slash, such as
 * the `*` of `OPTIONS *`, is treated as `/`.
 */
export function getPathSegments(path: string): readonly string[] {
  // Cache the last result, because each pattern is matched against the same request.
  if (path !== segmentCache.path) {
    const rawSegments = path.startsWith('/') ? path.slice(1).split('/') : [''];
    segmentCache = {
      path,
      segments: path.includes('%') ? rawSegments.map(decodePercentLossless) : rawSegments,
    };
  }
  return segmentCache.segments;
}

/** Returns the literal segments that every matching path starts with. */
export function getLiteralPrefix(path: PathMatcher | RegExp | undefined): string[] {
  if (path === undefined || !('segments' in path)) return [];
  const end = path.segments.findIndex((segment) => typeof segment !== 'string');
  return path.segments.slice(0, end < 0 ? undefined : end) as string[];
}

/** Returns the parameters captured from `requestPath`, or `undefined` if it does not match. */
export function matchPath(path: PathMatcher | RegExp, requestPath: string): PathParams | undefined {
  if (!('segments' in path)) {
    const result = path.exec(requestPath);
    if (!result?.groups) return result ? NO_PARAMS : undefined;
    const groups = Object.entries<string | undefined>(result.groups);
    return Object.fromEntries(
      groups.flatMap(([name, capturedText]) =>
        capturedText === undefined ? [] : [[name, decodePercentText(capturedText)]],
      ),
    );
  }
  const requestSegments = getPathSegments(requestPath);
  const { segments, wildcard } = path;
  if (
    wildcard === undefined
      ? requestSegments.length !== segments.length
      : requestSegments.length < segments.length
  )
    return undefined;
  let params: Record<string, string> | undefined;
  for (let index = 0; index < segments.length; index++) {
    const segment = segments[index] ?? '';
    const value = requestSegments[index] ?? '';
    if (typeof segment === 'string' ? segment !== value : value === '') return undefined;
    if (typeof segment !== 'string')
      (params ??= {})[segment.param] = decodeParam(value, requestPath, index, index + 1);
  }
  if (wildcard === undefined) return params ?? NO_PARAMS;
  const wildcardText = requestSegments.slice(segments.length).join('/');
  if (!wildcardText.startsWith(wildcard)) return undefined;
  const start = wildcard.replaceAll(INVALID_BYTE_MARKER, '%').length;
  (params ??= {})['*'] = decodeParam(wildcardText, requestPath, segments.length).slice(start);
  return params;
}

/**
 * Returns segments `start` to `end` of `path`, percent-decoded. An undecodable segment is unchanged. Returns `decoded`
 * if `path` has no `%`.
 */
function decodeParam(decoded: string, path: string, start: number, end?: number): string {
  if (!path.includes('%')) return decoded;
  return path.slice(1).split('/').slice(start, end).map(decodePercentText).join('/');
}

/** Formats `path` in pattern syntax, percent-decoded. With `shouldKeepEscapes`, returns the path as it was written. */
export function formatPathPattern(path: PathMatcher | RegExp, shouldKeepEscapes = false): string {
  if (!('segments' in path)) return String(path);
  if (shouldKeepEscapes) return path.source;
  const formatLiteral = (segment: string): string =>
    segment.replaceAll(INVALID_BYTE_MARKER, '%').replaceAll('/', '%2F');
  const parts = path.segments.map((segment) =>
    typeof segment === 'string' ? formatLiteral(segment) : `:${segment.param}`,
  );
  return `/${[...parts, ...(path.wildcard === undefined ? [] : [`${formatLiteral(path.wildcard)}*`])].join('/')}`;
}
