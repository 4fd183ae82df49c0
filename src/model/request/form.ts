// Parses urlencoded and multipart form bodies.
import { File, isUtf8 } from 'node:buffer';
import { runInThisContext } from 'node:vm';
import { loadModule } from '../../platform/load.ts';
import { runSync, TASK_SLICE_BYTES, type IncrementalTask } from '../../platform/incremental-task.ts';
import { decodePercentBytes } from '../escape.ts';
import { parseMediaType, parseHeaderParameters } from '../headers.ts';
import { redactText } from '../redaction.ts';
import { getErrorMessage, formatValue } from '../values.ts';
import { decodeField, decodeText, hasUtf8Bom } from './decode.ts';
import { decodeTransferEncoding, decodeUrlencoded } from './field-encoding.ts';
import {
  checkFieldCount,
  checkHeapCapacity,
  type FieldLimit,
  FORM_FIELD_LIMIT,
  LimitError,
} from './limits.ts';
import { splitMultipartBody } from './multipart.ts';

/** An undecoded form field, or a file if `filename` is set. */
export interface FormPart {
  readonly name: Buffer;
  readonly bytes: Buffer;
  readonly filename?: Buffer;
  readonly type?: string;
}

/** An uploaded file. `name` is empty if the client sent no file name. */
interface FormFile {
  readonly name: string;
  readonly type: string;
  readonly bytes: Buffer;
}

/** A field's name, and its text or its file. */
export type FormEntry = readonly [name: string, value: string | FormFile];

const URLENCODED_MEDIA_TYPE = 'application/x-www-form-urlencoded';
const CHARSET_FIELD_NAME = Buffer.from('_charset_');
const AMPERSAND_BYTE = 0x26;

/**
 * Limits how much of a field name is redacted for an error message, because `curl -d @file` sends a whole file as one
 * name. `formatValue` then truncates the name further.
 */
const MAX_PRINTED_NAME_BYTES = 4096;

/** Whether `parseForm` supports this Content-Type. */
export function isFormContentType(contentType: string | undefined): boolean {
  return [URLENCODED_MEDIA_TYPE, 'multipart/form-data'].includes(parseMediaType(contentType));
}

/** Returns the `boundary` parameter of `contentType` if its media type is `mediaType`. */
function getBoundaryIfType(contentType: string | undefined, mediaType: string): string | undefined {
  return parseMediaType(contentType) === mediaType
    ? parseHeaderParameters(contentType).get('boundary')
    : undefined;
}

/** Like `parseFormEntries`, but returns Node's native `FormData`. */
export async function parseForm(body: Buffer, contentType: string | undefined): Promise<FormData> {
  const entries = parseFormEntries(body, contentType, FORM_FIELD_LIMIT);
  // Get the native `FormData` from Node's `Response`, because jsdom replaces the globals `FormData` and `File`, and
  // jsdom's `File` has no `text()`.
  const nativeGlobals = runInThisContext('globalThis') as typeof globalThis;
  const form = await new nativeGlobals.Response('', {
    headers: { 'content-type': URLENCODED_MEDIA_TYPE },
  }).formData();
  for (const [name, value] of entries) {
    form.append(
      name,
      typeof value === 'string'
        ? value
        : new File([value.bytes as Buffer<ArrayBuffer>], value.name, { type: value.type }),
    );
  }
  return form;
}

/**
 * Returns the fields and files of a decompressed body in order, including repeated names. Throws if it is malformed.
 */
export function parseFormEntries(
  body: Buffer,
  contentType: string | undefined,
  limit: FieldLimit,
): FormEntry[] {
  let charset = parseHeaderParameters(contentType).get('charset');
  let source = body;
  if (parseMediaType(contentType) === URLENCODED_MEDIA_TYPE && needsWholeBodyDecoding(body, charset)) {
    source = Buffer.from(decodeText(body, charset));
    charset = 'utf-8';
  }
  let fieldCount = 0;
  const parts = runSync(parseFormParts(source, contentType, limit)).flatMap((part) => {
    const files = expandMixedPart(part, limit);
    checkFieldCount((fieldCount += files.length), limit);
    return files;
  });
  checkHeapCapacity(parts.reduce((bytes, part) => bytes + estimateHeapBytes(part), 0));
  // An HTML form can declare its charset in the `_charset_` field.
  charset ||= parts.find(({ name }) => name.equals(CHARSET_FIELD_NAME))?.bytes.toString();
  return parts.map((part) => {
    try {
      return [
        decodeField(part.name, isUtf8(part.name) ? undefined : charset),
        decodePartValue(part, charset),
      ];
    } catch (cause) {
      if (cause instanceof LimitError) throw cause;
      throw new Error(
        `in the field ${formatValue(redactText(part.name.toString('utf8', 0, MAX_PRINTED_NAME_BYTES)))}, ${getErrorMessage(cause)}`,
        { cause },
      );
    }
  });
}

/** Estimates the heap for a part's decoded strings, at two bytes per input byte. File contents stay off-heap. */
function estimateHeapBytes({ name, bytes, filename, type = '' }: FormPart): number {
  return 2 * (name.length + type.length + (filename ?? bytes).length);
}

