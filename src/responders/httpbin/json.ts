// Serializes JSON as httpbin.org does: ASCII only, sorted keys, two-space indentation and a trailing newline.
import { StringDecoder } from 'node:string_decoder';
import type { ReplyHeaders } from '../../model/headers.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { splitBuffer, TASK_SLICE_BYTES, type IncrementalTask } from '../../platform/incremental-task.ts';

/** JSON text that is output without parsing. Parsing would round an integer above 2^53, and change `1.0` to `1`. */
export class RawJson {
  readonly bytes: Buffer;

  constructor(bytes: Buffer) {
    this.bytes = bytes;
  }
}

/** Bytes that are serialized as a base64 `data:` URL. */
export class DataUrl {
  readonly bytes: Buffer;
  readonly type: string;

  constructor(bytes: Buffer, type: string) {
    this.bytes = bytes;
    this.type = type;
  }
}

type JsonMember = readonly [key: string | Buffer, value: HttpbinJsonValue];

/** A JSON object whose members are already sorted. `getMembers` is called once per serialization. */
export class SortedJsonObject {
  readonly getMembers: () => Iterable<JsonMember>;

  constructor(getMembers: () => Iterable<JsonMember>) {
    this.getMembers = getMembers;
  }
}

/** A serializable value. A Buffer represents a UTF-8 string, which may be too large for the JavaScript heap. */
export type HttpbinJsonValue =
  | string
  | number
  | boolean
  | null
  | Buffer
  | RawJson
  | DataUrl
  | SortedJsonObject
  | HttpbinJsonValue[]
  | JsonObject;

/** An object of serializable values. */
export interface JsonObject {
  [key: string]: HttpbinJsonValue;
}

export const JSON_HEADERS = { 'Content-Type': 'application/json' } as const;

/** Creates a 200 reply with `value` serialized in memory. Use it for values no larger than a request head. */
export function createJsonReply(value: JsonObject, headers?: ReplyHeaders): Reply {
  return { headers: { ...JSON_HEADERS, ...headers }, body: toJsonBuffer(value) };
}

/**
 * Creates a 200 reply for a `value` of any size. Long JSON is never buffered whole: it is serialized twice, once to
 * compute `Content-Length` and once to send it.
 */
export function* createLargeJsonReply(value: JsonObject): IncrementalTask<Reply> {
  let length = 0;
  let lastBlock: Buffer | undefined;
  for (lastBlock of serializeToBlocks(value)) {
    length += lastBlock.length;
    yield;
  }
  if (lastBlock?.length === length) return { headers: JSON_HEADERS, body: lastBlock };
  return { headers: { ...JSON_HEADERS, 'Content-Length': length }, body: serializeToBlocks(value) };
}

/** Serializes `value` as indented JSON. */
export function toJsonBuffer(value: JsonObject): Buffer {
  return Buffer.concat([...serializeToBlocks(value)]);
}

/** Serializes `value` on one line, without a trailing newline. */
export function toJsonLine(value: JsonObject): string {
  return [...serializeValue(value, '')].join('');
}

function* serializeToBlocks(value: JsonObject): Generator<Buffer> {
  let block = '';
  for (const fragment of serializeValue(value, '\n')) {
    if (block.length >= TASK_SLICE_BYTES) {
      yield Buffer.from(block, 'latin1');
      block = '';
    }
    block += fragment;
  }
  yield Buffer.from(`${block}\n`, 'latin1');
}

/**
 * Yields the JSON text of `value` in fragments. `linePrefix` is a newline plus the current indentation, or `''` for
 * single-line output.
 */
function* serializeValue(value: HttpbinJsonValue, linePrefix: string): Generator<string> {
  if (typeof value !== 'object' || value === null) {
    yield escapeNonAscii(JSON.stringify(value));
  } else if (Buffer.isBuffer(value)) {
    yield '"';
    for (const text of decodeUtf8Slices(value)) yield escapeNonAscii(JSON.stringify(text).slice(1, -1));
    yield '"';
  } else if (value instanceof DataUrl) {
    yield escapeNonAscii(JSON.stringify(`data:${value.type};base64,`).slice(0, -1));
    // Base64 encodes 3 bytes as 4 characters. The slice length is a multiple of 3, so only the last slice is padded.
    for (const slice of splitBuffer(value.bytes, (TASK_SLICE_BYTES / 4) * 3)) yield slice.toString('base64');
    yield '"';
  } else if (value instanceof RawJson) {
    for (const text of decodeUtf8Slices(value.bytes)) yield escapeNonAscii(text);
  } else if (Array.isArray(value)) {
    yield* serializeCollection('[', value, ']', linePrefix, serializeValue);
  } else {
    const members =
      value instanceof SortedJsonObject
        ? value.getMembers()
        : Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1));
    yield* serializeCollection('{', members, '}', linePrefix, serializeMember);
  }
}

function* serializeMember([key, value]: JsonMember, linePrefix: string): Generator<string> {
  yield* serializeValue(key, linePrefix);
  yield ': ';
  yield* serializeValue(value, linePrefix);
}

function* serializeCollection<Item>(
  opening: string,
  items: Iterable<Item>,
  closing: string,
  linePrefix: string,
  serializeItem: (item: Item, linePrefix: string) => Iterable<string>,
): Generator<string> {
  const innerPrefix = linePrefix && `${linePrefix}  `;
  let isEmpty = true;
  yield opening;
  for (const item of items) {
    yield isEmpty ? innerPrefix : `,${innerPrefix || ' '}`;
    yield* serializeItem(item, innerPrefix);
    isEmpty = false;
  }
  yield isEmpty ? closing : linePrefix + closing;
}

function* decodeUtf8Slices(bytes: Buffer): Generator<string> {
  if (bytes.length <= TASK_SLICE_BYTES) {
    yield bytes.toString();
    return;
  }
  const decoder = new StringDecoder();
  for (const slice of splitBuffer(bytes)) yield decoder.write(slice);
  yield decoder.end();
}

const HEX_DIGITS = '0123456789abcdef';

function escapeNonAscii(text: string): string {
  if (!/[\x7f-\uffff]/.test(text)) return text;
  // Write the `\uXXXX` escapes to a Buffer. `replace` with a callback is ten times slower, which matters when a whole
  // body is non-ASCII.
  const escaped = Buffer.allocUnsafe(text.length * 6);
  let length = 0;
  for (let index = 0; index < text.length; index++) {
    const codeUnit = text.charCodeAt(index);
    if (codeUnit < 0x7f) {
      escaped[length++] = codeUnit;
      continue;
    }
    escaped[length++] = 0x5c;
    escaped[length++] = 0x75;
    for (let shift = 12; shift >= 0; shift -= 4)
      escaped[length++] = HEX_DIGITS.charCodeAt((codeUnit >> shift) & 15);
  }
  return escaped.toString('latin1', 0, length);
}
