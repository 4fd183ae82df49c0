// Lists the differences between a request and a pattern's parts, except for the parts that `match.ts` compares itself.
import { types } from 'node:util';
import { isRoundedInteger } from '../request/exact-json.ts';
import { toFieldRecord, type FieldMap, groupFields, getQueryFields } from '../request/fields.ts';
import type { RecordedRequest } from '../request/recorded-request.ts';
import { isObject, toArray, EMPTY_ARRAY } from '../values.ts';
import { readRawBody, readForm, type BodyReadResult, readJson, readText } from './body-cache.ts';
import {
  runAsymmetricMatcher,
  type AsymmetricMatcher,
  type ExpectedField,
  type ExpectedFields,
  type ExpectedJson,
  isAsymmetricMatcher,
  checkPredicateResult,
  appendFieldPath,
} from './expected-values.ts';
import { matchPath } from './path.ts';
import { hasSameEscapes } from './path-escapes.ts';
import type { Matcher } from './pattern.ts';

/** A part of the request that does not match the pattern. `actual` is `undefined` if the part is missing. */
export type PatternDifference =
  | {
      readonly fieldPath: string;
      readonly expected: unknown;
      readonly actual: unknown;
      /** The name of the missing key, and the object or `FieldMap` that lacks it. */
      readonly missingKey?: { readonly name: string; readonly container: object };
      /** Whether the request has an extra field or value, which is a mismatch only for a pattern of `expect()`. */
      readonly isExtra?: boolean;
      /** Whether two paths differ only in which reserved characters they percent-encode. */
      readonly isEncodingMismatch?: boolean;
    }
  | { readonly fieldPath: string; readonly readError: string }
  | { readonly thrownMessage: string };

/** Called with each difference. Returns `true` to stop the comparison. */
export type DifferenceCallback = (difference: PatternDifference) => boolean;

interface ComparisonOptions {
  readonly onDifference: DifferenceCallback;
  /** Whether a field that the pattern does not list is also a difference. */
  readonly isExact?: boolean | undefined;
}

/** Returns the scheme of `request.url`, with `ws` and `wss` mapped to `http` and `https`. */
export function getUrlScheme({ url }: RecordedRequest): string {
  return url.protocol.slice(0, -1).replace(/^ws/, 'http');
}

/**
 * Calls `onDifference` with each difference in the request head. Like every `find…` function in this file, returns
 * whether `onDifference` stopped the comparison.
 */
export function findHeadDifferences(
  { scheme, path, asymmetricMatchers, query, headers, isExact }: Matcher,
  request: RecordedRequest,
  onDifference: DifferenceCallback,
): boolean {
  if (scheme !== undefined) {
    // A client may send an https URL to a proxy in plaintext, or an http URL over TLS. Neither counts as `'https'`.
    const actual = request.connection.tls ? getUrlScheme(request) : 'http';
    if (actual !== scheme && onDifference({ fieldPath: 'scheme', expected: scheme, actual })) return true;
  }
  if (isExact && path && 'segments' in path && !hasSameEscapes(path, request.path)) {
    // Report the encoding only if the decoded path matches. `findNearestMatch` reports any other path mismatch itself.
    const difference = {
      fieldPath: 'path',
      expected: path.source,
      actual: request.path,
      isEncodingMismatch: true,
    };
    if (matchPath(path, request.path) && onDifference(difference)) return true;
  }
  for (const [fieldPath, expected] of asymmetricMatchers ?? []) {
    const actual = fieldPath === 'host' ? request.url.hostname : request[fieldPath];
    if (findValueDifferences(fieldPath, expected, actual, { onDifference })) return true;
  }
  if (
    query &&
    findFieldDifferences('query', query, getQueryFields(request.target), { onDifference, isExact })
  )
    return true;
  return headers !== undefined && findHeaderDifferences(headers, request, onDifference);
}