function decodePartValue(
  { bytes, filename, type = 'text/plain' }: FormPart,
  charset: string | undefined,
): string | FormFile {
  if (filename !== undefined) {
    // A file name that is not UTF-8 uses the form's charset, or otherwise Latin-1, the default of HTTP headers.
    return {
      name: decodeField(filename, isUtf8(filename) ? undefined : getFallbackCharset(charset)),
      type,
      bytes,
    };
  }
  const declaredCharset = parseHeaderParameters(type).get('charset') ?? charset;
  if (/^text\/|[/+](?:json|xml)$|^$/.test(parseMediaType(type))) return decodeField(bytes, declaredCharset);
  // Treat a part that does not decode as text as a file: RFC 7578 does not require a file to have a `filename`.
  const file = { name: '', type, bytes };
  // Check before `decodeField`, which would decode a binary file as UTF-16 if it starts like a byte-order mark.
  if (declaredCharset === undefined && !isUtf8(bytes)) return file;
  try {
    return decodeField(bytes, declaredCharset);
  } catch {
    return file;
  }
}

/**
 * Returns the files nested in a multipart/mixed part, or `[part]` for any other part. curl nests several files of one
 * field this way (RFC 7578, 4.3).
 */
function expandMixedPart(part: FormPart, limit: FieldLimit): FormPart[] {
  const boundary = getBoundaryIfType(part.type, 'multipart/mixed');
  if (!boundary || part.filename !== undefined) return [part];
  return runSync(parseMultipartParts(part.bytes, boundary, limit, part.name));
}

/**
 * Whether a urlencoded body has a byte-order mark or is UTF-16, so that it must be decoded before it is split at `&`
 * and `=`.
 */
function needsWholeBodyDecoding(body: Buffer, charset: string | undefined): boolean {
  const hasBom = loadModule('@exodus/bytes/encoding.js').getBOMEncoding(body) !== null;
  return hasBom || (/^utf-16/i.test(charset ?? '') && body.includes(0));
}

function getFallbackCharset(charset: string | undefined): string {
  return !charset || /^utf/i.test(charset) ? 'latin1' : charset;
}

/** Splits a form body into parts without decoding their text. Throws a `LimitError` as soon as it exceeds `limit`. */
export function parseFormParts(
  body: Buffer,
  contentType: string | undefined,
  limit: FieldLimit,
): IncrementalTask<FormPart[]> {
  if (parseMediaType(contentType) === URLENCODED_MEDIA_TYPE) return parseUrlencodedParts(body, limit);
  if (!isFormContentType(contentType)) {
    throw new Error(`its Content-Type is ${contentType ?? 'missing'}, not urlencoded or multipart/form-data`);
  }
  const boundary = parseHeaderParameters(contentType).get('boundary');
  if (!boundary) throw new Error('its Content-Type has no boundary parameter');
  // Skip a byte-order mark. Otherwise the first boundary would not be at the start of a line.
  return parseMultipartParts(hasUtf8Bom(body) ? body.subarray(3) : body, boundary, limit);
}

function* parseUrlencodedParts(body: Buffer, limit: FieldLimit): IncrementalTask<FormPart[]> {
  const parts: FormPart[] = [];
  for (let start = 0; start < body.length; start++) {
    if (body[start] === AMPERSAND_BYTE) {
      if (start % TASK_SLICE_BYTES === 0) yield;
      continue;
    }
    checkFieldCount(parts.length + 1, limit);
    const pair = sliceBefore('&', body.subarray(start));
    const name = sliceBefore('=', pair);
    const value = pair.subarray(name.length + 1);
    parts.push({ name: yield* decodeUrlencoded(name), bytes: yield* decodeUrlencoded(value) });
    start += pair.length;
    yield;
  }
  return parts;
}

function sliceBefore(separator: string, bytes: Buffer): Buffer {
  const end = bytes.indexOf(separator.charCodeAt(0));
  return end < 0 ? bytes : bytes.subarray(0, end);
}

/**
 * Parses a multipart body. For a nested multipart/mixed body, every part gets the enclosing part's name, `parentName`.
 */
function* parseMultipartParts(
  body: Buffer,
  boundary: string,
  limit: FieldLimit,
  parentName?: Buffer,
): IncrementalTask<FormPart[]> {
  const parts: FormPart[] = [];
  for (const part of splitMultipartBody(body, boundary)) {
    yield;
    if (!part) continue;
    const { partNumber, headers, content } = part;
    checkFieldCount(partNumber, limit);
    const disposition = parseHeaderParameters(headers.get('content-disposition'));
    // Skip an empty part, which .NET sends for a form without fields.
    if (headers.size === 0 && content.length === 0) continue;
    const name = parentName ?? parseDispositionName(disposition, 'name');
    if (name === undefined) throw new Error(`part ${partNumber} has no name in its Content-Disposition`);
    parts.push({
      name,
      bytes: yield* decodeTransferEncoding(content, headers.get('content-transfer-encoding')),
      filename: parseDispositionName(disposition, 'filename'),
      type: headers.get('content-type'),
    });
  }
  return parts;
}

/**
 * Returns the bytes of the Content-Disposition parameter `key`, converted to UTF-8 if the client declared a charset.
 */
function parseDispositionName(
  disposition: Map<string, string>,
  key: 'name' | 'filename',
): Buffer | undefined {
  const [, charset, escaped] = /^([^']*)'[^']*'(.*)$/.exec(disposition.get(`${key}*`) ?? '') ?? [];
  if (escaped !== undefined) return Buffer.from(decodeText(decodePercentBytes(escaped), charset));
  const plainValue = disposition.get(key);
  if (plainValue === undefined) return undefined;
  // .NET encodes a non-ASCII name as an RFC 2047 encoded word.
  const encodedWord = /^=\?utf-8\?B\?([a-z\d+/=]*)\?=$/i.exec(plainValue)?.[1];
  if (encodedWord !== undefined) return Buffer.from(encodedWord, 'base64');
  // Decode only `"`, CR and LF, because browsers percent-encode no other character here.
  return Buffer.from(plainValue.replace(/%(?:22|0D|0A)/g, decodeURIComponent), 'latin1');
}
