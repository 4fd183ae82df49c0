// Range requests (RFC 9110, section 14).
import { type Header, createHeader } from '../../model/headers.ts';
import { loadModule } from '../../platform/load.ts';
import type { FileBodyPart, FileByteRange } from './file-content.ts';
import { FileErrorResponse } from './error-response.ts';

/** The bit that range-parser sets in `code` if a member of the header is malformed. */
const SYNTAX_ERROR_FLAG = 1;

/** The body of a 206, and the headers that describe it. */
export interface RangeSelection {
  readonly parts: readonly FileBodyPart[];
  readonly headers: readonly Header[];
}

/**
 * Returns the parts of a file of `size` bytes that the `Range` header selects, or a 416. Returns undefined if the
 * header must be ignored.
 */
export function selectRanges(
  rangeHeader: string,
  size: number,
  contentType: string | undefined,
): RangeSelection | FileErrorResponse | undefined {
  if (size === 0 || !/^bytes=/i.test(rangeHeader)) return undefined;
  const { parse, combineRanges } = loadModule('range-parser');
  const { code, ranges } = parse(size, rangeHeader);
  // Ignore a malformed header, except for a single reversed range such as `5-2`. range-parser reports that range as a
  // syntax error, but it gets a 416 below, because it selects no bytes.
  if (code & SYNTAX_ERROR_FLAG && !/^bytes=\d+-\d+$/i.test(rangeHeader)) return undefined;
  const byteRanges = combineRanges(ranges);
  const [firstRange] = byteRanges;
  if (firstRange === undefined) {
    const message = `The range selects none of the file's ${size} bytes.`;
    return new FileErrorResponse(416, message, createHeader('Content-Range', `bytes */${size}`));
  }
  if (byteRanges.length > 1) return createMultipartSelection(byteRanges, size, contentType);
  return {
    parts: [firstRange],
    headers: [createHeader('Content-Range', formatContentRange(firstRange, size))],
  };
}

function createMultipartSelection(
  byteRanges: readonly FileByteRange[],
  size: number,
  contentType: string | undefined,
): RangeSelection {
  const boundary = loadModule('node:crypto').randomUUID();
  const partPrefix = `--${boundary}\r\n${contentType === undefined ? '' : `Content-Type: ${contentType}\r\n`}`;
  const parts = byteRanges.flatMap((byteRange) => [
    Buffer.from(`${partPrefix}Content-Range: ${formatContentRange(byteRange, size)}\r\n\r\n`, 'latin1'),
    byteRange,
    Buffer.from('\r\n'),
  ]);
  return {
    parts: [...parts, Buffer.from(`--${boundary}--\r\n`)],
    headers: [createHeader('Content-Type', `multipart/byteranges; boundary=${boundary}`)],
  };
}

function formatContentRange({ start, end }: FileByteRange, size: number): string {
  return `bytes ${start}-${end}/${size}`;
}
