import type { ExchangeRecord } from './exchange-record.ts';

/**
 * Exposes records as a frozen array of public objects. The objects are cached, so reading `items` creates one only for
 * each record that was added or invalidated since the last read.
 */
export class ListView<Item> {
  readonly #createItem: (record: ExchangeRecord) => Item;
  readonly #getSortKey: ((record: ExchangeRecord) => number) | undefined;
  /** The cached item of each record, or undefined while the record is in `#staleRecords`. */
  #items = new Map<ExchangeRecord, Item | undefined>();
  readonly #staleRecords = new Set<ExchangeRecord>();
  #maxSortKey = -Infinity;
  #isSorted = true;
  #snapshot: readonly Item[] | undefined;

  /** Without `getSortKey`, the items are in insertion order. */
  constructor(
    records: Iterable<ExchangeRecord>,
    createItem: (record: ExchangeRecord) => Item,
    getSortKey?: (record: ExchangeRecord) => number,
  ) {
    this.#createItem = createItem;
    this.#getSortKey = getSortKey;
    for (const record of records) this.add(record);
  }

  get items(): readonly Item[] {
    if (this.#snapshot) return this.#snapshot;
    for (const record of this.#staleRecords) this.#items.set(record, this.#createItem(record));
    this.#staleRecords.clear();
    const getSortKey = this.#getSortKey;
    if (!this.#isSorted && getSortKey)
      this.#items = new Map([...this.#items].sort(([a], [b]) => getSortKey(a) - getSortKey(b)));
    this.#isSorted = true;
    return (this.#snapshot = Object.freeze([...this.#items.values()] as Item[]));
  }

  add(record: ExchangeRecord): void {
    const sortKey = this.#getSortKey?.(record) ?? 0;
    if (sortKey < this.#maxSortKey) this.#isSorted = false;
    else this.#maxSortKey = sortKey;
    this.#items.set(record, undefined);
    this.invalidateRecord(record);
  }

  /** Discards the cached item of `record`. The next read of `items` creates it again. */
  invalidateRecord(record: ExchangeRecord): void {
    if (!this.#items.has(record)) return;
    this.#items.set(record, undefined);
    this.#staleRecords.add(record);
    this.#snapshot = undefined;
  }

  delete(record: ExchangeRecord): void {
    this.#items.delete(record);
    this.#staleRecords.delete(record);
    this.#snapshot = undefined;
  }
}
