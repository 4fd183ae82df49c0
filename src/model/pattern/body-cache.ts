// Decodes and parses a request body for pattern matching. Each representation is computed on first use and cached.
import { parseMediaType } from '../headers.ts';
import { decodeBodyText } from '../request/decode.ts';
import { type ExactJson, parseExactJson } from '../request/exact-json.ts';
import { type FieldMap, parseFormFields } from '../request/fields.ts';
import {
  checkImplicitParseSize,
  type FieldLimit,
  LimitError,
  MAX_IMPLICIT_FIELD_COUNT,
} from '../request/limits.ts';
import type { RecordedRequest } from '../request/recorded-request.ts';
import { getErrorMessage } from '../values.ts';

/** The parsed value, or the reason why the body cannot be parsed. */
export type BodyReadResult<Value> = { readonly value: Value } | { readonly errorMessage: string };

interface BodyCacheEntry {
  content?: BodyReadResult<Buffer>;
  text?: BodyReadResult<string>;
  json?: BodyReadResult<ExactJson>;
  form?: BodyReadResult<FieldMap>;
}

const PATTERN_FIELD_LIMIT: FieldLimit = {
  maxFieldCount: MAX_IMPLICIT_FIELD_COUNT,
  messageClause: 'a pattern reads',
};

/**
 * The cache is cleared when its decompressed bodies exceed this size, because the `history.bytes` option does not count
 * them.
 */
const MAX_CACHED_BYTES = 2 * 1024 * 1024;

/** Keyed by the body's `Buffer`, which all `RecordedRequest` objects of one request share. */
let cache = new WeakMap<Buffer, BodyCacheEntry>();
let cachedBytes = 0;

/** Decodes the body as `request.text()` does. */
export function readText(request: RecordedRequest): BodyReadResult<string> {
  return (getCacheEntry(request).text ??= mapResult(readDecompressedBody(request), (content) => {
    checkImplicitParseSize(content.length, PATTERN_FIELD_LIMIT.messageClause);
    return decodeBodyText(content, request.headers['content-type']);
  }));
}

/** Parses the body as `request.json()` does. */
export function readJson(request: RecordedRequest): BodyReadResult<ExactJson> {
  return (getCacheEntry(request).json ??= mapResult(readText(request), parseExactJson));
}

/** Parses the body as `request.form()` does, but represents each file by its file name. */
export function readForm(request: RecordedRequest): BodyReadResult<FieldMap> {
  return (getCacheEntry(request).form ??= mapResult(readDecompressedBody(request), (content) => {
    const contentType = request.headers['content-type'];
    // Limit the size only if the body is not multipart, because the contents of multipart files are not decoded.
    if (parseMediaType(contentType) !== 'multipart/form-data')
      checkImplicitParseSize(content.length, PATTERN_FIELD_LIMIT.messageClause);
    return parseFormFields(content, contentType, PATTERN_FIELD_LIMIT);
  }));
}

function readDecompressedBody(request: RecordedRequest): BodyReadResult<Buffer> {
  return (getCacheEntry(request).content ??= mapResult(readRawBody(request), () => {
    const content = request.decompressBody();
    if ((cachedBytes += content.length) > MAX_CACHED_BYTES) evictOtherEntries(request);
    return content;
  }));
}

/**
 * Clears the cache except for the entry of `request`, which the remaining patterns are about to read synchronously.
 * Clears that entry too in the next microtask.
 */
function evictOtherEntries(request: RecordedRequest): void {
  cache = new WeakMap([[request.body, getCacheEntry(request)]]);
  cachedBytes = 0;
  void Promise.resolve().then(() => (cache = new WeakMap()));
}

/** Returns the raw body, or an error message if the body is incomplete. */
export function readRawBody({ complete, body }: RecordedRequest): BodyReadResult<Buffer> {
  return complete ? { value: body } : { errorMessage: `it is incomplete after ${body.length} bytes` };
}

function getCacheEntry({ body }: RecordedRequest): BodyCacheEntry {
  // All requests without a body share one `Buffer`, so it cannot be a cache key.
  if (body.length === 0) return {};
  let entry = cache.get(body);
  if (!entry) cache.set(body, (entry = {}));
  return entry;
}

function mapResult<Source, Value>(
  source: BodyReadResult<Source>,
  convert: (source: Source) => Value,
): BodyReadResult<Value> {
  if ('errorMessage' in source) return source;
  try {
    return { value: convert(source.value) };
  } catch (error) {
    const isPatternLimit =
      error instanceof LimitError && error.message.includes(PATTERN_FIELD_LIMIT.messageClause);
    return {
      errorMessage: getErrorMessage(error) + (isPatternLimit ? ' (a where function has no limit)' : ''),
    };
  }
}
