// Describes a request body in httpbin's JSON format. The body may be hundreds of megabytes, so it is processed
// incrementally and kept in Buffers.
import { isUtf8 } from 'node:buffer';
import { isFormContentType, type FormPart, parseFormParts } from '../../model/request/form.ts';
import { type FieldLimit, FORM_FIELD_LIMIT, LimitError } from '../../model/request/limits.ts';
import type { ReceivedRequest } from '../../model/request/request.ts';
import { loadModule } from '../../platform/load.ts';
import { splitBuffer, TASK_SLICE_BYTES, type IncrementalTask } from '../../platform/incremental-task.ts';
import { DataUrl, type HttpbinJsonValue, SortedJsonObject, RawJson } from './json.ts';

const FIELD_LIMIT: FieldLimit = { ...FORM_FIELD_LIMIT, messageClause: 'httpbin echoes' };

/**
 * The maximum size of a body that is parsed as JSON. `JSON.parse` allocates up to 50 times its input's size, which must
 * fit in a 512 MB heap.
 */
const MAX_JSON_BYTES = 4 * 1024 * 1024;

/** The first and last character of a JSON object, array and string. */
const JSON_DELIMITERS = ['{}', '[]', '""'];

/** Fields are sorted by a prefix of their name of at most this length. */
const MAX_SORT_PREFIX_BYTES = 256;

/** The members of the `/post` response that describe the request body. */
export type HttpbinBodyDescription = Record<'data' | 'json' | 'form' | 'files', HttpbinJsonValue>;

/**
 * Describes the body, or returns the message for a 413 if the body exceeds a limit. Like httpbin, does not decompress
 * the body.
 */
export function* describeHttpbinBody({
  body,
  headers,
}: ReceivedRequest): IncrementalTask<HttpbinBodyDescription | string> {
  const contentType = headers['content-type'];
  if (!isFormContentType(contentType)) {
    const data = toTextOrDataUrl(body);
    const text = data === body ? yield* trimJsonWhitespace(body) : Buffer.alloc(0);
    if (text.length > MAX_JSON_BYTES && hasJsonDelimiters(text))
      return `httpbin parses at most ${MAX_JSON_BYTES} bytes of JSON, but this body has ${text.length}.`;
    const json = text.length <= MAX_JSON_BYTES && isJson(text) ? new RawJson(text) : null;
    return { data, json, form: {}, files: {} };
  }
  const parts = yield* parseFormLeniently(body, contentType);
  if (parts instanceof LimitError) return `Cannot echo the form: ${parts.message}.`;
  const fields = parts.filter(({ filename }) => filename === undefined);
  const files = parts.filter(({ filename }) => filename !== undefined);
  return {
    data: '',
    json: null,
    form: yield* groupPartsByName(fields, ({ bytes }) => bytes),
    files: yield* groupPartsByName(files, (file) => toTextOrDataUrl(file.bytes, file.type)),
  };
}

/** Returns no parts for a malformed form, as httpbin does, and the `LimitError` for a form that exceeds a limit. */
function* parseFormLeniently(
  body: Buffer,
  contentType: string | undefined,
): IncrementalTask<FormPart[] | LimitError> {
  try {
    return yield* parseFormParts(body, contentType, FIELD_LIMIT);
  } catch (error) {
    return error instanceof LimitError ? error : [];
  }
}

/** Maps each part name to its value, or to an array of values if the name is repeated. */
function* groupPartsByName(
  parts: readonly FormPart[],
  getValue: (part: FormPart) => HttpbinJsonValue,
): IncrementalTask<SortedJsonObject> {
  const groups = new Map<string, { name: Buffer; values: [HttpbinJsonValue, ...HttpbinJsonValue[]] }>();
  for (const part of parts) {
    const key = yield* computeSortKey(part.name);
    const group = groups.get(key);
    if (group) group.values.push(getValue(part));
    else groups.set(key, { name: part.name, values: [getValue(part)] });
    yield;
  }
  const keys = [...groups.keys()].sort();
  return new SortedJsonObject(function* () {
    for (const key of keys) {
      const group = groups.get(key);
      if (group) yield [group.name, group.values.length > 1 ? group.values : group.values[0]];
    }
  });
}

/**
 * Returns a key of bounded length for grouping and sorting by `name`: a long name becomes a prefix plus a hash. A name
 * can be a whole file, as with `curl -d @file`.
 */
function* computeSortKey(name: Buffer): IncrementalTask<string> {
  if (name.length <= MAX_SORT_PREFIX_BYTES) return name.toString();
  const hash = loadModule('node:crypto').createHash('sha256');
  for (const slice of splitBuffer(name)) {
    hash.update(slice);
    yield;
  }
  return name.toString('utf8', 0, MAX_SORT_PREFIX_BYTES) + hash.digest('base64');
}

function toTextOrDataUrl(bytes: Buffer, type = 'application/octet-stream'): Buffer | DataUrl {
  return isUtf8(bytes) ? bytes : new DataUrl(bytes, type);
}

function* trimJsonWhitespace(bytes: Buffer): IncrementalTask<Buffer> {
  const isWhitespace = (index: number): boolean =>
    ' \t\r\n'.includes(String.fromCharCode(bytes.readUInt8(index)));
  let [start, end] = [0, bytes.length];
  while (start < end && isWhitespace(start)) if (++start % TASK_SLICE_BYTES === 0) yield;
  while (start < end && isWhitespace(end - 1)) if (--end % TASK_SLICE_BYTES === 0) yield;
  return bytes.subarray(start, end);
}

function hasJsonDelimiters(text: Buffer): boolean {
  return JSON_DELIMITERS.includes(text.toString('latin1', 0, 1) + text.toString('latin1', text.length - 1));
}

function isJson(text: Buffer): boolean {
  try {
    JSON.parse(text.toString());
    return true;
  } catch {
    return false;
  }
}
