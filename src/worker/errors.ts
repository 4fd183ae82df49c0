// Serializes thrown values for transfer between threads. A structured clone alone drops an error's name and fields.
import { types } from 'node:util';
import { runInThisContext } from 'node:vm';
import { toArray, formatValue } from '../model/values.ts';

/** A thrown value as plain data. */
export type PackedError =
  | { readonly value: unknown }
  | {
      readonly name: string;
      readonly message: string;
      readonly stack: string | undefined;
      readonly cause: PackedError | undefined;
      /** The `errors` of an `AggregateError`. */
      readonly errors: PackedError[] | undefined;
      readonly fields: Record<string, unknown>;
    };

const ERROR_CLASSES = [RangeError, ReferenceError, SyntaxError, TypeError, URIError];
const MAX_CAUSE_DEPTH = 5;

/** Converts any thrown value to plain data. A value that cannot be cloned is replaced by its description. */
export function packError(error: unknown, depth = 0): PackedError {
  if (!types.isNativeError(error) && !(error instanceof Error)) return { value: toCloneableValue(error) };
  const { name, message, stack, cause } = error;
  const fields = Object.fromEntries(
    Object.entries(error).map(([key, value]) => [key, toCloneableValue(value)]),
  );
  const packedCause =
    cause === undefined || depth === MAX_CAUSE_DEPTH ? undefined : packError(cause, depth + 1);
  const innerErrors =
    error instanceof AggregateError && depth < MAX_CAUSE_DEPTH ? toArray(error.errors) : undefined;
  return {
    name,
    message,
    stack,
    cause: packedCause,
    errors: innerErrors?.map((innerError) => packError(innerError, depth + 1)),
    fields,
  };
}

/** Reverses `packError`. An error is recreated with the same name, message, stack and fields. */
export function unpackError(packed: PackedError): unknown {
  if ('value' in packed) return packed.value;
  const { name, message, stack, cause, errors, fields } = packed;
  const ErrorClass = ERROR_CLASSES.find((errorClass) => errorClass.name === name) ?? Error;
  const options = cause && { cause: unpackError(cause) };
  const error = errors
    ? new AggregateError(errors.map(unpackError), message, options)
    : new ErrorClass(message, options);
  Object.defineProperty(error, 'name', { value: name, writable: true, configurable: true });
  return Object.assign(error, fields, { stack });
}

/** Returns a clone of `value`, or its description if it cannot be cloned. */
export function toCloneableValue(value: unknown): unknown {
  try {
    // Use Node's `structuredClone`, which jsdom hides. It rejects exactly the values that `postMessage` rejects.
    return (runInThisContext('structuredClone') as typeof structuredClone)(value);
  } catch {
    return formatValue(value);
  }
}
