import { domainToASCII } from 'node:url';
import { types } from 'node:util';
import { TOKEN } from '../headers.ts';
import { checkKeys, createArgumentError, checkEnum, checkOptional, checkString } from '../validation.ts';
import { redactData, redactText } from '../redaction.ts';
import type { ReceivedRequest } from '../request/request.ts';
import { isPlainObject, formatValue, formatValueDeep } from '../values.ts';
import {
  type AsymmetricMatcher,
  checkExpectedBody,
  checkExpectedFields,
  checkExpectedJson,
  checkPredicate,
  type ExpectedFields,
  type ExpectedJson,
  type ExpectedText,
  hasNestedValue,
  isAsymmetricMatcher,
  toStatelessRegExp,
} from './expected-values.ts';
import { compilePath, type PathMatcher } from './path.ts';
import { splitPattern } from './pattern-string.ts';

export type { PathParams } from './path.ts';

const PATTERN_KEYS = [
  'method',
  'scheme',
  'host',
  'path',
  'query',
  'headers',
  'json',
  'body',
  'form',
  'where',
] as const;
const OPTIONS_HINT = "Options are a later argument; to match any request, put '*' first. ";

/**
 * The parts of a request to match. Every specified part must match. Any value may be replaced by an object with an
 * `asymmetricMatch` method, such as `expect.any(Number)`.
 * @category Seeing requests
 */
export interface PatternParts {
  /** The method, case-insensitive. `GET` also matches HEAD, except in `expect()`. */
  readonly method?: string;
  /** `'https'` if the request was received over TLS and its target is not an `http:` URL, and otherwise `'http'`. */
  readonly scheme?: 'http' | 'https';
  /** A host name or `*.name`, with an optional `:port`, or a RegExp that is tested against the host name. */
  readonly host?: string | RegExp;
  /**
   * A path that may contain `:name` segments and a trailing `*`, or a RegExp that is tested against the undecoded path.
   */
  readonly path?: string | RegExp;
  /**
   * The decoded query parameters. Extra parameters are allowed, except in `expect()`. `null` means that the parameter
   * is absent, and an array means exactly these values. A predicate is called only for a value that is present. A
   * predicate in place of the whole object receives all parameters by name.
   */
  readonly query?:
    | Readonly<
        Record<
          string,
          | string
          | number
          | bigint
          | boolean
          | RegExp
          | null
          | ((value: string) => boolean)
          | readonly (string | number | bigint | boolean | RegExp | ((value: string) => boolean))[]
          | {
              /** Receives the value, an array if the name is repeated, or `undefined` if the name is absent. */
              asymmetricMatch(value: unknown): boolean;
            }
        >
      >
    | ((all: Readonly<Record<string, string | string[] | undefined>>) => boolean);
  /**
   * The headers, in the same form as `query` but without booleans. Extra headers are always allowed. A single expected
   * value is compared with the joined values of a repeated header.
   */
  readonly headers?: PatternParts['query'];
  /**
   * The expected JSON body. An object may have extra keys, except in `expect()`. An array must have the same length. A
   * RegExp tests a string, a function tests any value, and a bigint matches an integer of any size.
   */
  readonly json?: unknown;
  /** The body's text, a RegExp that is tested against that text, or the raw bytes. */
  readonly body?: string | RegExp | Uint8Array;
  /** The fields of a urlencoded or multipart body, in the same form as `query`. A file is matched by its file name. */
  readonly form?: PatternParts['query'];
  /**
   * A predicate that is called last, if all other parts match. An error that it throws is treated as a handler error.
   */
  readonly where?: (request: ReceivedRequest) => boolean;
}

/**
 * Selects requests. A pattern is a string `'[METHOD ][[scheme://]host]/path[?query]'` that may contain `:name` segments
 * and a trailing `*`, a RegExp that is tested against the path, or an object of parts. A CONNECT request matches only a
 * pattern that specifies CONNECT.
 * @category Seeing requests
 */
export type Pattern = string | RegExp | PatternParts;

/** A compiled pattern. Plain data, except for predicates and asymmetric matchers. */
export interface Matcher {
  /** The pattern as it was written, with its credentials redacted. */
  readonly label: string;
  /** The string pattern, or the `path` of an object pattern if that is a string. */
  readonly sourceText?: string;
  readonly method?: string;
  /** The `scheme` of an object pattern. `'https'` matches only a request that was received over TLS. */
  readonly scheme?: 'http' | 'https';
  /** The scheme of a string pattern. Compared only with `request.url`, so a plaintext request to a proxy can match. */
  readonly urlScheme?: 'http' | 'https';
  readonly host?: string | RegExp;
  readonly path?: PathMatcher | RegExp;
  /** The asymmetric matchers that were passed as `method`, `host` or `path`. */
  readonly asymmetricMatchers?: Map<'method' | 'host' | 'path', AsymmetricMatcher>;
  readonly query?: ExpectedFields;
  readonly headers?: ExpectedFields;
  readonly json?: ExpectedJson;
  readonly body?: ExpectedText | Uint8Array;
  readonly form?: ExpectedFields;
  readonly where?: (request: ReceivedRequest) => unknown;
  /** Whether matching reads the body or runs user code. */
  readonly isExpensive?: boolean;
  /** Set for an expectation: the query and the body may have no extra fields, and GET does not match HEAD. */
  readonly isExact?: boolean;
}

