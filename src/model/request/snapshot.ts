// Converts a request to plain data, without credentials or values that vary between runs.
import { parseMediaType, parseHeaderParameters } from '../headers.ts';
import { redactData, redactText } from '../redaction.ts';
import { replaceRanges, type Replacement } from '../text-replacement.ts';
import { isTextualMediaType, decodeBodyText } from './decode.ts';
import { parseJsonKeepingDigits } from './exact-json.ts';
import { toFieldRecord, parseFormFields, getQueryFields } from './fields.ts';
import { checkHeapCapacity, checkJsonHeapCapacity, FORM_FIELD_LIMIT, LimitError } from './limits.ts';
import type { ReceivedRequest } from './request.ts';

/** The headers that a snapshot omits, in addition to the HTTP/2 pseudo-headers. */
const OMITTED_HEADERS = ['host', 'connection', 'content-length'];

/**
 * The heap needed per input character. Redaction holds two UTF-16 copies of its result, and a placeholder can be
 * longer than the text that it replaces.
 */
const REDACTION_HEAP_BYTES_PER_CHARACTER = 12;

/**
 * A JSON snapshot needs heap for three copies: the parsed value, the redacted value, and the work list of `redactData`.
 */
const JSON_COPY_COUNT = 3;

/**
 * Implements `request.snapshot()`. Uses the raw body if `decompressBody` throws. Throws a `LimitError` for a body that
 * is too large.
 */
export function createRequestSnapshot(
  request: ReceivedRequest,
  decompressBody: () => Buffer,
): ReturnType<ReceivedRequest['snapshot']> {
  const { method, path, target } = request;
  const headerEntries = Object.entries(request.headers);
  const headers = Object.fromEntries(
    headerEntries.filter(([name]) => name[0] !== ':' && !OMITTED_HEADERS.includes(name)),
  );
  const contentType = headers['content-type'];
  if (contentType && getBoundary(contentType))
    headers['content-type'] = contentType.replace(/(;\s*boundary\s*=\s*)(?:"[^"]*"|[^;]*)/i, '$1BOUNDARY');
  const head = redactData({ method, path, query: toFieldRecord(getQueryFields(target)), headers });
  const content = tryReadBody(decompressBody) ?? request.body;
  if (content.length === 0) return head;
  const isJson = /[/+]json$/.test(parseMediaType(contentType));
  const parsed = tryReadBody(() => ({
    body: isJson ? createJsonSnapshot(content, contentType) : createFormSnapshot(content, contentType),
  }));
  return { ...head, ...(parsed ?? { body: createRawSnapshot(content, contentType) }) };
}

function createJsonSnapshot(content: Buffer, contentType: string | undefined): unknown {
  const text = decodeBodyText(content, contentType);
  checkRedactionCapacity(text.length);
  checkJsonHeapCapacity(text, JSON_COPY_COUNT);
  return redactData(
    parseJsonKeepingDigits(text, (rawJSON) => ({ rawJSON })),
    'json',
  );
}

function createFormSnapshot(content: Buffer, contentType: string | undefined): unknown {
  const fields = parseFormFields(content, contentType, FORM_FIELD_LIMIT);
  checkRedactionCapacity([...fields].flat(2).reduce((length, text) => length + text.length, 0));
  return redactData(toFieldRecord(fields), 'form');
}

function createRawSnapshot(content: Buffer, contentType: string | undefined): string | { base64: string } {
  const boundary = getBoundary(contentType);
  const bytes = boundary ? rewriteBytes(content, (text) => replaceBoundary(text, boundary)) : content;
  const text = tryReadBody(() => decodeBodyText(bytes, contentType));
  if (text !== undefined) {
    checkRedactionCapacity(text.length);
    return redactText(text);
  }
  return {
    base64: (isTextualMediaType(contentType) ? rewriteBytes(bytes, redactText) : bytes).toString('base64'),
  };
}

function getBoundary(contentType: string | undefined): string | undefined {
  return parseMediaType(contentType).startsWith('multipart/')
    ? parseHeaderParameters(contentType).get('boundary')
    : undefined;
}

function rewriteBytes(bytes: Buffer, rewrite: (latin1: string) => string): Buffer {
  checkRedactionCapacity(bytes.length);
  return Buffer.from(rewrite(bytes.toString('latin1')), 'latin1');
}

function replaceBoundary(content: string, boundary: string): string {
  // Replace only at the start of a line, because a short boundary may also occur in a part's content.
  const [text, delimiter] = [`\n${content}`, `\n--${boundary}`];
  function* findDelimiters(): Generator<Replacement> {
    for (let start = text.indexOf(delimiter); start >= 0; start = text.indexOf(delimiter, start + 1))
      yield { start, end: start + delimiter.length, text: '\n--BOUNDARY' };
  }
  return replaceRanges(text, findDelimiters()).slice(1);
}

function checkRedactionCapacity(characterCount: number): void {
  checkHeapCapacity(characterCount * REDACTION_HEAP_BYTES_PER_CHARACTER);
}

/**
 * Returns the result of `read`, or `undefined` if it throws. Rethrows a `LimitError`, so that a large body does not
 * silently fall back to another snapshot format.
 */
function tryReadBody<Value>(read: () => Value): Value | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof LimitError) throw error;
    return undefined;
  }
}
