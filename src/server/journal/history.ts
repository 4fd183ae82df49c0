import { type PathParams, getLiteralPrefix, getPathSegments } from '../../model/pattern/path.ts';
import { matchRequest } from '../../model/pattern/match.ts';
import { EvictedPaths } from './evicted-paths.ts';
import type { ExchangeRecord } from './exchange-record.ts';
import { createOverflowError, type HistoryLimits } from './history-limits.ts';
import { ListView } from './list-view.ts';
import type { WaitCriteria } from './wait-queue.ts';

/** A record that matches a pattern. */
export interface HistoryMatch {
  readonly record: ExchangeRecord;
  readonly params: PathParams;
}

/**
 * The positions in `History.#slots` of the records that share a path prefix, in ascending order. The entries before
 * `startIndex` refer to consumed or evicted records.
 */
interface PathBucket {
  readonly positions: number[];
  startIndex: number;
  /**
   * For each string pattern, the index in `positions` at which its next search starts. No unconsumed record before that
   * index matches the pattern.
   */
  startIndexByPattern?: Map<string, number>;
}

const MAX_INDEXED_SEGMENT_COUNT = 8;
const MAX_CACHED_PATTERN_COUNT = 100;

/** A bounded list of requests or exchanges, indexed by path to find the oldest unconsumed match without a full scan. */
export class History<Item> {
  evictedCount = 0;
  readonly #limits: HistoryLimits;
  readonly #name: 'requests' | 'exchanges';
  readonly #createItem: (record: ExchangeRecord) => Item;
  readonly #onEvict: (record: ExchangeRecord) => void;
  /** An evicted record leaves an empty slot. The array is compacted when more than half of the slots are empty. */
  #slots: (ExchangeRecord | undefined)[] = [];
  /** The size of the record in each slot, cached so that eviction does not need to access the record. */
  #sizes: number[] = [];
  #firstPosition = 0;
  #byteCount = 0;
  /** Created when `items` is first read. */
  #view: ListView<Item> | undefined;
  #evictedPaths: EvictedPaths | undefined;
  readonly #consumedRecords = new Set<ExchangeRecord>();
  /**
   * Indexes the records by every prefix of their paths. It is filled during a search, so recording has no indexing
   * cost.
   */
  readonly #bucketsByPrefix = new Map<string, PathBucket>();
  #indexedCount = 0;

  constructor(
    name: 'requests' | 'exchanges',
    limits: HistoryLimits,
    createItem: (record: ExchangeRecord) => Item,
    onEvict: (record: ExchangeRecord) => void,
  ) {
    this.#name = name;
    this.#onEvict = onEvict;
    this.#limits = limits;
    this.#createItem = createItem;
  }

  /** The retained records, oldest first. */
  get records(): ExchangeRecord[] {
    return this.#slots.slice(this.#firstPosition) as ExchangeRecord[];
  }

