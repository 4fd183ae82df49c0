/** A cache that evicts the least recently used entry when it exceeds `capacity`. */
export class LruCache<Value> {
  readonly #values = new Map<string, Value>();
  readonly #capacity: number;

  constructor(capacity: number) {
    this.#capacity = capacity;
  }

  /** Returns the value cached under `key`. On a miss, caches and returns the result of `createValue`. */
  getOrCreate(key: string, createValue: () => Value): Value {
    const value = this.#values.get(key) ?? createValue();
    this.#values.delete(key);
    this.#values.set(key, value);
    for (const oldestKey of this.#values.keys()) {
      if (this.#values.size <= this.#capacity) break;
      this.#values.delete(oldestKey);
    }
    return value;
  }
}
