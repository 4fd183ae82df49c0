// Catches errors in user callbacks and event listeners, so that a failed assertion in any of them is reported as a
// handler error.
import { errorMonitor, type EventEmitter } from 'node:events';
import { isThenable } from '../model/values.ts';

type ErrorCallback = (error: unknown) => void;

/** Calls the user's `callback` synchronously. Passes a thrown error or a rejection to `onError`. */
export function callGuarded<Args extends unknown[]>(
  onError: ErrorCallback,
  callback: (...args: Args) => unknown,
  thisArg: unknown,
  args: Args,
): void {
  try {
    const result: unknown = Reflect.apply(callback, thisArg, args);
    if (isThenable(result)) result.then(undefined, onError);
  } catch (error) {
    onError(error);
  }
}

/**
 * Makes `emitter` call all current and future listeners through `callGuarded`. An unhandled 'error' event also goes to
 * `onError`.
 */
export function guardListeners(emitter: EventEmitter, onError: ErrorCallback): void {
  emitter.emit = (event: string | symbol, ...args: unknown[]): boolean => {
    if (event === 'error') emitter.emit(errorMonitor, ...args);
    if (emitter.listenerCount(event) === 0) {
      if (event === 'error') onError(args[0]);
      return false;
    }
    for (const listener of emitter.rawListeners(event))
      callGuarded(onError, listener as () => unknown, emitter, args as []);
    return true;
  };
}
