// Replaces properties while time skips, and puts them back.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { runInThisContext } from 'node:vm';
import { getProcessSingleton } from '../platform/native.ts';

/** Any function or method. */
export type AnyMethod = (this: unknown, ...args: unknown[]) => unknown;

const replacements = getProcessSingleton('patches', new WeakSet<object>());

/** Whether some copy of this package has put the value in place. */
export function isPatchReplacement(value: object): boolean {
  return replacements.has(value);
}

/** The test's global object and Node's own, which differ inside Jest. */
export function getRealms(): (typeof globalThis)[] {
  return [...new Set([globalThis, runInThisContext('globalThis') as typeof globalThis])];
}

/** A set of replacements. Each must do no harm after `undoAll`, because someone may have kept it or wrapped it. */
export class PatchSet {
  readonly #undoStack = new DisposableStack();

  /** Does nothing if `target` has no such function. An inherited one is replaced where it is defined. */
  replaceMethod<Value extends object = AnyMethod>(
    target: object,
    key: string,
    createReplacement: (original: Value) => Value,
  ): void {
    const original: unknown = Reflect.get(target, key);
    if (typeof original !== 'function') return;
    if (!Object.hasOwn(target, key))
      return this.replaceMethod(Object.getPrototypeOf(target) as object, key, createReplacement);
    const replacement = createReplacement(original as Value);
    replacements.add(replacement);
    Reflect.set(target, key, replacement);
    this.addCleanup(() => Reflect.get(target, key) === replacement && Reflect.set(target, key, original));
  }

  /** Has `listener` hear of each call of a method, before it runs. */
  observeCalls<Self>(target: object, key: string, listener: (self: Self, args: unknown[]) => void): void {
    let isActive = true;
    this.addCleanup(() => (isActive = false));
    this.replaceMethod(
      target,
      key,
      (original) =>
        function (...args) {
          if (isActive) listener(this as Self, args);
          return original.apply(this, args);
        },
    );
  }

  /** Has `listener` hear of each message on a diagnostics channel. */
  subscribeToChannel<Message>(channel: string, listener: (message: Message) => unknown): void {
    const handleMessage = (message: unknown): void => void listener(message as Message);
    subscribe(channel, handleMessage);
    this.addCleanup(() => unsubscribe(channel, handleMessage));
  }

  addCleanup(cleanup: () => unknown): void {
    this.#undoStack.defer(cleanup);
  }

  undoAll(): void {
    this.#undoStack.dispose();
  }
}