/** Compares the request body, which is read only if the pattern has `json`, `form` or `body`. */
export function findBodyDifferences(
  { json, body, form, isExact }: Matcher,
  request: RecordedRequest,
  onDifference: DifferenceCallback,
): boolean {
  const options = { onDifference, isExact };
  const compareResult = <Value>(
    fieldPath: string,
    result: BodyReadResult<Value>,
    compare: (actual: Value) => boolean,
  ): boolean =>
    'errorMessage' in result
      ? onDifference({ fieldPath, readError: result.errorMessage })
      : compare(result.value);
  if (
    json !== undefined &&
    compareResult('json', readJson(request), (actual) =>
      findValueDifferences('json', json, actual.value, options, actual.exactValue),
    )
  )
    return true;
  if (
    form &&
    compareResult('form', readForm(request), (actual) => findFieldDifferences('form', form, actual, options))
  )
    return true;
  if (body === undefined) return false;
  return types.isUint8Array(body)
    ? compareResult(
        'body',
        readRawBody(request),
        (actual) => !actual.equals(body) && onDifference({ fieldPath: 'body', expected: body, actual }),
      )
    : compareResult('body', readText(request), (actual) =>
        findValueDifferences('body', body, actual, options),
      );
}

/**
 * Compares `actual` with `expected`, and recurses only as deep as `expected`. `exactValue` is `actual` with each
 * rounded integer replaced by its original digits (see `ExactJson`).
 */
function findValueDifferences(
  fieldPath: string,
  expected: ExpectedJson,
  actual: unknown,
  options: ComparisonOptions,
  exactValue = actual,
): boolean {
  const { onDifference } = options;
  const findMemberDifferences = (key: string | number, expectedMember: ExpectedJson): boolean =>
    findValueDifferences(
      appendFieldPath(fieldPath, key),
      expectedMember,
      Reflect.get(actual as object, key),
      options,
      Reflect.get(exactValue as object, key),
    );
  if (Array.isArray(expected) && Array.isArray(actual) && expected.length === actual.length)
    return expected.some((item: ExpectedJson, index) => findMemberDifferences(index, item));
  // Compare a number by its exact digits. A predicate or an asymmetric matcher skips this branch, and receives the
  // rounded number that `request.json()` returns.
  if (typeof actual === 'number' && !isAsymmetricMatcher(expected) && typeof expected !== 'function') {
    const actualNumber = typeof exactValue === 'string' ? BigInt(exactValue) : actual;
    return (
      !isNumberMatch(expected, actualNumber) && onDifference({ fieldPath, expected, actual: actualNumber })
    );
  }
  if (!types.isMap(expected) || !isObject(actual) || Array.isArray(actual))
    return !isValueMatch(expected, actual) && onDifference({ fieldPath, expected, actual });
  for (const [name, expectedMember] of expected) {
    const shouldStop = Object.hasOwn(actual, name)
      ? findMemberDifferences(name, expectedMember)
      : !isValueMatch(expectedMember, undefined) &&
        onDifference({
          fieldPath: appendFieldPath(fieldPath, name),
          expected: expectedMember,
          actual: undefined,
          missingKey: { name, container: actual },
        });
    if (shouldStop) return true;
  }
  return (
    options.isExact === true &&
    findExtraKeys(fieldPath, expected, Object.keys(actual), (name) => actual[name], onDifference)
  );
}

function findExtraKeys(
  fieldPath: string,
  expected: ReadonlyMap<string, unknown>,
  actualNames: Iterable<string>,
  getValue: (name: string) => unknown,
  onDifference: DifferenceCallback,
): boolean {
  return Iterator.from(actualNames).some(
    (name) =>
      !expected.has(name) &&
      onDifference({
        fieldPath: appendFieldPath(fieldPath, name),
        expected: undefined,
        actual: getValue(name),
        isExtra: true,
      }),
  );
}

/**
 * Whether `expected` and `actual` are the same number. A `bigint` matches a `number` if it equals either the number's
 * exact value or the digits that JavaScript prints for the number.
 */
function isNumberMatch(expected: ExpectedJson, actual: number | bigint): boolean {
  if (typeof expected === typeof actual) return expected === actual;
  if (typeof expected === 'bigint') return !isRoundedInteger(String(expected)) && Number(expected) === actual;
  return typeof expected === 'number' && Number.isInteger(expected) && BigInt(expected) === actual;
}

