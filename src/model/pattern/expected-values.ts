// Validates and copies the values that a pattern expects in the query, the headers and the body.
import { types } from 'node:util';
import { createArgumentError } from '../validation.ts';
import { parseJsonKeepingDigits } from '../request/exact-json.ts';
import { isObject, isPlainObject } from '../values.ts';

/** A matcher object such as `expect.any(Number)` of Jest and Vitest. */
export interface AsymmetricMatcher {
  asymmetricMatch(value: unknown): boolean;
  /** Set on the matchers of `expect.not`. */
  readonly inverse?: unknown;
}

/** A user's function that tests one value. It is not called for a missing value. */
export type ValuePredicate = (value: unknown) => unknown;

/** What a pattern expects of a single text value. */
export type ExpectedText = string | RegExp | AsymmetricMatcher | ValuePredicate;

/** The expected values of one field. An array lists all values, so an empty array means that the field is absent. */
export type ExpectedField = ExpectedText | readonly ExpectedText[];

/** The expected fields by name, or a matcher or predicate that receives all fields as one object. */
export type ExpectedFields = Map<string, ExpectedField> | AsymmetricMatcher | ValuePredicate;

/** A JSON object is stored as a `Map`, so that its keys cannot collide with members of a matcher or a prototype. */
export type ExpectedJson =
  ExpectedText | number | bigint | boolean | null | readonly ExpectedJson[] | Map<string, ExpectedJson>;

/** Whether `value` has an `asymmetricMatch` method. */
export function isAsymmetricMatcher(value: unknown): value is AsymmetricMatcher {
  return isObject(value) && typeof value.asymmetricMatch === 'function';
}

/**
 * Calls `asymmetricMatch`. Throws a `TypeError` for a Jasmine matcher that needs Jasmine's internal second argument.
 */
export function runAsymmetricMatcher(matcher: AsymmetricMatcher, value: unknown): boolean {
  try {
    return matcher.asymmetricMatch(value);
  } catch (cause) {
    if (!('jasmineToString' in matcher) || matcher.asymmetricMatch.length < 2) throw cause;
    throw new TypeError(
      "A pattern cannot use this matcher of Jasmine's, which works only inside Jasmine's own expect(). " +
        'Write the object itself, or a function that returns true for the right value.',
      { cause },
    );
  }
}

/** Whether any leaf of `value`, which may nest arrays and `Map`s, satisfies `predicate`. */
export function hasNestedValue(value: unknown, predicate: (value: unknown) => boolean): boolean {
  const members = types.isMap(value) ? [...value.values()] : value;
  return Array.isArray(members)
    ? members.some((member) => hasNestedValue(member, predicate))
    : predicate(value);
}

/** Copies `expression` without the `g` and `y` flags, with which `lastIndex` would make every second match fail. */
export function toStatelessRegExp(expression: RegExp): RegExp {
  return new RegExp(expression.source, expression.flags.replace(/[gy]/g, ''));
}

/** Validates a pattern's `query`, `headers` or `form`. */
export function checkExpectedFields(part: 'query' | 'headers' | 'form', value: unknown): ExpectedFields {
  if (isAsymmetricMatcher(value)) return value;
  if (typeof value === 'function') return checkValuePredicate(`the pattern's ${part}`, value);
  if (!isPlainObject(value)) throw createArgumentError(`the pattern's ${part}`, 'an object', value);
  const fields = new Map<string, ExpectedField>();
  for (const [name, fieldValue] of Object.entries(value)) {
    // Reject booleans in `headers`: `{ cookie: false }` probably means "absent", not the text "false".
    const checkItem = (item: unknown): ExpectedText =>
      typeof item === 'boolean' && part !== 'headers'
        ? String(item)
        : checkExpectedText(`the pattern's ${part}.${name}`, item);
    const expected =
      fieldValue === null
        ? []
        : Array.isArray(fieldValue)
          ? Array.from(fieldValue, checkItem)
          : checkItem(fieldValue);
    fields.set(part === 'headers' ? name.toLowerCase() : name, expected);
  }
  return fields;
}

