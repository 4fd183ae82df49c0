// Decodes a form field in chunks, because a field may be as large as the whole body.
import { splitBuffer, TASK_SLICE_BYTES, type IncrementalTask } from '../../platform/incremental-task.ts';
import { decodePercentBytes } from '../escape.ts';

interface FieldEncoding {
  /** Decodes Latin-1 `text`. The result has at most `text.length` bytes. */
  decode(text: string): Buffer;
  /** Splits `text` into a prefix that can be decoded now and a remainder that may depend on the next chunk. */
  split(text: string): [ready: string, rest: string];
}

const URLENCODED: FieldEncoding = {
  decode: (text) => decodePercentBytes(text.replaceAll('+', ' ')),
  split: (text) => splitBeforePartialEscape(text, '%'),
};

const QUOTED_PRINTABLE: FieldEncoding = {
  decode(text) {
    const joined = text.replaceAll('=\r\n', '');
    return decodePercentBytes(joined.replaceAll('%', '%25').replace(/=(?=[\da-f]{2})/gi, '%'));
  },
  split: (text) => splitBeforePartialEscape(text, '='),
};

const BASE64: FieldEncoding = {
  // Split at each `=`: Node stops decoding at the first padding, but a client that encodes in chunks pads each chunk.
  decode: (text) => Buffer.concat(text.split(/=+/).map((chunk) => Buffer.from(chunk, 'base64'))),
  split(text) {
    const digits = text.replace(/[^\w+/=-]+/g, '');
    const end = digits.length - ((digits.length - digits.lastIndexOf('=') - 1) % 4);
    return [digits.slice(0, end), digits.slice(end)];
  },
};

/** Decodes one name or value of a urlencoded body. */
export function decodeUrlencoded(bytes: Buffer): IncrementalTask<Buffer> {
  return decodeInChunks(URLENCODED, bytes);
}

/**
 * Decodes a multipart part's base64 or quoted-printable content, and returns `bytes` for any other `encoding`. RFC 7578
 * deprecates Content-Transfer-Encoding, but clients built on mail libraries send it.
 */
export function* decodeTransferEncoding(bytes: Buffer, encoding = ''): IncrementalTask<Buffer> {
  if (/^base64/i.test(encoding)) return yield* decodeInChunks(BASE64, bytes);
  return /^quoted-printable/i.test(encoding) ? yield* decodeInChunks(QUOTED_PRINTABLE, bytes) : bytes;
}

function* decodeInChunks(encoding: FieldEncoding, bytes: Buffer): IncrementalTask<Buffer> {
  if (bytes.length <= TASK_SLICE_BYTES) return encoding.decode(bytes.toString('latin1'));
  const decoded = Buffer.alloc(bytes.length);
  let length = 0;
  let remainder = '';
  for (const chunk of splitBuffer(bytes)) {
    const [decodable, rest] = encoding.split(remainder + chunk.toString('latin1'));
    length += encoding.decode(decodable).copy(decoded, length);
    remainder = rest;
    yield;
  }
  length += encoding.decode(remainder).copy(decoded, length);
  return decoded.subarray(0, length);
}

/**
 * Splits off an incomplete escape at the end of `text`. A complete one is `escapeCharacter` and two more characters.
 */
function splitBeforePartialEscape(text: string, escapeCharacter: string): [ready: string, rest: string] {
  const start = text.indexOf(escapeCharacter, text.length - 2);
  return start < 0 ? [text, ''] : [text.slice(0, start), text.slice(start)];
}
