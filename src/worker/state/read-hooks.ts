// Installs accessors on the test's `state` object, so that a read first applies the worker's changes. A message event
// is not enough: none can run between the return of a blocking client and the next read.
import { inspect, types } from 'node:util';
import { getContainerKind } from './containers.ts';

/** The getters that this module has installed. Each maps to a function that removes it. */
const hookRemovers = new WeakMap<object, () => void>();

/** Calls `beforeRead` before each read of a property in `keys`. For a Map or a Set, hooks the methods instead. */
export function installReadHooks(state: object, keys: readonly unknown[], beforeRead: () => void): void {
  if (types.isMap(state) || types.isSet(state)) {
    const prototype = Object.getPrototypeOf(state) as object;
    for (const key of Reflect.ownKeys(types.isMap(state) ? Map.prototype : Set.prototype)) {
      if (key === 'constructor' || key === Symbol.toStringTag) continue;
      defineHiddenGetter(state, key, () => {
        beforeRead();
        return Reflect.get(prototype, key, state);
      });
    }
  } else if (getContainerKind(state) === 'object') {
    for (const key of keys) hookProperty(state, String(key), beforeRead);
    // Add `inspect.custom`, or `console.log` would print `[Getter/Setter]` for each value.
    if (!(inspect.custom in state)) defineHiddenGetter(state, inspect.custom, () => () => ({ ...state }));
  }
}

/** Removes the accessors of `installReadHooks`, and restores plain data properties. */
export function removeReadHooks(state: object): void {
  for (const key of Reflect.ownKeys(state)) {
    const { get } = Reflect.getOwnPropertyDescriptor(state, key) as { readonly get?: object };
    if (get) hookRemovers.get(get)?.();
  }
}

function hookProperty(state: object, key: string, beforeRead: () => void): void {
  const descriptor = Reflect.getOwnPropertyDescriptor(state, key);
  if (!descriptor?.writable) return;
  let value: unknown = descriptor.value;
  const get = (): unknown => {
    beforeRead();
    // `beforeRead` may have deleted or redefined the property, in which case `value` is stale.
    return Reflect.getOwnPropertyDescriptor(state, key)?.get === get ? value : Reflect.get(state, key);
  };
  hookRemovers.set(get, () => void Reflect.defineProperty(state, key, { value, writable: true }));
  Reflect.defineProperty(state, key, { get, set: (newValue: unknown) => void (value = newValue) });
}

function defineHiddenGetter(state: object, key: string | symbol, get: () => unknown): void {
  if (Object.hasOwn(state, key)) return;
  hookRemovers.set(get, () => void Reflect.deleteProperty(state, key));
  Reflect.defineProperty(state, key, { get, configurable: true });
}
