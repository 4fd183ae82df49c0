// Splits a multipart body into parts (RFC 2046, 5.1.1). The parsers on npm are unsuitable: each needs a stream, rejects
// valid padding, corrupts headers that are not UTF-8, or silently drops malformed header lines.
import { TASK_SLICE_BYTES, type IncrementalTask } from '../../platform/incremental-task.ts';
import { parseHeaderParameters } from '../headers.ts';
import { redactField } from '../redaction.ts';
import { formatValue } from '../values.ts';
import { LimitError } from './limits.ts';

/** The headers and content between two boundary lines. */
export interface MultipartPart {
  /** The 1-based position of the part in the body. */
  readonly partNumber: number;
  /** The first value of each header that matches `ALLOWED_PART_HEADER`, as Latin-1. */
  readonly headers: ReadonlyMap<string, string>;
  /** A view of the body, not a copy. */
  readonly content: Buffer;
}

interface BoundaryLine {
  /** The offset of the line break that precedes the boundary. */
  readonly start: number;
  /** The offset of the next line. */
  readonly end: number;
  readonly isClosing: boolean;
}

const CRLF = '\r\n';

/** Limits the head of one part, because its headers are stored as strings. */
const MAX_PART_HEAD_BYTES = 256 * 1024;
/** Limits the total lines in all part heads, because each line takes time to parse, however short it is. */
const MAX_HEAD_LINE_COUNT = 1_000_000;

/** The only headers that a form part may have. Any other must be ignored (RFC 7578, 4.8). */
const ALLOWED_PART_HEADER = /^content-(?:disposition|type|transfer-encoding)$/;

/**
 * Yields each part as it is parsed, and `undefined` wherever the caller may pause. Throws if the framing or a part's
 * head is malformed, so that no data is lost silently.
 */
export function* splitMultipartBody(body: Buffer, boundary: string): Generator<MultipartPart | undefined> {
  let partNumber = 0;
  const totals = { headLineCount: 0 };
  let previousLine: BoundaryLine | undefined;
  for (const line of findBoundaryLines(body, `--${boundary}`)) {
    yield (
      line &&
      previousLine &&
      (yield* parsePart(body.subarray(previousLine.end, line.start), ++partNumber, totals))
    );
    if (line?.isClosing) return;
    previousLine = line ?? previousLine;
  }
  throw new Error(`the closing boundary --${boundary}-- is missing`);
}

function* findBoundaryLines(body: Buffer, delimiter: string): Generator<BoundaryLine | undefined> {
  const hasTextAt = (text: string, index: number): boolean =>
    body.toString('latin1', index, index + text.length) === text;
  const createBoundaryError = (): Error =>
    new Error(`each boundary ${delimiter} must be a line of its own, and lines must end in CR LF`);

  let offset = yield* findIndexIncrementally(body, delimiter, 0);
  if (offset < 0) throw new Error(`the boundary ${delimiter} of its Content-Type does not occur in the body`);
  // Throw if the first boundary does not start a line, because the first part would be discarded as a preamble.
  if (offset > 0 && !hasTextAt(CRLF, offset - 2)) throw createBoundaryError();
  for (;;) {
    let end = offset + delimiter.length;
    const isClosing = hasTextAt('--', end);
    if (isClosing) end += 2;
    while (hasTextAt(' ', end) || hasTextAt('\t', end)) if (++end % TASK_SLICE_BYTES === 0) yield;
    const isAtLineEnd = hasTextAt(CRLF, end) || (isClosing && (end === body.length || hasTextAt('\n', end)));
    const nextOffset = yield* findIndexIncrementally(body, `\n${delimiter}`, end);
    if (offset === 0 || hasTextAt(CRLF, offset - 2)) {
      if (!isClosing && end >= body.length - 1) return;
      // Stray bytes after the closing boundary are harmless. After any other boundary, they mean a truncated part.
      if (!isAtLineEnd && !(isClosing && nextOffset < 0)) throw createBoundaryError();
      yield { start: Math.max(offset - 2, 0), end: end + 2, isClosing };
    } else if (isAtLineEnd || hasTextAt('\n', end)) {
      throw createBoundaryError();
    }
    if (nextOffset < 0) break;
    offset = nextOffset + 1;
  }
  if ((yield* findIndexIncrementally(body, `${delimiter}--`, offset)) >= 0) throw createBoundaryError();
}

