// Headers have two forms: `Header` objects are yet to be sent, and `HeaderLines` were sent or received.
// The raw text of an HTTP/1 head is parsed only on demand.
import { createArgumentError } from './validation.ts';
import { isObject, isPlainObject, EMPTY_ARRAY, formatValue } from './values.ts';

/**
 * Headers to send. An array is sent as several lines, and `null` removes a header that would otherwise be added.
 * Values must be Latin-1.
 * @category Answering
 */
export type ReplyHeaders =
  Headers | Readonly<Record<string, string | number | readonly (string | number)[] | null | undefined>>;

/** Headers or trailers as a flat list of alternating names and values, like Node's `rawHeaders`. */
export type HeaderLines = readonly string[];

/** A head as it was sent or received: the exact text on HTTP/1, and the header lines on HTTP/2. */
export type RawHead = string | HeaderLines;

/** The values to send for one header name. An empty `values` removes the header. */
export interface Header {
  readonly name: string;
  /** The name in lower case. */
  readonly key: string;
  readonly values: readonly string[];
}

/** The RFC 9110 syntax of a method or a header name. */
export const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

/** The characters allowed in a header value or a status line. */
export const FIELD_TEXT = /^[\t\x20-\x7e\x80-\xff]*$/;

const lowerCaseNameCache = new Map<string, string>();

/** Creates a header without validation, for values that the server generates. */
export function createHeader(name: string, ...values: string[]): Header {
  return { name, key: toHeaderKey(name), values };
}

/**
 * Validates user-supplied headers: a plain object, a Fetch `Headers` or a `Map`. `name` is the option's name, for
 * errors.
 */
export function checkHeaders(name: string, value: unknown): readonly Header[] {
  if (value === undefined) return EMPTY_ARRAY;
  const headers: Header[] = [];
  if (isPlainObject(value)) {
    for (const field of Object.keys(value)) addHeader(headers, name, field, value[field]);
  } else if (isObject(value) && typeof value.get === 'function' && Symbol.iterator in value) {
    for (const [field, input] of value as unknown as Iterable<[unknown, unknown]>)
      addHeader(headers, name, field, input);
  } else throw createArgumentError(name, 'an object of header names and values', value);
  return headers;
}

function addHeader(headers: Header[], name: string, field: unknown, input: unknown): void {
  if (input === undefined) return;
  if (typeof field !== 'string' || !TOKEN.test(field)) {
    throw new TypeError(
      `${formatValue(field)} in ${name} is not a valid header name. To send it anyway, use a raw reply.`,
    );
  }
  const values = Array.isArray(input)
    ? input.map((item) => checkHeaderValue(name, field, item))
    : input === null
      ? EMPTY_ARRAY
      : [checkHeaderValue(name, field, input)];
  headers.push({ name: field, key: toHeaderKey(field), values });
}

function checkHeaderValue(name: string, field: string, value: unknown): string {
  if (typeof value === 'number' && Number.isFinite(value)) return String(value);
  if (typeof value === 'string' && FIELD_TEXT.test(value)) return value;
  const rule = 'Latin-1 text without line breaks or control characters (a raw reply can send any bytes)';
  throw createArgumentError(`${name}[${formatValue(field)}]`, rule, value);
}

/** Merges two header lists. A header in `overrides` replaces those of the same name in `base`. */
export function mergeHeaders(base: readonly Header[], overrides: readonly Header[]): readonly Header[] {
  if (overrides.length === 0) return base;
  if (base.length === 0) return overrides;
  const headers = base.filter(({ key }) => findHeader(overrides, key) === undefined);
  for (const override of overrides) headers.push(override);
  return headers;
}

/** Returns the first header whose lower-case name is `key`. */
export function findHeader(headers: readonly Header[], key: string): Header | undefined {
  for (const candidate of headers) if (candidate.key === key) return candidate;
  return undefined;
}

/** Converts each line to a separate `Header`, so that repeated names keep their order. */
export function toHeaders(lines: HeaderLines): Header[] {
  const headers: Header[] = [];
  for (let index = 0; index < lines.length; index += 2) {
    const name = lines[index] ?? '';
    headers.push({ name, key: toHeaderKey(name), values: [lines[index + 1] ?? ''] });
  }
  return headers;
}

/** Serializes headers as HTTP/1 lines, each ending in CRLF. */
export function formatHeaders(headers: readonly Header[]): string {
  let text = '';
  for (const { name, values } of headers) for (const value of values) text += `${name}: ${value}\r\n`;
  return text;
}

/**
 * Parses the HTTP/1 header lines in `text`, from index `start` up to a blank line. `normalizeValue` converts the text
 * after a name's colon, including any whitespace, to the value.
 */
