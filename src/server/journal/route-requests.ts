import type { ReceivedRequest } from '../../model/request/request.ts';
import type { ExchangeRecord } from './exchange-record.ts';
import { ListView } from './list-view.ts';

/** The journal's requests by route id. The index is built on the first read, so recording has no indexing cost. */
export class RouteRequests {
  readonly #listRecords: () => ExchangeRecord[];
  readonly #evictedCounts = new Map<number, number>();
  #recordsByRoute: Map<number, Set<ExchangeRecord>> | undefined;
  readonly #views = new Map<number, ListView<ReceivedRequest>>();

  /** `listRecords` returns the journal's requests, including those whose body has not arrived yet. */
  constructor(listRecords: () => ExchangeRecord[]) {
    this.#listRecords = listRecords;
  }

  /**
   * Returns the requests of route `routeId`, ordered by the arrival of their heads if `isEarly`, and otherwise of their
   * bodies.
   */
  getRequests(routeId: number, isEarly: boolean): readonly ReceivedRequest[] {
    if (!this.#recordsByRoute) {
      this.#recordsByRoute = new Map();
      for (const record of this.#listRecords()) for (const id of record.routeIds) this.add(id, record);
    }
    const createView = (): ListView<ReceivedRequest> =>
      new ListView(
        this.#recordsByRoute?.get(routeId) ?? [],
        (record) => record.getRouteRequest(routeId),
        (record) => (isEarly ? record.head.id : (record.requestIndex ?? Infinity)),
      );
    return this.#views.getOrInsertComputed(routeId, createView).items;
  }

  getEvictedCount(routeId: number): number {
    return this.#evictedCounts.get(routeId) ?? 0;
  }

  add(routeId: number, record: ExchangeRecord): void {
    this.#recordsByRoute?.getOrInsertComputed(routeId, () => new Set()).add(record);
    this.#views.get(routeId)?.add(record);
  }

  /** Discards the cached request objects of `record`. Call this when its body has arrived or was dropped. */
  invalidateRecord(record: ExchangeRecord): void {
    if (this.#views.size > 0) for (const id of record.routeIds) this.#views.get(id)?.invalidateRecord(record);
  }

  evictRecord(routeId: number, record: ExchangeRecord): void {
    this.#evictedCounts.set(routeId, this.getEvictedCount(routeId) + 1);
    this.#recordsByRoute?.get(routeId)?.delete(record);
    this.#views.get(routeId)?.delete(record);
  }
}
