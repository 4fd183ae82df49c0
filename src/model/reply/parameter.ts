// Parses the URL parameters of built-in responders. An invalid value is a client error, and results in a 400.
import { parseDuration } from '../duration.ts';
import { formatValue } from '../values.ts';
import type { Reply } from './reply.ts';

/** Thrown by a built-in responder to reject a request. `toBadRequestReply` converts it to the reply. */
export class ParameterError extends Error {}

/** Creates the error for a parameter whose `input` is missing or violates `rule`. */
export function createParameterError(name: string, rule: string, input: string | undefined): ParameterError {
  const actual = input === undefined ? 'is missing' : `was ${formatValue(input)}`;
  return new ParameterError(`${name} must be ${rule}, but ${actual}.`);
}

/** Converts a `ParameterError` to a 400 reply. Rethrows any other error. */
export function toBadRequestReply(error: unknown): Reply {
  if (error instanceof ParameterError) return { status: 400, body: `${error.message}\n` };
  throw error;
}

/** Parses a decimal integer from `min` to `max`, inclusive. Throws a `ParameterError` otherwise. */
export function parseIntegerParameter(
  name: string,
  input: string | undefined,
  min: number,
  max = Infinity,
): number {
  const value = input !== undefined && /^-?\d+$/.test(input) ? Number(input) : NaN;
  if (Number.isSafeInteger(value) && value >= min && value <= max) return value;
  const effectiveMax = value > Number.MAX_SAFE_INTEGER ? Math.min(max, Number.MAX_SAFE_INTEGER) : max;
  const range = effectiveMax === Infinity ? `of ${min} or more` : `from ${min} to ${effectiveMax}`;
  throw createParameterError(name, `a whole number ${range}`, input);
}

/**
 * Parses a number of seconds, or a number with a unit, and returns milliseconds. Throws a `ParameterError` otherwise.
 */
export function parseDurationParameter(name: string, input: string | undefined): number {
  const text = input ?? '';
  const durationMs = /^[\d.]+(?:e[+-]?\d+)?$/i.test(text) ? Number(text) * 1000 : parseDuration(text);
  if (durationMs !== undefined && Number.isFinite(durationMs)) return durationMs;
  throw createParameterError(
    name,
    'seconds (0 or more), such as 2 or 0.25, or have a unit, such as 250ms',
    input,
  );
}

/** Splits `text` at its first slash. An empty part is returned as `undefined`. */
export function splitAtSlash(text = ''): [first: string | undefined, rest: string | undefined] {
  const slashIndex = text.indexOf('/');
  if (slashIndex < 0) return [text || undefined, undefined];
  return [text.slice(0, slashIndex) || undefined, text.slice(slashIndex + 1) || undefined];
}
