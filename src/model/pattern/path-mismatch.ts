// Measures the distance between a request path and a pattern path, and gives hints about likely typos.
import { decodePercentLossless } from '../escape.ts';
import { computeEditDistance } from '../spelling.ts';
import { compilePath, matchPath, type PathMatcher } from './path.ts';
import type { PatternTypo } from './pattern-string.ts';

/** How a request path differs from a pattern path. */
export interface PathMismatch {
  /** Below 1 for a typo, and up to `MAX_PATH_DISTANCE` for a path that has nothing in common. */
  readonly distance: number;
  readonly hints: readonly string[];
}

const TYPO_DISTANCE = 0.4;
const MAX_PATH_DISTANCE = 6;
const MAX_PATH_LENGTH = 500;
const MAX_COMPARED_LENGTH = 40;

/** Returns the decoded, non-empty segments of the first `MAX_PATH_LENGTH` characters of `path`. */
export function getNonEmptySegments(path: string): string[] {
  return path.slice(0, MAX_PATH_LENGTH).split('/').filter(Boolean).map(decodePercentLossless);
}

/** Returns the distance from `expected` to `requestPath`, with hints. Call it only if the two do not match. */
export function measurePathMismatch(expected: PathMatcher | RegExp, requestPath: string): PathMismatch {
  const actualSegments = getNonEmptySegments(requestPath);
  const actualText = actualSegments.join('/');
  const doubleSlashHints = requestPath.includes('//')
    ? ['The path has a double slash. To join strings, use server.origin.']
    : [];
  if (!('segments' in expected)) {
    if (!expected.test(`/${actualText}`)) return { distance: MAX_PATH_DISTANCE - 2, hints: doubleSlashHints };
    return {
      distance: TYPO_DISTANCE,
      hints: doubleSlashHints.length > 0 ? doubleSlashHints : ['The path has a trailing slash.'],
    };
  }
  const filledSegments = substituteParams(expected, actualSegments);
  const expectedText = filledSegments.join('/');
  const [expectedLowerCase, actualLowerCase] = [expectedText.toLowerCase(), actualText.toLowerCase()];
  if (expectedLowerCase !== actualLowerCase)
    return {
      distance: 1 + (MAX_PATH_DISTANCE - 1) * getRelativeEditDistance(expectedLowerCase, actualLowerCase),
      hints: doubleSlashHints,
    };
  const { segments, wildcard } = expected;
  const hints = [...doubleSlashHints];
  if (segments.slice(0, wildcard === undefined ? -1 : undefined).includes(''))
    hints.push('The pattern has a double slash.');
  const hasTrailingSlash = segments.at(-1) === '';
  if (wildcard === undefined && actualSegments.length > 0 && hasTrailingSlash !== requestPath.endsWith('/'))
    hints.push(`The ${hasTrailingSlash ? 'pattern' : 'path'} has a trailing slash, which is significant.`);
  if (filledSegments.length !== actualSegments.length)
    hints.push('An encoded slash, %2F, is not the same as a slash.');
  if (expectedText !== actualText) hints.push('The paths differ in letter case.');
  return { distance: TYPO_DISTANCE, hints };
}

/** Returns a mismatch with `TYPO_DISTANCE` if `intendedPath` matches `requestPath`, and otherwise `undefined`. */
export function measureTypoMismatch(
  { intendedPath, hint }: PatternTypo,
  requestPath: string,
): PathMismatch | undefined {
  try {
    return matchPath(compilePath(intendedPath), requestPath) && { distance: TYPO_DISTANCE, hints: [hint] };
  } catch {
    // `intendedPath` is not a valid pattern either.
    return undefined;
  }
}

/** Returns the pattern's segments, with each `:name` and `*` replaced by the corresponding `actualSegments`. */
function substituteParams({ segments, wildcard }: PathMatcher, actualSegments: readonly string[]): string[] {
  const filledSegments = segments
    .filter((segment) => segment !== '')
    .map((segment, index) => (typeof segment === 'string' ? segment : (actualSegments[index] ?? ':')));
  if (wildcard === undefined) return filledSegments;
  const wildcardSegments = actualSegments.slice(filledSegments.length);
  return [
    ...filledSegments,
    ...(wildcardSegments.join('/').startsWith(wildcard) ? wildcardSegments : [wildcard]),
  ];
}

/** Returns the edit distance as a fraction of the longer string's length, from 0 to 1. */
function getRelativeEditDistance(source: string, target: string): number {
  let commonPrefixLength = 0;
  while (commonPrefixLength < source.length && source[commonPrefixLength] === target[commonPrefixLength])
    commonPrefixLength++;
  const getSuffix = (text: string): string =>
    text.slice(commonPrefixLength, commonPrefixLength + MAX_COMPARED_LENGTH);
  const [sourceSuffix, targetSuffix] = [getSuffix(source), getSuffix(target)];
  return (
    computeEditDistance(sourceSuffix, targetSuffix) /
    (commonPrefixLength + Math.max(sourceSuffix.length, targetSuffix.length))
  );
}
