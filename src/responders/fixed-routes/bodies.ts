// Fixed routes that return a particular body: repeated text, compressed data, an attachment or an echo.
import { isUtf8 } from 'node:buffer';
import { extname } from 'node:path/posix';
import { decodePercentBytes } from '../../model/escape.ts';
import { createRepeatedBody } from '../../model/reply/generate.ts';
import { createParameterError, splitAtSlash, parseIntegerParameter } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { loadModule } from '../../platform/load.ts';
import { type FixedRouteInput, PLAIN_TEXT_HEADERS } from './fixed-route.ts';

/** `/repeat/N/X`: returns the text X repeated N times. */
export function serveRepeat({ parameterPath }: FixedRouteInput): Reply {
  const [countText = '1024', text = '='] = splitAtSlash(parameterPath);
  const repeatCount = parseIntegerParameter('N', countText, 0);
  const unit = text.includes('%') ? decodePercentBytes(text).toString('latin1') : text;
  const body = createRepeatedBody(unit, repeatCount);
  if (Buffer.isBuffer(body)) return { headers: PLAIN_TEXT_HEADERS, body };
  return {
    headers: { ...PLAIN_TEXT_HEADERS, 'Content-Length': String(BigInt(repeatCount) * BigInt(unit.length)) },
    body,
  };
}

let cachedGzipBody: Buffer | undefined;

/** `/large/gzip/16M`: returns a small gzip body that decompresses to 16 MiB. */
export function serveLargeGzip(): Reply {
  const { gzipSync, constants } = loadModule('node:zlib');
  cachedGzipBody ??= gzipSync(Buffer.alloc(16 * 1024 * 1024, 'x'), { strategy: constants.Z_RLE });
  return { headers: { ...PLAIN_TEXT_HEADERS, 'Content-Encoding': 'gzip' }, body: cachedGzipBody };
}

/**
 * The body of `/large/bzip/16M`, precomputed because Node has no bzip2:
 * `head -c 16M /dev/zero | tr '\0' x | bzip2 | base64`.
 */
const BZIP2_BODY_BASE64 = 'QlpoOTFBWSZTWe1OhK8AgICAgIBAAAggADCAKRoBANIBAOLuSKcKEh2p0JXg';

/** `/large/bzip/16M`: returns a small bzip2 body that decompresses to 16 MiB. */
export function serveLargeBzip(): Reply {
  return {
    headers: { ...PLAIN_TEXT_HEADERS, 'Content-Encoding': 'bzip2' },
    body: Buffer.from(BZIP2_BODY_BASE64, 'base64'),
  };
}

/** `/download/NAME`: returns an attachment with the file name NAME. */
export function serveDownload({ parameterPath }: FixedRouteInput): Reply {
  const bytes = decodePercentBytes(parameterPath ?? '');
  const name = bytes.toString();
  if (name === '' || /[/\\]/.test(name) || !isUtf8(bytes)) {
    throw createParameterError('NAME', 'a file name in UTF-8, without a slash or a backslash', parameterPath);
  }
  return {
    headers: {
      'Content-Type': loadModule('mime-types').contentType(extname(name)) || 'application/octet-stream',
      'Content-Disposition': formatAttachmentHeader(name),
    },
    body: 'This is a download from http-sparring.\n',
  };
}

function formatAttachmentHeader(filename: string): string {
  // Clients decode non-ASCII bytes in `filename` differently, so the exact name is sent in `filename*`.
  const asciiName = filename.replace(/[^\x20-\x7e]/gu, '_');
  const fallback = asciiName === filename ? true : asciiName;
  // Quote the `filename` value. `content-disposition` leaves a token unquoted, but many clients parse only the quoted
  // form.
  return loadModule('content-disposition')
    .create(filename, { fallback })
    .replace(/^attachment; filename=([^";]+)/, 'attachment; filename="$1"');
}

/** `/echo/head`: returns the request line and headers, byte for byte. */
export function serveEchoHead({ request }: FixedRouteInput): Reply {
  return { headers: PLAIN_TEXT_HEADERS, body: Buffer.from(request.head, 'latin1') };
}

/** `/echo/body`: returns the request body, byte for byte. */
export function serveEchoBody({ request }: FixedRouteInput): Reply {
  return { headers: PLAIN_TEXT_HEADERS, body: request.body };
}

/** `/echo`: returns the request head followed by the request body. */
export function serveEcho(input: FixedRouteInput): Reply {
  const { head, body } = input.request;
  if (body.length === 0) return serveEchoHead(input);
  // Send two chunks, because concatenating them would copy a large body.
  return {
    headers: { ...PLAIN_TEXT_HEADERS, 'Content-Length': head.length + body.length },
    body: [Buffer.from(head, 'latin1'), body],
  };
}
