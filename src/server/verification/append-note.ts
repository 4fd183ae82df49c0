import { types } from 'node:util';
import { getErrorMessage, formatValue } from '../../model/values.ts';

/**
 * Appends `note` to the message and the stack of `error`, and returns the same object, which preserves an assertion's
 * diff. A value that cannot be modified becomes the `cause` of a new error.
 */
export function appendNote(error: unknown, note: string): Error {
  if (!types.isNativeError(error) || !Object.isExtensible(error)) {
    const message = error instanceof Object ? getErrorMessage(error) : `Thrown: ${formatValue(error)}`;
    return new Error(`${message}\n\n${note}`, { cause: error });
  }
  // A test may throw the same error object repeatedly, so append `note` only once.
  if (error.message.includes(note)) return error;
  const message = `${error.message}\n\n${note}`;
  const stack = error.message
    ? error.stack?.replace(error.message, () => message)
    : error.stack?.replace(/$/m, () => message);
  for (const [key, value] of Object.entries({ message, stack }))
    Reflect.defineProperty(error, key, { value, writable: true, configurable: true });
  return error;
}
