// Finds the pattern and request that come closest to matching. Used only to explain a failure to match.
import { types } from 'node:util';
import { redactText } from '../redaction.ts';
import type { RecordedRequest } from '../request/recorded-request.ts';
import { getErrorMessage } from '../values.ts';
import {
  findBodyDifferences,
  type PatternDifference,
  findHeadDifferences,
  getUrlScheme,
} from './differences.ts';
import { isHostMatch, getRequestHost, isMethodMatch } from './match.ts';
import { matchPath, formatPathPattern } from './path.ts';
import { measureTypoMismatch, measurePathMismatch } from './path-mismatch.ts';
import type { Matcher } from './pattern.ts';
import { detectPatternTypo } from './pattern-string.ts';
import { formatDifference } from './format-difference.ts';

/** A pattern, and a request that it may have been intended to match. */
export interface MatchCandidate {
  readonly matcher: Matcher;
  readonly request: RecordedRequest;
}

/** The candidate with the smallest distance between its pattern and its request. */
export interface NearestMatch<Candidate> {
  readonly candidate: Candidate;
  /** One message line for each difference and each hint. */
  readonly lines: string[];
  /** Whether the distance is at most `MAX_NEAR_DISTANCE`. */
  readonly isNear: boolean;
}

/** The maximum number of routes or requests that a caller of `findNearestMatch` takes from one list. */
export const MAX_CANDIDATE_COUNT = 200;

/** The line to print if `findNearestMatch` finds no difference and the pattern has a `where` predicate. */
export const WHERE_MISMATCH_MESSAGE = 'where: did not return true';

interface Mismatch {
  readonly distance: number;
  readonly differences: readonly PatternDifference[];
  readonly hints: readonly string[];
}

const MAX_DIFFERENCE_COUNT = 5;
/** The distance added for a wrong method: more than for a path typo, and less than for a wrong path segment. */
const METHOD_MISMATCH_DISTANCE = 1.5;
/** Above this distance two paths are unrelated, so the other differences are not reported. */
const MAX_NEAR_DISTANCE = 3;

/** Returns the candidate with the smallest distance, or the first one on a tie. Never calls a `where` predicate. */
export function findNearestMatch<Candidate extends MatchCandidate>(
  candidates: readonly Candidate[],
): NearestMatch<Candidate> | undefined {
  let best: { candidate: Candidate; mismatch: Mismatch } | undefined;
  for (const candidate of candidates) {
    const mismatch = measureMismatch(candidate);
    if (!best || mismatch.distance < best.mismatch.distance) best = { candidate, mismatch };
  }
  if (!best) return undefined;
  const { differences, hints, distance } = best.mismatch;
  const differenceLines = differences.slice(0, MAX_DIFFERENCE_COUNT).map(formatDifference);
  const overflowLines = differences.length > MAX_DIFFERENCE_COUNT ? ['and more'] : [];
  return {
    candidate: best.candidate,
    lines: [...differenceLines, ...overflowLines, ...hints],
    isNear: distance <= MAX_NEAR_DISTANCE,
  };
}

/**
 * Formats the pattern's method, host and path. Returns `label` instead for a string pattern, or if there is no path.
 */
export function formatPatternName({ label, sourceText, method, host = '', path, isExact }: Matcher): string {
  if (path === undefined || (sourceText !== undefined && label === redactText(sourceText))) return label;
  return `${method === undefined ? '' : `${method} `}${String(host)}${formatPathPattern(path, isExact)}`;
}

function measureMismatch({ matcher, request }: MatchCandidate): Mismatch {
  const { method = 'any but CONNECT', urlScheme, host, path, sourceText } = matcher;
  const differences: PatternDifference[] = [];
  const addDifference = (fieldPath: string, expected: unknown, actual: unknown): unknown =>
    differences.push({ fieldPath, expected, actual });
  const isMethodMismatch = !isMethodMatch(matcher, request.method);
  if (isMethodMismatch) addDifference('method', method, request.method);
  if (urlScheme !== undefined && urlScheme !== getUrlScheme(request))
    addDifference('scheme', urlScheme, getUrlScheme(request));
  const isHostMismatch = host !== undefined && !isHostMatch(host, getRequestHost(request, host));
  if (isHostMismatch) addDifference('host', host, getRequestHost(request, host));
  const isPathMismatch = path !== undefined && !matchPath(path, request.path);
  if (isPathMismatch)
    addDifference('path', 'segments' in path ? formatPathPattern(path, matcher.isExact) : path, request.path);
  const typo = isHostMismatch || isPathMismatch ? detectPatternTypo(sourceText) : undefined;
  const { distance = 0, hints = [] } =
    (typo && measureTypoMismatch(typo, request.path)) ??
    (isPathMismatch ? measurePathMismatch(path, request.path) : {});
  if (distance <= MAX_NEAR_DISTANCE) addRemainingDifferences(matcher, request, differences);
  const otherDifferenceCount = differences.length - Number(isMethodMismatch) - Number(isPathMismatch);
  // The other differences add less than 1 in total, so they count for less than a different path. On a tie, the pattern
  // that specifies more values is nearer.
  const tieBreakDistance =
    otherDifferenceCount / (otherDifferenceCount + 1) +
    0.01 / (1 + countExpectedValues(Object.values(matcher)));
  return {
    distance: distance + (isMethodMismatch ? METHOD_MISMATCH_DISTANCE : 0) + tieBreakDistance,
    differences,
    hints,
  };
}

function addRemainingDifferences(
  matcher: Matcher,
  request: RecordedRequest,
  differences: PatternDifference[],
): void {
  const onDifference = (difference: PatternDifference): boolean =>
    differences.push(difference) > MAX_DIFFERENCE_COUNT;
  try {
    if (findHeadDifferences(matcher, request, onDifference)) return;
    const hasBodyPart = [matcher.json, matcher.form, matcher.body].some((part) => part !== undefined);
    const droppedError = hasBodyPart && request.getDroppedBodyError();
    if (droppedError) onDifference({ fieldPath: 'body', readError: droppedError.message });
    else findBodyDifferences(matcher, request, onDifference);
  } catch (error) {
    // Report the error as a difference. The pattern's predicate or matcher may not be intended for this request, and
    // explaining a mismatch must not fail the test.
    onDifference({ thrownMessage: getErrorMessage(error).split('\n', 1)[0] ?? '' });
  }
}

function countExpectedValues(value: unknown): number {
  const members: unknown = types.isMap(value) ? [...value.values()] : value;
  if (!Array.isArray(members)) return Number(value !== undefined);
  return members.reduce((count: number, member) => count + countExpectedValues(member), 0);
}
