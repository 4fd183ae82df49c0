import type { ExchangeRecord } from './exchange-record.ts';

/**
 * Selects the request bodies to drop, oldest first. A body is added only when its exchange has ended, so a subscriber
 * or an interception can always read the body of an open exchange.
 */
export class BodyBudget {
  readonly #dropBody: (record: ExchangeRecord) => void;
  /** The records that have a body, oldest first. */
  readonly #records = new Set<ExchangeRecord>();
  #byteCount = 0;

  constructor(dropBody: (record: ExchangeRecord) => void) {
    this.#dropBody = dropBody;
  }

  add(record: ExchangeRecord): void {
    if (record.bodyLength === 0) return;
    this.#records.add(record);
    this.#byteCount += record.bodyLength;
  }

  /** Drops bodies until at most `maxBytes` remain. The newest body is never dropped. */
  trimToSize(maxBytes: number): void {
    if (this.#byteCount <= maxBytes) return;
    for (const record of this.#records) {
      if (this.#byteCount <= maxBytes || this.#records.size === 1) return;
      this.releaseBody(record);
    }
  }

  releaseBody(record: ExchangeRecord): void {
    if (this.#records.size === 0 || !this.#records.delete(record)) return;
    this.#byteCount -= record.bodyLength;
    this.#dropBody(record);
  }
}
