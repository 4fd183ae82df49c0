import { inspect } from 'node:util';
import { sanitizeLine } from '../../model/escape.ts';
import { DISTURBANCE_LABEL, type Exchange, type Outcome, type EngineEvent } from '../../model/event.ts';
import { toHeaderRecord, getHeaderLines, type RawHead, getHeadLength } from '../../model/headers.ts';
import type { PathParams } from '../../model/pattern/pattern.ts';
import { redactData } from '../../model/redaction.ts';
import { NO_PARAMS, parsePath, RecordedRequest } from '../../model/request/recorded-request.ts';
import { PENDING_BODY, type BodyData, type HeadData } from '../../model/request/request.ts';
import { createOverflowError, type HistoryLimits } from './history-limits.ts';

/** A node in the linked list of the routes and disturbances that matched a request, newest first. */
interface RouteMatch {
  readonly routeId: number;
  readonly params: PathParams;
  readonly previous: RouteMatch | undefined;
}

/** The recorded data of one exchange. The public `request` and `exchange` objects are created lazily. */
export class ExchangeRecord {
  readonly head: HeadData;
  /** Set when the request body is complete or was interrupted. */
  body: BodyData | undefined;
  /** The length of `body` in bytes, which is kept after the body is dropped. */
  bodyLength = 0;
  /** The number of times that reading the dropped body has thrown. */
  droppedBodyReadCount = 0;
  /** The request's index in its journal, counting evicted requests. Set together with `body`. */
  requestIndex: number | undefined;
  /** Whether no responder matched the request. */
  isUnmatched = false;
  /** Whether the request counted towards an expectation's `expectedCount`. */
  wasExpected = false;
  /** The label of the disturbance that was injected into this exchange. */
  disturbanceLabel: string | undefined;
  /** Set when the exchange ends, together with `durationMs` and, if a response was sent, `status`. */
  outcome: Outcome | undefined;
  durationMs = 0;
  status: number | undefined;
  /** The offset that `Timeline` adds to this exchange's timestamps. */
  timelineOffsetMs = 0;
  // The fields of the last match and of the response are stored inline to reduce garbage collection time: the journal
  // keeps thousands of records, and the collector would copy each nested object twice.
  #routeId = 0;
  #params = NO_PARAMS;
  #previousMatch: RouteMatch | undefined;
  #responseHead: RawHead = '';
  #responseBytes = 0;
  #request: RecordedRequest | undefined;
  #exchange: Exchange | undefined;
  #endCallbacks: ((exchange: Exchange) => void)[] | undefined;

  constructor(head: HeadData) {
    this.head = head;
  }

  /** The public request object. Its body is empty until `body` is set. */
  get request(): RecordedRequest {
    if (!this.body) return new RecordedRequest(this.head, PENDING_BODY).freezeForUser();
    return (this.#request ??= new RecordedRequest(this.head, this.body).freezeForUser());
  }

  /** The public exchange object. Throws if the exchange has not ended. */
  get exchange(): Exchange {
    if (this.#exchange) return this.#exchange;
    const { outcome, durationMs, status } = this;
    if (!outcome) throw new Error(`The exchange of ${this.head.target} has not ended.`);
    const headers = toHeaderRecord(getHeaderLines(this.#responseHead, (value) => value.slice(1)));
    const response = status === undefined ? undefined : { status, headers, bytes: this.#responseBytes };
    if (response) Object.defineProperty(response, inspect.custom, { value: inspectResponse });
    const exchange = { request: this.request, ...(response && { response }), outcome, duration: durationMs };
    if (this.disturbanceLabel)
      Object.defineProperty(exchange, DISTURBANCE_LABEL, { value: this.disturbanceLabel });
    return (this.#exchange = Object.freeze(exchange));
  }

  /**
   * The size in bytes of the request head, the response head and the trailers. It counts towards `history.bytes`, as
   * does `bodyLength`.
   */
  get sizeWithoutBody(): number {
    const { trailers } = this.body ?? PENDING_BODY;
    const headSize = getHeadLength(this.head.raw) + getHeadLength(this.#responseHead);
    return trailers.reduce((size, text) => size + text.length, headSize);
  }

  /** The ids of the routes and disturbances that matched the request. */
  get routeIds(): number[] {
    const ids = [];
    for (let match = this.#lastMatch; match; match = match.previous) ids.push(match.routeId);
    return ids;
  }

  setBody(body: BodyData): void {
    this.body = body;
    this.bodyLength = body.bytes.length;
  }

  /** Releases the body. A request object that the test already references keeps its body. */
  dropBody(limits: HistoryLimits): void {
    const createDroppedError = (): Error => {
      this.droppedBodyReadCount++;
      const requestLabel = sanitizeLine(`${this.head.method} ${parsePath(this.head.target)}`);
      return createOverflowError(
        `The journal dropped the body of ${requestLabel} (${this.bodyLength} bytes)`,
        limits,
      );
    };
    this.body = { ...(this.body ?? PENDING_BODY), bytes: PENDING_BODY.bytes, createDroppedError };
    this.#request = this.#exchange = undefined;
  }

  get #lastMatch(): RouteMatch | undefined {
    return this.#routeId === 0
      ? undefined
      : { routeId: this.#routeId, params: this.#params, previous: this.#previousMatch };
  }

  addMatch(routeId: number, params: PathParams): void {
    this.#previousMatch = this.#lastMatch;
    this.#routeId = routeId;
    this.#params = params;
  }

  /** Returns the request with the `params` that the pattern of route `routeId` captured. */
  getRouteRequest(routeId: number): RecordedRequest {
    let match = this.#lastMatch;
    while (match && match.routeId !== routeId) match = match.previous;
    return this.request.withParams(match?.params ?? NO_PARAMS);
  }

  onEnd(callback: (exchange: Exchange) => void): void {
    (this.#endCallbacks ??= []).push(callback);
  }

  end({ outcome, durationMs, response }: Extract<EngineEvent, { type: 'end' }>): void {
    this.outcome = outcome;
    this.durationMs = durationMs;
    this.status = response?.status;
    this.#responseHead = response?.head ?? '';
    this.#responseBytes = response?.bytes ?? 0;
    if (this.#endCallbacks) for (const callback of this.#endCallbacks.splice(0)) callback(this.exchange);
  }
}

/** The records of the exchanges that have started and not ended, by request id. */
export class OpenExchangeMap {
  /**
   * Stored separately so that `#olderRecords` is rarely modified: most exchanges end before the next one starts, and V8
   * reallocates a `Map` each time it becomes empty.
   */
  #newestRecord: ExchangeRecord | undefined;
  readonly #olderRecords = new Map<number, ExchangeRecord>();

  /** The records, oldest first. */
  get records(): ExchangeRecord[] {
    return [...this.#olderRecords.values(), ...(this.#newestRecord ? [this.#newestRecord] : [])];
  }

  add(record: ExchangeRecord): void {
    if (this.#newestRecord) this.#olderRecords.set(this.#newestRecord.head.id, this.#newestRecord);
    this.#newestRecord = record;
  }

  get(id: number): ExchangeRecord | undefined {
    return this.#newestRecord?.head.id === id ? this.#newestRecord : this.#olderRecords.get(id);
  }

  delete(record: ExchangeRecord): void {
    if (record === this.#newestRecord) this.#newestRecord = undefined;
    else this.#olderRecords.delete(record.head.id);
  }
}

function inspectResponse(this: object): object {
  return redactData({ ...this });
}