function isValueMatch(expected: ExpectedJson, actual: unknown): boolean {
  if (typeof expected === 'function')
    return (
      actual !== undefined && checkPredicateResult("The result of a pattern's function", expected(actual))
    );
  if (!isObject(expected)) return expected === actual;
  if (types.isRegExp(expected)) return typeof actual === 'string' && expected.test(actual);
  return isAsymmetricMatcher(expected) && isAsymmetricMatch(expected, actual);
}

/** Runs `matcher` on `actual`. As in Jest's `toMatchObject`, an `expect.not` matcher never matches a missing value. */
function isAsymmetricMatch(matcher: AsymmetricMatcher, actual: unknown): boolean {
  return !(actual === undefined && matcher.inverse === true) && runAsymmetricMatcher(matcher, actual);
}

function findFieldDifferences(
  fieldPath: string,
  expected: ExpectedFields,
  actualFields: FieldMap,
  options: ComparisonOptions,
): boolean {
  if (!types.isMap(expected))
    return findValueDifferences(fieldPath, expected, toFieldRecord(actualFields), options);
  const { onDifference, isExact = false } = options;
  for (const [name, field] of expected) {
    const values = actualFields.get(name) ?? EMPTY_ARRAY;
    // A repeated name is not extra if `field` is an array or an asymmetric matcher, since both check all of its values.
    const isExtra = isExact && values.length > 1 && !Array.isArray(field) && !isAsymmetricMatcher(field);
    if (!isExtra && isFieldMatch(field, values)) continue;
    const missingKey = values.length === 0 ? { name, container: actualFields } : undefined;
    if (
      onDifference({
        ...createFieldDifference(appendFieldPath(fieldPath, name), field, values),
        missingKey,
        isExtra,
      })
    )
      return true;
  }
  return (
    isExact &&
    findExtraKeys(
      fieldPath,
      expected,
      actualFields.keys(),
      (name) => unwrapSingleValue(actualFields.get(name)),
      onDifference,
    )
  );
}

function findHeaderDifferences(
  expected: ExpectedFields,
  request: RecordedRequest,
  onDifference: DifferenceCallback,
): boolean {
  const { headers } = request;
  if (!types.isMap(expected)) return findValueDifferences('headers', expected, headers, { onDifference });
  let valuesByName: FieldMap | undefined;
  for (const [name, field] of expected) {
    const joinedValue = Object.hasOwn(headers, name) ? headers[name] : undefined;
    let values: readonly string[] = joinedValue === undefined ? [] : [joinedValue];
    if (joinedValue !== undefined && Array.isArray(field)) {
      valuesByName ??= groupFields(
        request.rawHeaders.map(([rawName, value]) => [rawName.toLowerCase(), value]),
      );
      values = valuesByName.get(name) ?? EMPTY_ARRAY;
      // Also accept a comma-separated list: `fetch` joins the values of a repeated header on one line (RFC 9110, 5.3).
      const members = joinedValue.split(',').map((member) => member.trim());
      if (isFieldMatch(field, members)) continue;
    }
    if (
      !isFieldMatch(field, values) &&
      onDifference(createFieldDifference(appendFieldPath('headers', name), field, values))
    )
      return true;
  }
  return false;
}

function unwrapSingleValue(values: readonly string[] = EMPTY_ARRAY): unknown {
  return values.length > 1 ? values : values[0];
}

function isFieldMatch(expected: ExpectedField, values: readonly string[]): boolean {
  if (isAsymmetricMatcher(expected))
    return isAsymmetricMatch(expected, values.length > 1 ? [...values] : values[0]);
  if (!Array.isArray(expected)) return values.some((value) => isValueMatch(expected, value));
  return (
    expected.length === values.length &&
    expected.every((item: ExpectedJson, index) => isValueMatch(item, values[index]))
  );
}

function createFieldDifference(
  fieldPath: string,
  field: ExpectedField,
  values: readonly string[],
): PatternDifference {
  const expected = toArray(field).length === 0 ? undefined : field;
  const shouldListValues = values.length > 1 || (values.length === 1 && Array.isArray(expected));
  return { fieldPath, expected, actual: shouldListValues ? values : values[0] };
}