export function parseHeaderLines(text: string, start = 0, normalizeValue = trimWhitespace): string[] {
  const lines: string[] = [];
  for (
    let lineStart = start, end = text.indexOf('\r', lineStart);
    end > lineStart;
    end = text.indexOf('\r', (lineStart = end + 2))
  ) {
    // Skip the first character, because the name of an HTTP/2 pseudo-header starts with a colon.
    const colonIndex = text.indexOf(':', lineStart + 1);
    lines.push(text.slice(lineStart, colonIndex), normalizeValue(text.slice(colonIndex + 1, end)));
  }
  return lines;
}

/** Returns the header lines of `head`, without the HTTP/1 start line. */
export function getHeaderLines(head: RawHead, normalizeValue?: (value: string) => string): HeaderLines {
  return typeof head === 'string'
    ? parseHeaderLines(head, head.startsWith(':') ? 0 : head.indexOf('\n') + 1, normalizeValue)
    : head;
}

/** Returns `head` as text. HTTP/2 header lines are serialized in HTTP/1 syntax. */
export function formatHead(head: RawHead): string {
  return typeof head === 'string' ? head : `${formatHeaders(toHeaders(head))}\r\n`;
}

/** Returns the length of `formatHead(head)`, without building the text. */
export function getHeadLength(head: RawHead): number {
  return typeof head === 'string' ? head.length : head.reduce((size, text) => size + text.length + 2, 2);
}

/** Removes leading and trailing spaces and tabs. `trim()` would also remove a no-break space. */
export function trimWhitespace(value: string): string {
  let start = 0;
  let end = value.length;
  while (start < end && (value[start] === ' ' || value[start] === '\t')) start++;
  while (end > start && (value[end - 1] === ' ' || value[end - 1] === '\t')) end--;
  return value.slice(start, end);
}

/** Converts header lines to an object with lower-case keys. Repeated values are joined, and never dropped. */
export function toHeaderRecord(lines: HeaderLines): Record<string, string> {
  const joined: Record<string, string> = {};
  for (let index = 0; index < lines.length; index += 2) {
    const key = toHeaderKey(lines[index] ?? '');
    const lineValue = lines[index + 1] ?? '';
    const value = Object.hasOwn(joined, key)
      ? `${joined[key]}${key === 'cookie' ? '; ' : ', '}${lineValue}`
      : lineValue;
    if (key === '__proto__')
      Object.defineProperty(joined, key, { value, enumerable: true, configurable: true });
    else joined[key] = value;
  }
  return joined;
}

/** Lower-cases `name`. The result is cached, so that V8 need not hash it again when it is used as a property key. */
function toHeaderKey(name: string): string {
  let key = lowerCaseNameCache.get(name);
  if (key !== undefined) return key;
  key = name.toLowerCase();
  if (lowerCaseNameCache.size < 256 && name.length < 64) lowerCaseNameCache.set(name, key);
  return key;
}

/**
 * Returns the values of the header whose lower-case name is `key`, joined with commas, or `undefined` if it is absent.
 */
export function getHeaderValue(lines: HeaderLines, key: string): string | undefined {
  let joined: string | undefined;
  for (let index = 0; index < lines.length; index += 2) {
    const name = lines[index] ?? '';
    if (name.length !== key.length || name.toLowerCase() !== key) continue;
    joined = joined === undefined ? lines[index + 1] : `${joined}, ${lines[index + 1] ?? ''}`;
  }
  return joined;
}

/** Splits a comma-separated header value into lower-case tokens. */
export function parseTokenList(value: string | undefined): readonly string[] {
  if (value === undefined) return EMPTY_ARRAY;
  return value
    .split(',')
    .map((token) => trimWhitespace(token).toLowerCase())
    .filter(Boolean);
}

// The patterns for a quoted parameter value, tried in order. There are several because browsers and curl do not escape
// backslashes in a quoted field name or file name, but other clients do.
const ESCAPED = /"((?:\\["\\]|[^"\\])*)"(?=\s*(?:;|$))/.source;
const LITERAL = /"([^"]*)"(?=\s*(?:;|$))/.source;
const MIXED = /"((?:\\.|[^"\\])*\\?)"/.source;
const PARAMETER = new RegExp(`;\\s*([^\\s=;]+)\\s*=\\s*(?:${ESCAPED}|${LITERAL}|${MIXED}|([^;]*))`, 'g');

/** Parses the parameters of a value such as `text/plain; Charset="utf-8"` into a map with lower-case keys. */
export function parseHeaderParameters(value: string | undefined): Map<string, string> {
  const parameters = new Map<string, string>();
  for (const [, name = '', escaped, literal, mixed, bare = ''] of (value ?? '').matchAll(PARAMETER)) {
    parameters.set(
      name.toLowerCase(),
      literal ?? (escaped ?? mixed)?.replace(/\\(["\\])/g, '$1') ?? bare.trim(),
    );
  }
  return parameters;
}

/** Returns a Content-Type value without its parameters, in lower case. */
export function parseMediaType(value: string | undefined): string {
  return (value?.split(';')[0] ?? '').trim().toLowerCase();
}
