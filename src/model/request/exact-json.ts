// Parses JSON without losing the precision of large integers. `JSON.parse` rounds 9007199254740993 to 9007199254740992.
import { parseJson } from './decode.ts';
import { checkJsonHeapCapacity } from './limits.ts';

/**
 * The heap that a parse with a reviver needs, as a multiple of a plain parse. It allows for the source text of each
 * value, which V8 keeps for the reviver, and for a plain parse result that the caller may already hold.
 */
const REVIVER_COPY_COUNT = 4;

/**
 * Matches an integer of 16 or more digits, since a `number` represents every shorter one exactly. The lookbehind skips
 * fractions and quoted digits.
 */
const LONG_INTEGER = /(?<![\d."])\d{16,}/g;

/** One JSON text, parsed with and without rounding. */
export interface ExactJson {
  readonly value: unknown;
  /** Like `value`, but with a string of digits wherever `value` has a rounded integer. */
  readonly exactValue: unknown;
}

/** Parses `text` both with and without rounding large integers. Throws if it is not valid JSON. */
export function parseExactJson(text: string): ExactJson {
  const value = parseJson(text);
  return { value, exactValue: mayHaveRoundedInteger(text) ? parseJsonKeepingDigits(text, String) : value };
}

/** Like `JSON.parse`, but replaces each integer that a `number` would round with `convertDigits(digits)`. */
export function parseJsonKeepingDigits(text: string, convertDigits: (digits: string) => unknown): unknown {
  // Use a reviver only if necessary: it is much slower than plain parsing, and its recursion can overflow the stack.
  if (!mayHaveRoundedInteger(text)) return JSON.parse(text);
  checkJsonHeapCapacity(text, REVIVER_COPY_COUNT);
  try {
    return JSON.parse(text, (_key, value: unknown, context?: { source?: string }) => {
      const digits = typeof value === 'number' ? context?.source?.replace(/\.0+$/, '') : undefined;
      return digits !== undefined && isRoundedInteger(digits) ? convertDigits(digits) : value;
    });
  } catch (cause) {
    if (!(cause instanceof RangeError)) throw cause;
    throw new Error('it is nested too deeply to read its integers above 2^53 exactly', { cause });
  }
}

function mayHaveRoundedInteger(text: string): boolean {
  return text.matchAll(LONG_INTEGER).some(([digits]) => isRoundedInteger(digits));
}

/** Whether `token` is an integer whose digits change when it is converted to a `number` and back. */
export function isRoundedInteger(token: string): boolean {
  if (!/^-?\d{16,}$/.test(token)) return false;
  const [digits, exponent] = Math.abs(Number(token)).toExponential().replace('.', '').split('e');
  return digits?.padEnd(Number(exponent) + 1, '0') !== token.replace('-', '');
}
