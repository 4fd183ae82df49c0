// The limits of the body parsers. Parsing a body within `limits.body` can still exhaust the heap, and V8 then aborts
// the process, which no test can catch.
import { getNativeProcess } from '../../platform/native.ts';

/** Thrown for a body that may be valid, but exceeds the limit stated in the message. */
export class LimitError extends Error {}

/** The maximum number of fields and files in a form. */
export interface FieldLimit {
  readonly maxFieldCount: number;
  /** The subject and verb that identify the limit in an error message, such as "a pattern reads". */
  readonly messageClause: string;
}

const BYTES_PER_MIB = 1024 * 1024;

/** Allocations up to this size are not checked, because any heap that runs a test has this much free. */
const MIN_CHECKED_HEAP_BYTES = 16 * BYTES_PER_MIB;

/** The field limit of `request.form()` and `request.snapshot()`. Even an empty field needs about 600 bytes of heap. */
export const FORM_FIELD_LIMIT: FieldLimit = { maxFieldCount: 100_000, messageClause: 'a form may have' };

/**
 * The field limit when the server parses a form on its own, as for a pattern. More fields would block the event loop
 * for seconds.
 */
export const MAX_IMPLICIT_FIELD_COUNT = 10_000;
const MAX_IMPLICIT_BYTES = 16 * BYTES_PER_MIB;

/** Upper bounds on the heap that `JSON.parse` allocates, in bytes. */
const JSON_HEAP_BYTES = {
  /** Each character of a string is copied as UTF-16. */
  character: 2,
  container: 100,
  item: 40,
  /** Each new key creates a hidden class. */
  key: 120,
  /** Larger than `key`, because V8 stores integer keys in an array: `{"34":0}` allocates 35 elements. */
  integerKey: 400,
};
const MAX_JSON_HEAP_BYTES_PER_CHARACTER = 110;

/** Throws a `LimitError` if `fieldCount` exceeds `maxFieldCount`. */
export function checkFieldCount(fieldCount: number, { maxFieldCount, messageClause }: FieldLimit): void {
  if (fieldCount > maxFieldCount)
    throw new LimitError(
      `it has more than the ${maxFieldCount.toLocaleString('en')} fields that ${messageClause}`,
    );
}

/** Throws a `LimitError` if `byteCount` exceeds `MAX_IMPLICIT_BYTES`. For `messageClause`, see `FieldLimit`. */
export function checkImplicitParseSize(byteCount: number, messageClause: string): void {
  if (byteCount > MAX_IMPLICIT_BYTES)
    throw new LimitError(
      `it has ${byteCount} bytes, and ${messageClause} up to ${MAX_IMPLICIT_BYTES / BYTES_PER_MIB} MiB`,
    );
}

/**
 * Throws if `requiredBytes` is more than half of this thread's heap limit. The free heap would be a better measure,
 * but it depends on when garbage was last collected, and so would make a test flaky.
 */
export function checkHeapCapacity(requiredBytes: number): void {
  if (requiredBytes <= MIN_CHECKED_HEAP_BYTES) return;
  const heapLimit = getHeapLimit();
  if (requiredBytes <= heapLimit / 2) return;
  throw new LimitError(
    `it could need more than half of the heap limit, which is ${Math.round(heapLimit / BYTES_PER_MIB)} MiB. ` +
      'Raise --max-old-space-size, or read request.body',
  );
}

/** Like `checkHeapCapacity`, for `copyCount` parsed copies of the JSON `text`. */
export function checkJsonHeapCapacity(text: string, copyCount: number): void {
  if (text.length * MAX_JSON_HEAP_BYTES_PER_CHARACTER * copyCount <= MIN_CHECKED_HEAP_BYTES) return;
  checkHeapCapacity(copyCount * estimateJsonHeapBytes(text, getHeapLimit() / 2 / copyCount));
}

function getHeapLimit(): number {
  return getNativeProcess().getBuiltinModule('node:v8').getHeapStatistics().heap_size_limit;
}

/** Returns an upper bound on the heap that parsing `text` needs. Returns early once the estimate exceeds `maxBytes`. */
function estimateJsonHeapBytes(text: string, maxBytes: number): number {
  let bytes = text.length * JSON_HEAP_BYTES.character;
  let stringStart = 0;
  let isInString = false;
  for (let index = 0; index < text.length && bytes <= maxBytes; index++) {
    const character = text[index];
    if (isInString) {
      if (character === '\\') index++;
      else isInString = character !== '"';
    } else if (character === '"') {
      isInString = true;
      stringStart = index + 1;
    } else if (character === '{' || character === '[') bytes += JSON_HEAP_BYTES.container;
    else if (character === ',') bytes += JSON_HEAP_BYTES.item;
    // A key that starts with a backslash may be an integer too, because a digit can be escaped.
    else if (character === ':')
      bytes += /[\d\\]/.test(text.charAt(stringStart)) ? JSON_HEAP_BYTES.integerKey : JSON_HEAP_BYTES.key;
  }
  return bytes;
}
