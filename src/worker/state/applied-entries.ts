// Detects when the test overwrites a value in `state` that a handler has written. The worker does not see that write,
// and posts only the differences from its own last scan, so the two copies would diverge.
import { readEntry } from './containers.ts';

/**
 * Above this many entries, `findOverwrittenEntry()` compares nothing, because a comparison for each request would take
 * quadratic time.
 */
const MAX_COMPARED_COUNT = 5000;

/** The entries that the handlers' changes have written into the test's containers. */
export class AppliedEntries {
  readonly #entriesByContainer = new Map<object, Map<unknown, unknown>>();
  #entryCount = 0;

  /** `entries` alternates keys and values. */
  recordEntries(container: object, entries: readonly unknown[], replacesAll: boolean): void {
    if (replacesAll) this.deleteContainer(container);
    const applied = this.#entriesByContainer.getOrInsertComputed(container, () => new Map());
    this.#entryCount -= applied.size;
    for (let index = 0; index < entries.length; index += 2) applied.set(entries[index], entries[index + 1]);
    this.#entryCount += applied.size;
  }

  deleteContainer(container: object): void {
    this.#entryCount -= this.#entriesByContainer.get(container)?.size ?? 0;
    this.#entriesByContainer.delete(container);
  }

  /** Returns the key of an entry whose value differs from the recorded one, if there is one. */
  findOverwrittenEntry(): { readonly key: unknown } | undefined {
    if (this.#entryCount > MAX_COMPARED_COUNT) return undefined;
    for (const [container, applied] of this.#entriesByContainer)
      for (const [key, value] of applied) if (!Object.is(readEntry(container, key), value)) return { key };
    return undefined;
  }
}