function checkExpectedText(name: string, value: unknown): ExpectedText {
  if (types.isRegExp(value)) return toStatelessRegExp(value);
  if (typeof value === 'string' || typeof value === 'number' || typeof value === 'bigint')
    return String(value);
  if (isAsymmetricMatcher(value)) return value;
  if (typeof value === 'function') return checkValuePredicate(name, value);
  throw createArgumentError(
    name,
    'a string, a number, a RegExp or a function, an array of those, or null for none',
    value,
  );
}

/**
 * Like `checkPredicate`, but also rejects a class. `{ id: Number }` looks like a type check, but would be called as a
 * predicate, and `Number('7')` is truthy.
 */
function checkValuePredicate(name: string, value: object): ValuePredicate {
  const isClass =
    'prototype' in value &&
    /^class\b|\{\s*\[native code\]\s*\}$/.test(Function.prototype.toString.call(value));
  if (!isClass) return checkPredicate(name, value);
  throw createArgumentError(
    name,
    "a function such as (value) => typeof value === 'string', and not a class",
    value,
  );
}

/** Throws unless `value` is a synchronous function. */
export function checkPredicate(name: string, value: unknown): ValuePredicate {
  if (typeof value !== 'function' || types.isAsyncFunction(value))
    throw createArgumentError(name, 'a function that returns true or false, and is not async', value);
  return value as ValuePredicate;
}

/**
 * Converts a predicate's result to a boolean. Throws for a promise, which is always truthy. `name` labels the error.
 */
export function checkPredicateResult(name: string, result: unknown): boolean {
  if (isObject(result) && 'then' in result) throw createArgumentError(name, 'true or false', result);
  return Boolean(result);
}

/** Validates a pattern's `body`. */
export function checkExpectedBody(value: unknown): ExpectedText | Uint8Array {
  if (types.isRegExp(value)) return toStatelessRegExp(value);
  if (typeof value === 'string' || isAsymmetricMatcher(value)) return value;
  if (types.isUint8Array(value)) return new Uint8Array(value);
  throw createArgumentError(
    "the pattern's body",
    'a string, a RegExp or bytes (for an object, use json or form)',
    value,
  );
}

/** Validates a pattern's `json`. `ancestors` are the objects and arrays that contain `value`, for cycle detection. */
export function checkExpectedJson(
  value: unknown,
  fieldPath = 'json',
  ancestors: readonly unknown[] = [],
): ExpectedJson {
  const name = `the pattern's ${fieldPath}`;
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return value;
  if (typeof value === 'number' && Number.isFinite(value)) return value;
  if (typeof value === 'bigint') return value;
  if (types.isRegExp(value)) return toStatelessRegExp(value);
  if (isRawJson(value)) return checkExpectedJson(parseJsonKeepingDigits(value.rawJSON, BigInt), fieldPath);
  if (types.isDate(value) && !Number.isNaN(value.getTime())) return value.toISOString();
  if (isAsymmetricMatcher(value)) return value;
  if (typeof value === 'function') return checkValuePredicate(name, value);
  if (ancestors.includes(value))
    throw createArgumentError(name, 'a value without circular references', value);
  const checkMember = (member: unknown, key: string | number): ExpectedJson =>
    checkExpectedJson(member, appendFieldPath(fieldPath, key), [...ancestors, value]);
  if (Array.isArray(value)) return Array.from(value, checkMember);
  if (isPlainObject(value))
    return new Map(Object.entries(value).map(([key, member]) => [key, checkMember(member, key)]));
  throw createArgumentError(name, 'a JSON value, a RegExp, a function or a matcher', value);
}

/** Calls `JSON.isRawJSON` through a cast, because TypeScript 6, which the linter uses, does not declare it. */
function isRawJson(value: unknown): value is { readonly rawJSON: string } {
  return (JSON as JSON & { isRawJSON(value: unknown): boolean }).isRawJSON(value);
}

/** Appends `key` to `fieldPath` in JavaScript syntax, as in `json.items[0]`. */
export function appendFieldPath(fieldPath: string, key: string | number): string {
  return typeof key === 'string' && /^[a-z_$][\w$-]*$/i.test(key)
    ? `${fieldPath}.${key}`
    : `${fieldPath}[${JSON.stringify(key)}]`;
}