  /** The public list. Throws if records were evicted, unless `overflow` is `'drop'`. */
  get items(): readonly Item[] {
    if (this.evictedCount > 0 && this.#limits.overflow === 'throw')
      throw this.#createEvictionError(`server.${this.#name} is incomplete`);
    return (this.#view ??= new ListView(this.records, this.#createItem)).items;
  }

  /** The sum of the records' sizes. */
  get byteCount(): number {
    return this.#byteCount;
  }

  /** The records that no wait has consumed, oldest first. */
  get unconsumedRecords(): ExchangeRecord[] {
    return this.records.filter((record) => !this.#consumedRecords.has(record));
  }

  add(record: ExchangeRecord, isConsumed: boolean): void {
    this.#slots.push(record);
    if (isConsumed) this.markConsumed(record);
    this.#view?.add(record);
    const size = this.#getRecordSize(record);
    this.#sizes.push(size);
    this.#byteCount += size;
    this.#enforceLimits();
  }

  /** Recomputes the size of a record that has grown. `index` counts evicted records too. */
  updateSize(index: number): void {
    const position = this.#firstPosition + index - this.evictedCount;
    const record = index < this.evictedCount ? undefined : this.#slots[position];
    if (!record) return;
    const size = this.#getRecordSize(record);
    this.#byteCount += size - (this.#sizes[position] ?? 0);
    this.#sizes[position] = size;
    this.#enforceLimits();
  }

  /** Discards the cached item of `record`. Call this when the record's body was dropped. */
  invalidateRecord(record: ExchangeRecord): void {
    this.#view?.invalidateRecord(record);
  }

  /**
   * Returns the size of `record` in bytes, for the `history.bytes` limit. With `overflow: 'throw'`, the body is
   * excluded, because `BodyBudget` limits the bodies.
   */
  #getRecordSize(record: ExchangeRecord): number {
    return record.sizeWithoutBody + (this.#limits.overflow === 'drop' ? record.bodyLength : 0);
  }

  #enforceLimits(): void {
    const slotCount = this.#slots.length;
    const { requests, bytes } = this.#limits;
    while (
      slotCount - this.#firstPosition > 1 &&
      (slotCount - this.#firstPosition > requests || this.#byteCount > bytes)
    ) {
      this.#evictOldest();
    }
    if (this.#firstPosition <= slotCount / 2) return;
    this.#slots = this.records;
    this.#sizes = this.#sizes.slice(this.#firstPosition);
    this.#firstPosition = this.#indexedCount = 0;
    this.#bucketsByPrefix.clear();
  }

  /** Excludes `record` from later results of `findOldestMatch`. */
  markConsumed(record: ExchangeRecord): void {
    this.#consumedRecords.add(record);
  }

  /**
   * Returns the oldest unconsumed match. Returns an error if the result may depend on an evicted record or a dropped
   * body.
   */
  findOldestMatch(criteria: WaitCriteria): HistoryMatch | Error | undefined {
    const { matcher, method } = criteria;
    if (this.#evictedPaths?.canMatch(matcher))
      return this.#createEvictionError(`${method}() may have missed its oldest match`);
    const bucket = this.#findBucket(getLiteralPrefix(matcher?.path).slice(0, MAX_INDEXED_SEGMENT_COUNT));
    if (!bucket) return undefined;
    // For a string pattern, skip the records that an earlier search rejected. Such a pattern reads only the request's
    // head, so a mismatch is final.
    const pattern = matcher?.label === matcher?.sourceText ? matcher?.label : undefined;
    const patternStart = pattern === undefined ? 0 : (bucket.startIndexByPattern?.get(pattern) ?? 0);
    for (let index = Math.max(bucket.startIndex, patternStart); index < bucket.positions.length; index++) {
      const record = this.#slots[bucket.positions[index] ?? -1];
      if (!record || this.#consumedRecords.has(record)) {
        if (index === bucket.startIndex) bucket.startIndex++;
        continue;
      }
      const result = matchRecord(criteria, record);
      if (!result) continue;
      if (!('params' in result)) return result;
      if (pattern !== undefined && index > bucket.startIndex) {
        bucket.startIndexByPattern ??= new Map();
        if (bucket.startIndexByPattern.size === MAX_CACHED_PATTERN_COUNT) bucket.startIndexByPattern.clear();
        bucket.startIndexByPattern.set(pattern, index);
      }
      return result;
    }
    return undefined;
  }

  #createEvictionError(consequence: string): Error {
    const subject = `${consequence}: the journal dropped the oldest ${this.evictedCount} of its ${this.#name}`;
    return createOverflowError(subject, this.#limits);
  }

  #evictOldest(): void {
    const record = this.#slots[this.#firstPosition];
    this.#byteCount -= this.#sizes[this.#firstPosition] ?? 0;
    this.#slots[this.#firstPosition++] = undefined;
    this.evictedCount++;
    if (!record) return;
    const wasConsumed = this.#consumedRecords.size > 0 && this.#consumedRecords.delete(record);
    if (this.#limits.overflow === 'throw') {
      // After an eviction, the `items` getter always throws, so the view is not needed.
      this.#view = undefined;
      if (!wasConsumed) (this.#evictedPaths ??= new EvictedPaths()).add(record.head);
    }
    this.#view?.delete(record);
    this.#onEvict(record);
  }

  #findBucket(prefix: readonly string[]): PathBucket | undefined {
    for (; this.#indexedCount < this.#slots.length; this.#indexedCount++) {
      const record = this.#slots[this.#indexedCount];
      if (!record || this.#consumedRecords.has(record)) continue;
      let key = '';
      for (const segment of [
        '',
        ...getPathSegments(record.request.path).slice(0, MAX_INDEXED_SEGMENT_COUNT),
      ]) {
        const bucket = this.#bucketsByPrefix.get((key += `${segment}/`));
        if (bucket) bucket.positions.push(this.#indexedCount);
        else this.#bucketsByPrefix.set(key, { positions: [this.#indexedCount], startIndex: 0 });
      }
    }
    return this.#bucketsByPrefix.get(['', ...prefix, ''].join('/'));
  }
}

/** Returns the match if `record` satisfies `criteria`, or an error if the pattern reads a body that was dropped. */
function matchRecord(criteria: WaitCriteria, record: ExchangeRecord): HistoryMatch | Error | undefined {
  const { matcher } = criteria;
  const { request, body, droppedBodyReadCount } = record;
  if (matcher?.isExpensive && body?.createDroppedError) {
    try {
      matchRequest(matcher, request);
    } catch {
      // An error with any other cause is reported by `criteria.matchRequest` below.
    }
    // Check `droppedBodyReadCount` instead of the thrown error, which a `where` predicate may have caught.
    if (record.droppedBodyReadCount > droppedBodyReadCount) return body.createDroppedError();
  }
  const params = criteria.matchRequest(request);
  return params && { record, params };
}
