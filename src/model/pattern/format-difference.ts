// Formats a `PatternDifference` as one line of bounded length.
import { types } from 'node:util';
import { isNearCredential, redactData } from '../redaction.ts';
import type { FieldMap } from '../request/fields.ts';
import { isObject, formatValue } from '../values.ts';
import type { PatternDifference } from './differences.ts';
import { type AsymmetricMatcher, isAsymmetricMatcher } from './expected-values.ts';

const MAX_TEXT_LENGTH = 80;
/** The number of common characters to print before the first difference between two long strings. */
const LEADING_CONTEXT_LENGTH = 20;
const MAX_ITEM_COUNT = 5;
const MAX_KEY_COUNT = 100;

/** Returns a line such as `json.items[0].count: expected 2, received "2"`. */
export function formatDifference(difference: PatternDifference): string {
  if ('thrownMessage' in difference)
    return `a function or a matcher in the pattern threw: ${difference.thrownMessage}`;
  if ('readError' in difference)
    return `${difference.fieldPath}: cannot read the body: ${difference.readError}`;
  const { fieldPath, expected, actual, missingKey, isExtra, isEncodingMismatch } = difference;
  const line = `${fieldPath}: ${formatExpectedAndActual(fieldPath, expected, actual)}`;
  if (isEncodingMismatch) return `${line} (a reserved character is not the same as its percent-encoding)`;
  if (isExtra) return `${line} (an expectation allows no extra values)`;
  if (
    typeof expected === 'string' &&
    typeof actual === 'string' &&
    fieldPath !== 'path' &&
    isEqualIgnoringCase(expected, actual)
  )
    return `${line} (the letter case differs)`;
  if (typeof actual === 'bigint' && expected === Number(actual))
    return `${line} (a number cannot represent it exactly: use a bigint)`;
  const caseVariant =
    missingKey && listKeys(missingKey.container).find((name) => isEqualIgnoringCase(name, missingKey.name));
  return caseVariant === undefined
    ? line
    : `${line} (but there is ${formatValueExcerpt(caseVariant)}: the letter case differs)`;
}

function formatExpectedAndActual(fieldPath: string, expected: unknown, actual: unknown): string {
  const [redactedExpected, redactedActual] = [
    redactPrintedValue(fieldPath, expected),
    redactPrintedValue(fieldPath, actual),
  ];
  const offset = findExcerptOffset(redactedExpected, redactedActual);
  const formatOperand = (value: unknown): string =>
    isAsymmetricMatcher(value)
      ? formatAsymmetricMatcher(value, fieldPath)
      : formatValueExcerpt(value, offset);
  const suffix =
    redactedExpected === redactedActual && expected !== actual ? ' (the redacted values differ)' : '';
  return `expected ${formatOperand(redactedExpected)}, received ${formatOperand(redactedActual)}${suffix}`;
}

/**
 * Redacts `value`, or the primitive items of a short array. Skips objects and long arrays, because `formatValueExcerpt`
 * does not print their members.
 */
function redactPrintedValue(fieldPath: string, value: unknown): unknown {
  const redactPrimitive = (item: unknown): unknown => (isObject(item) ? item : redactData(item, fieldPath));
  return Array.isArray(value) && value.length <= MAX_ITEM_COUNT
    ? value.map(redactPrimitive)
    : redactPrimitive(value);
}

function isEqualIgnoringCase(first: string, second: string): boolean {
  return first.length === second.length && first.toLowerCase() === second.toLowerCase();
}

function listKeys(container: object): string[] {
  return (container instanceof Map ? [...(container as FieldMap).keys()] : Object.keys(container)).slice(
    0,
    MAX_KEY_COUNT,
  );
}

/** Returns the offset from which to print two strings or byte arrays, so that their first difference is visible. */
function findExcerptOffset(expected: unknown, actual: unknown): number {
  if (!isStringOrBytes(expected) || !isStringOrBytes(actual)) return 0;
  let commonPrefixLength = 0;
  while (commonPrefixLength < expected.length && expected[commonPrefixLength] === actual[commonPrefixLength])
    commonPrefixLength++;
  if (typeof expected !== 'string') return commonPrefixLength;
  return commonPrefixLength < MAX_TEXT_LENGTH ? 0 : commonPrefixLength - LEADING_CONTEXT_LENGTH;
}

function isStringOrBytes(value: unknown): value is string | Uint8Array {
  return typeof value === 'string' || types.isUint8Array(value);
}

function formatValueExcerpt(value: unknown, offset = 0): string {
  if (value === undefined) return 'none';
  if (typeof value === 'string') {
    const end = offset + MAX_TEXT_LENGTH;
    return `${offset > 0 ? '…' : ''}${JSON.stringify(value.slice(offset, end))}${value.length > end ? '…' : ''}`;
  }
  if (types.isUint8Array(value)) {
    if (isNearCredential(value, offset)) return `${value.length} bytes (which differ at offset ${offset})`;
    const hex = Buffer.from(value.subarray(offset, offset + 8)).toString('hex');
    return `${value.length} bytes${hex && ` (${hex} at offset ${offset})`}`;
  }
  if (types.isRegExp(value)) return String(value);
  if (typeof value === 'function') return 'a value that the function accepts';
  if (!Array.isArray(value)) return isObject(value) ? 'an object' : formatValue(value);
  if (value.length > MAX_ITEM_COUNT || value.some((item) => isObject(item) && !types.isRegExp(item)))
    return `an array of ${value.length}`;
  return `[${value.map((item) => formatValueExcerpt(item)).join(', ')}]`;
}

/**
 * Describes `matcher`. A Jest or Vitest matcher has `toAsymmetricMatcher()`, or else has its name in `toString()` and
 * its expected value in `sample`.
 */
function formatAsymmetricMatcher(
  matcher: AsymmetricMatcher & { toAsymmetricMatcher?: () => string; sample?: unknown; toString?(): string },
  fieldPath: string,
): string {
  if (matcher.toAsymmetricMatcher) return matcher.toAsymmetricMatcher();
  const name = matcher.toString?.();
  if (name === undefined || name === '[object Object]') return 'a value that a matcher accepts';
  return matcher.sample === undefined
    ? name
    : `${name} ${formatValue(redactData(matcher.sample, fieldPath))}`;
}
