// Decodes a request body: Content-Encoding, charset, byte-order mark and JSON.
import { constants } from 'node:buffer';
import type { ZstdOptions } from 'node:zlib';
import { loadModule } from '../../platform/load.ts';
import { parseMediaType, parseHeaderParameters, parseTokenList } from '../headers.ts';
import { isNearCredential } from '../redaction.ts';
import { getErrorCode, getErrorMessage, formatValue } from '../values.ts';
import { checkHeapCapacity, checkJsonHeapCapacity } from './limits.ts';

/**
 * Limits the codings in one Content-Encoding header, which could list thousands that each expand to `limits.body`
 * bytes.
 */
const MAX_CODING_COUNT = 5;

/**
 * The heap needed per input byte to decode a legacy encoding, such as GBK. UTF-8 needs no estimate, because Node stores
 * long UTF-8 text off-heap.
 */
const LEGACY_HEAP_BYTES_PER_BYTE = 4;

/** A synchronous zlib function. With `info: true` it returns an `InflateResult`, which Node's types do not declare. */
type InflateFunction = (
  bytes: Buffer,
  options: Pick<ZstdOptions, 'info' | 'maxOutputLength' | 'rejectGarbageAfterEnd'>,
) => unknown;

interface InflateResult {
  readonly buffer: Buffer;
  readonly engine: { readonly bytesWritten: number };
}

/** Decodes the codings in `contentEncoding`. Throws as soon as the output exceeds `maxBytes`. */
export function decodeContentEncoding(
  body: Buffer,
  contentEncoding: string | undefined,
  maxBytes: number,
): Buffer {
  let bytes = body;
  const codings = parseTokenList(contentEncoding).filter((coding) => coding !== 'identity');
  if (codings.length > MAX_CODING_COUNT && body.length > 0)
    throw new Error(
      `its Content-Encoding has ${codings.length} codings, and the limit is ${MAX_CODING_COUNT}`,
    );
  for (const coding of codings.toReversed()) {
    if (bytes.length === 0) break;
    const inflate = getInflateFunction(coding, bytes);
    try {
      bytes = inflateBody(inflate, bytes, maxBytes);
    } catch (cause) {
      const reason =
        getErrorCode(cause) === 'ERR_BUFFER_TOO_LARGE'
          ? `it expands to more than limits.body (${maxBytes} bytes)`
          : `Content-Encoding is ${coding}, but it does not decompress: ${getErrorMessage(cause)}`;
      throw new Error(reason, { cause });
    }
  }
  return bytes;
}

function inflateBody(inflate: InflateFunction, bytes: Buffer, maxBytes: number): Buffer {
  const { buffer, engine } = inflate(bytes, {
    maxOutputLength: Math.min(maxBytes, constants.MAX_LENGTH),
    info: true,
    // Disabled for gzip, where it would also reject a second member, which RFC 1952 allows. The `bytesWritten` check
    // below detects trailing garbage after gzip data.
    rejectGarbageAfterEnd: inflate !== loadModule('node:zlib').gunzipSync,
  }) as InflateResult;
  if (engine.bytesWritten < bytes.length)
    throw new Error('Trailing junk found after the end of the compressed stream');
  return buffer;
}

function getInflateFunction(coding: string, bytes: Buffer): InflateFunction {
  const zlib = loadModule('node:zlib');
  if (coding === 'gzip' || coding === 'x-gzip') return zlib.gunzipSync;
  if (coding === 'br') return zlib.brotliDecompressSync;
  if (coding === 'deflate') {
    // Some clients send raw deflate data without the two-byte zlib header. That header has compression method 8 in its
    // first byte, and is a multiple of 31 as a 16-bit integer.
    const hasZlibHeader =
      bytes.length > 1 && bytes.readUInt8(0) % 16 === 8 && bytes.readUInt16BE(0) % 31 === 0;
    return hasZlibHeader ? zlib.inflateSync : zlib.inflateRawSync;
  }
  if (coding === 'zstd') return zlib.zstdDecompressSync;
  throw new Error(
    `http-sparring cannot decode the Content-Encoding ${formatValue(coding)}, which is unsupported. The raw bytes are in request.body`,
  );
}

/** Decodes by the WHATWG Encoding Standard: a byte-order mark overrides `charset`. Throws on invalid bytes. */
export function decodeText(bytes: Buffer, charset?: string): string {
  const { getBOMEncoding, normalizeEncoding, TextDecoder } = loadModule('@exodus/bytes/encoding.js');
  const declaredEncoding = normalizeEncoding(charset || 'utf-8');
  if (!declaredEncoding)
    throw new Error(`its charset, ${formatValue(charset)}, is not a label of the WHATWG Encoding Standard`);
  // The Encoding Standard maps each label that it forbids, such as `iso-2022-kr`, to `'replacement'`.
  if (declaredEncoding === 'replacement')
    throw new Error(`its charset, ${formatValue(charset)}, has no decoder in the WHATWG Encoding Standard`);
  const encoding = getBOMEncoding(bytes) ?? declaredEncoding;
  if (encoding !== 'utf-8') checkHeapCapacity(bytes.length * LEGACY_HEAP_BYTES_PER_BYTE);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    if (bytes.toString('hex', 0, 3) === '1f8b08') {
      throw new Error('it looks like gzip that no Content-Encoding declares', { cause });
    }
    const suffix = charset ? '' : ', and no other charset is declared';
    throw new Error(`it is not valid ${encoding}${suffix}`, { cause });
  }
}

/**
 * Like `decodeText`, for a form field's name or value. Keeps a leading U+FEFF, since fields have no byte-order mark.
 */
export function decodeField(bytes: Buffer, charset?: string): string {
  return (hasUtf8Bom(bytes) ? '\uFEFF' : '') + decodeText(bytes, charset);
}

/** Whether `bytes` starts with the UTF-8 byte-order mark. Does not load the text decoder. */
export function hasUtf8Bom(bytes: Buffer): boolean {
  return bytes.toString('hex', 0, 3) === 'efbbbf';
}

/**
 * Whether a body of this Content-Type is text or has text fields. Callers search a binary body for credentials
 * only if so, because a match in another media type would be a false positive.
 */
export function isTextualMediaType(contentType: string | undefined): boolean {
  return /^(?:text|multipart)\/|(?:json|urlencoded)$/.test(parseMediaType(contentType));
}

/** Decodes `content` with the `charset` parameter of `contentType`. */
export function decodeBodyText(content: Buffer, contentType: string | undefined): string {
  return decodeText(content, parseHeaderParameters(contentType).get('charset'));
}

/** Like `JSON.parse`, with clearer errors for empty input and for undeclared UTF-16. */
export function parseJson(text: string): unknown {
  if (text === '') throw new Error('it is empty');
  if (text.slice(0, 2).includes('\0'))
    throw new Error('it looks like UTF-16, but no such charset is declared');
  checkJsonHeapCapacity(text, 1);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw removeCredentialExcerpt(error, text);
  }
}

/**
 * Replaces an `error` of `JSON.parse` if its message quotes `text` near a credential. V8 quotes only a few characters
 * around the unexpected token, too few for `redactText` to recognize the credential later.
 */
function removeCredentialExcerpt(error: unknown, text: string): unknown {
  const [, excerpt] =
    /^[^"]*(?:'"', [^"]*)?"(.*)"\.{0,3} is not valid JSON$/s.exec(getErrorMessage(error)) ?? [];
  if (excerpt === undefined || !isNearCredential(text, text.indexOf(excerpt))) return error;
  return new SyntaxError('it is not valid JSON (the excerpt is omitted, because it is near a credential)');
}