/** Validates a pattern and compiles it for `matchRequest`. */
export function compilePattern(pattern: unknown): Matcher {
  if (typeof pattern === 'string') {
    const { scheme, ...parts } = splitPattern(pattern);
    return compileParts(redactText(pattern), pattern, parts, scheme);
  }
  const patternObject = types.isRegExp(pattern) ? { path: pattern } : pattern;
  if (!isPlainObject(patternObject))
    throw createArgumentError('pattern', "a string such as 'GET /users/:id', a RegExp or an object", pattern);
  const parts = checkKeys('the pattern', patternObject, PATTERN_KEYS, OPTIONS_HINT);
  const sourceText = typeof parts.path === 'string' ? parts.path : undefined;
  const redacted = redactData(pattern);
  const matcher = compileParts(redactText(formatValueDeep(redacted)), sourceText, parts);
  // Use `formatValue` instead of `formatValueDeep` for the label, because the fields of an asymmetric matcher are long
  // and uninformative.
  return matcher.isExpensive && hasAsymmetricMatcher(matcher)
    ? { ...matcher, label: redactText(formatValue(redacted)) }
    : matcher;
}

/** Like `compilePattern`, but sets `isExact`, for `expect()`. */
export function compileExactPattern(pattern: unknown): Matcher {
  const matcher = compilePattern(pattern);
  return { ...matcher, query: matcher.query ?? new Map(), isExact: true };
}

/**
 * Throws if the pattern has `json`, `body` or `form`. The error names `featureName`, such as `early: true`, as the
 * feature that does not wait for the body.
 */
export function assertNoBodyPart(matcher: Matcher, featureName: string): void {
  const partName = findBodyPartName(matcher);
  if (partName === undefined) return;
  throw new TypeError(
    `The pattern's ${partName} needs the whole body, which ${featureName} does not wait for.`,
  );
}

/** Whether the pattern has `json`, `body`, `form` or `where`. */
export function mayReadBody(matcher: Matcher): boolean {
  return findBodyPartName(matcher) !== undefined || matcher.where !== undefined;
}

function findBodyPartName({ json, body, form }: Pick<Matcher, 'json' | 'body' | 'form'>): string | undefined {
  return json !== undefined ? 'json' : body !== undefined ? 'body' : form && 'form';
}

/** Whether the pattern contains an asymmetric matcher at any depth. */
export function hasAsymmetricMatcher(matcher: Matcher): boolean {
  return hasNestedValue(Object.values(matcher), isAsymmetricMatcher);
}

function isUserCode(value: unknown): boolean {
  return typeof value === 'function' || isAsymmetricMatcher(value);
}

function compileParts(
  label: string,
  sourceText: string | undefined,
  parts: Partial<Record<(typeof PATTERN_KEYS)[number], unknown>>,
  urlScheme?: Matcher['urlScheme'],
): Matcher {
  let asymmetricMatchers: Matcher['asymmetricMatchers'];
  const compilePart = <Checked>(
    key: 'method' | 'host' | 'path',
    check: (value: unknown) => Checked,
  ): Checked | undefined => {
    const value = parts[key];
    if (!isAsymmetricMatcher(value)) return checkOptional(value, check);
    (asymmetricMatchers ??= new Map()).set(key, value);
    return undefined;
  };
  const matcher = {
    label,
    sourceText,
    method: compilePart('method', checkMethod),
    scheme: checkOptional(parts.scheme, (scheme) =>
      checkEnum("the pattern's scheme", scheme, ['http', 'https'] as const),
    ),
    urlScheme,
    host: compilePart('host', (host) => (types.isRegExp(host) ? toStatelessRegExp(host) : checkHost(host))),
    path: compilePart('path', (path) => (types.isRegExp(path) ? toStatelessRegExp(path) : compilePath(path))),
    asymmetricMatchers,
    query: checkOptional(parts.query, (query) => checkExpectedFields('query', query)),
    headers: checkOptional(parts.headers, (headers) => checkExpectedFields('headers', headers)),
    // Reject an explicit `undefined`, as in `{ json: order.typo }`, which would match any body.
    json: 'json' in parts ? checkExpectedJson(parts.json) : undefined,
    body: checkOptional(parts.body, checkExpectedBody),
    form: checkOptional(parts.form, (form) => checkExpectedFields('form', form)),
    where: checkOptional(parts.where, (where) => checkPredicate("the pattern's where", where)),
    isExpensive: false,
    isExact: false,
  };
  matcher.isExpensive = mayReadBody(matcher) || hasNestedValue(Object.values(matcher), isUserCode);
  return matcher;
}

function checkMethod(value: unknown): string {
  const method = checkString("the pattern's method", value).toUpperCase();
  if (TOKEN.test(method)) return method;
  throw createArgumentError("the pattern's method", "a token such as 'GET'", value);
}

function checkHost(value: unknown): string {
  const host = checkString("the pattern's host", value);
  const [, wildcard = '', name = '', port = ''] = /^(\*\.)?(\[.*\]|[^:*]+)(:\d+)?$/.exec(host) ?? [];
  const asciiName = domainToASCII(name);
  if (asciiName === '')
    throw createArgumentError("the pattern's host", "a name such as 'shop.test' or '*.shop.test'", value);
  return wildcard + asciiName + port;
}