/** Like `Buffer.indexOf`, but yields before each `TASK_SLICE_BYTES` bytes. */
function* findIndexIncrementally(bytes: Buffer, text: string, startOffset: number): IncrementalTask<number> {
  for (let start = startOffset; start < bytes.length; start += TASK_SLICE_BYTES) {
    yield;
    const index = bytes.subarray(start, start + TASK_SLICE_BYTES + text.length).indexOf(text, 0, 'latin1');
    if (index >= 0) return start + index;
  }
  return -1;
}

/**
 * Parses one part's head and returns the part. Reads the head line by line, because if the blank line is missing, the
 * apparent head may be a whole file.
 */
function* parsePart(
  bytes: Buffer,
  partNumber: number,
  totals: { headLineCount: number },
): IncrementalTask<MultipartPart> {
  const headers = new Map<string, string>();
  /** The header that a folded line continues, or `undefined` if that header is ignored. */
  let currentHeaderName: string | undefined;
  let offset = 0;
  while (offset < bytes.length) {
    const end = yield* findIndexIncrementally(bytes, CRLF, offset);
    const line = bytes.subarray(offset, end < 0 ? bytes.length : end);
    const linePrefix = line.toString('latin1', 0, 80);
    const isFolded = offset > 0 && /^[ \t]/.test(linePrefix);
    offset += line.length + CRLF.length;
    if (line.length === 0) break;
    const defect = findHeaderLineDefect(line, isFolded);
    if (defect) {
      // Redact `line`: if the blank line after the head is missing, `line` is the field's value and may be a password.
      const fieldName = parseHeaderParameters(headers.get('content-disposition')).get('name') ?? '';
      const excerpt = redactField(`form.${fieldName}`, line.toString('latin1', 0, MAX_PART_HEAD_BYTES));
      throw new Error(
        `the head of part ${partNumber} has a line with ${defect}: ${formatValue(excerpt.slice(0, 80))}`,
      );
    }
    // Throw for a last line without CRLF, such as `http://a.test`: it is content that lacks the preceding blank line.
    // A `Content-*` header is exempt, because a part may consist of only a head.
    if (end < 0 && !/^content-/i.test(linePrefix))
      throw new Error(`part ${partNumber} has no blank line after its head`);
    if (offset > MAX_PART_HEAD_BYTES)
      throw new LimitError(
        `the head of part ${partNumber} exceeds the limit of ${MAX_PART_HEAD_BYTES} bytes`,
      );
    if (++totals.headLineCount > MAX_HEAD_LINE_COUNT)
      throw new LimitError(`the heads of its parts exceed the limit of ${MAX_HEAD_LINE_COUNT} lines`);
    if (!isFolded) {
      const name = linePrefix.slice(0, linePrefix.indexOf(':')).trim().toLowerCase();
      currentHeaderName = ALLOWED_PART_HEADER.test(name) && !headers.has(name) ? name : undefined;
    }
    if (currentHeaderName === undefined) continue;
    headers.set(
      currentHeaderName,
      (headers.get(currentHeaderName) ?? '') + line.toString('latin1', isFolded ? 0 : line.indexOf(':') + 1),
    );
  }
  // `trim()` would strip the byte 0xA0, which can be the last byte of a UTF-8 name.
  for (const [name, value] of headers) headers.set(name, value.replace(/^[ \t]+|(?<![ \t])[ \t]+$/g, ''));
  return { partNumber, headers, content: bytes.subarray(offset) };
}

function findHeaderLineDefect(line: Buffer, isFolded: boolean): string | undefined {
  if (line.includes('\n')) return 'a bare LF';
  if (line.includes('\r')) return 'a bare CR';
  if (isFolded) return undefined;
  const colonIndex = line.indexOf(':');
  if (colonIndex < 0) return 'no colon';
  return colonIndex === 0 ? 'no name before its colon' : undefined;
}
