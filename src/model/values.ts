// Type guards for unknown values, and their formatting for messages.
import { inspect } from 'node:util';

/** A shared empty array, which avoids an allocation for each reply. */
export const EMPTY_ARRAY: readonly never[] = [];

const INSPECT_OPTIONS = { depth: 1, breakLength: Infinity, maxStringLength: 80, maxArrayLength: 8 };

/** Formats `value` for an error message: on one line, with long strings and arrays truncated. */
export function formatValue(value: unknown): string {
  return inspect(value, INSPECT_OPTIONS);
}

/** Like `formatValue`, but to a greater depth, for values that may differ only in nested properties. */
export function formatValueDeep(value: unknown): string {
  return inspect(value, { ...INSPECT_OPTIONS, depth: 5, compact: true });
}

/** Returns the `message` of any thrown value, or the formatted value if it has none. */
export function getErrorMessage(error: unknown): string {
  return isObject(error) && typeof error.message === 'string' ? error.message : formatValue(error);
}

/** Returns the `code` of any thrown value, if it is a string. */
export function getErrorCode(error: unknown): string | undefined {
  return isObject(error) && typeof error.code === 'string' ? error.code : undefined;
}

/** Whether `value` is a non-null object. */
export function isObject(value: unknown): value is Record<PropertyKey, unknown> {
  return typeof value === 'object' && value !== null;
}

/** Whether the value is an object literal, from this realm or another. */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (!isObject(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** Wraps a single value in an array. Returns an array unchanged, and an empty array for `undefined`. */
export function toArray(value: unknown): readonly unknown[] {
  return value === undefined ? EMPTY_ARRAY : Array.isArray(value) ? value : [value];
}

/** Whether `value` is an object with a `then` method. */
export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return isObject(value) && typeof value.then === 'function';
}

/** Returns the default export of a loaded module, if it is a function. */
export function getDefaultExportFunction(module: unknown): ((...values: unknown[]) => unknown) | undefined {
  const defaultExport = isObject(module) ? module.default : module;
  // A module compiled to CommonJS has its default export at `default.default`.
  const candidate = isObject(defaultExport) ? defaultExport.default : defaultExport;
  return typeof candidate === 'function' ? (candidate as () => unknown) : undefined;
}
