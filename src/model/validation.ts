// Validators for user input. Each returns the validated value, or throws an error that names the option (`name`), the
// rule and the value.
import { suggestSpelling } from './spelling.ts';
import { isObject, isPlainObject, formatValue } from './values.ts';

/** Creates the error for a `value` that violates `rule`: a `RangeError` for a number, and otherwise a `TypeError`. */
export function createArgumentError(name: string, rule: string, value: unknown): Error {
  const ErrorClass = typeof value === 'number' ? RangeError : TypeError;
  return new ErrorClass(`${name} must be ${rule}, but was ${formatValue(value)}.`);
}

/**
 * Requires a plain object with only `knownKeys`. The error for an unknown key suggests a similar known key, or includes
 * `hint` if there is none.
 */
export function checkKeys<Key extends string>(
  name: string,
  value: unknown,
  knownKeys: readonly Key[],
  hint = '',
): Partial<Record<Key, unknown>> {
  if (!isPlainObject(value)) throw createArgumentError(name, 'an object', value);
  for (const key in value) {
    if ((knownKeys as readonly string[]).includes(key)) continue;
    const suggestion = suggestSpelling(key, knownKeys);
    const advice = suggestion
      ? `Did you mean ${suggestion}?`
      : `${hint}The known keys are ${knownKeys.join(', ')}.`;
    throw new TypeError(`Unknown key ${formatValue(key)} in ${name}. ${advice}`);
  }
  return value as Partial<Record<Key, unknown>>;
}

/** Requires an integer from `min` to `max`, inclusive. */
export function checkInteger(name: string, value: unknown, min: number, max = Infinity): number {
  if (Number.isSafeInteger(value) && Number(value) >= min && Number(value) <= max) return Number(value);
  const range = max === Infinity ? `of ${min} or more` : `from ${min} to ${max}`;
  throw createArgumentError(name, `a whole number ${range}`, value);
}

/** Requires an integer of at least `min`, or `Infinity`. */
export function checkLimit(name: string, value: unknown, min = 1): number {
  if (value === Infinity || (Number.isSafeInteger(value) && Number(value) >= min)) return Number(value);
  throw createArgumentError(
    name,
    `a whole number ${min === 1 ? 'above 0' : `of ${min} or more`}, or Infinity`,
    value,
  );
}

/** Requires a boolean. Returns `defaultValue` if `value` is undefined. */
export function checkBoolean(name: string, value: unknown, defaultValue: boolean): boolean {
  if (value === undefined) return defaultValue;
  if (typeof value === 'boolean') return value;
  throw createArgumentError(name, 'true or false', value);
}

/** Requires a non-empty string. */
export function checkString(name: string, value: unknown): string {
  if (typeof value === 'string' && value !== '') return value;
  throw createArgumentError(name, 'a string that is not empty', value);
}

/** Requires one of `allowedValues`. */
export function checkEnum<Value extends string>(
  name: string,
  value: unknown,
  allowedValues: readonly Value[],
): Value {
  if ((allowedValues as readonly unknown[]).includes(value)) return value as Value;
  throw createArgumentError(name, `one of ${allowedValues.map(formatValue).join(', ')}`, value);
}

/** Applies `check` to `value`, unless `value` is undefined. */
export function checkOptional<Checked>(
  value: unknown,
  check: (value: unknown) => Checked,
): Checked | undefined {
  return value === undefined ? undefined : check(value);
}

/** Requires an `AbortSignal`, from any realm. */
export function checkAbortSignal(name: string, value: unknown): AbortSignal {
  if (isObject(value) && 'aborted' in value && 'addEventListener' in value) {
    return value as unknown as AbortSignal;
  }
  throw createArgumentError(name, 'an AbortSignal', value);
}
