// Applies the engine's events to the journal, the streams, the statistics and the access log.
import type { LookupFault } from '../../model/disturbance/fault.ts';
import type { ConnectionEvent, Exchange, EngineEvent, ServerEvent } from '../../model/event.ts';
import type { PathParams } from '../../model/pattern/pattern.ts';
import {
  PENDING_BODY,
  type BodyData,
  type ConnectionInfo,
  type HeadData,
  type ReceivedRequest,
} from '../../model/request/request.ts';
import { getVirtualTime } from '../../platform/server-clock.ts';
import type { Stats } from '../test-server.ts';
import type { AccessLog } from './access-log.ts';
import { ExchangeRecord, OpenExchangeMap } from './exchange-record.ts';
import { HandlerErrors } from './handler-errors.ts';
import type { HistoryLimits } from './history-limits.ts';
import { Journal } from './journal.ts';
import { LiveStream } from './live-stream.ts';

/** Records the events of one server, on the test's thread. */
export class Recorder {
  /** Synchronously delivers the engine's queued events. Assigned once the engine has started. */
  flushEvents: () => void = () => undefined;
  /** Called when the interception `routeId` holds a request. */
  onHold: ((routeId: number, record: ExchangeRecord, params: PathParams) => void) | undefined;
  /** Called when a request head is received. Without `forked`, the engine has not processed the request yet. */
  onHead: ((record: ExchangeRecord) => void) | undefined;
  /** Called when a disturbance is injected. */
  onDisturb: ((record: ExchangeRecord) => void) | undefined;
  journal: Journal;
  readonly errors: HandlerErrors;
  readonly requests = this.#createStream<ReceivedRequest>('requests$');
  readonly exchanges = this.#createStream<Exchange>('exchanges$');
  readonly events = this.#createStream<ServerEvent>('events$');
  readonly #limits: HistoryLimits;
  readonly #log: AccessLog | undefined;
  readonly #openExchanges = new OpenExchangeMap();
  /** The number of requests received on each open connection, by client port. */
  readonly #receivedRequestCounts = new Map<number, number>();
  /**
   * Events that a subscriber caused while another event was being dispatched. They are dispatched afterwards, in order.
   */
  readonly #eventQueue: EngineEvent[] = [];
  #isDispatching = false;
  #isEnded = false;
  /** The timestamp of the event being dispatched, if a worker emitted it. */
  #eventTime: number | undefined;
  #epoch = 0;
  #connectionCount = 0;
  readonly #openConnections = new Map<number, ConnectionInfo>();
  #peakConnectionCount = 0;

  constructor(limits: HistoryLimits, log: AccessLog | undefined) {
    this.#limits = limits;
    this.#log = log;
    this.errors = new HandlerErrors(limits.bytes);
    this.journal = this.#createJournal();
  }

  get stats(): Stats {
    return {
      requests: this.journal.requestCount,
      forgotten: this.journal.requests.evictedCount,
      connections: this.#connectionCount,
      openConnections: this.#openConnections.size,
      peakConnections: this.#peakConnectionCount,
    };
  }

  get hasOpenExchanges(): boolean {
    return this.#openExchanges.records.length > 0;
  }

  /** Returns the number of requests received on the open connection from `clientPort`, across all epochs. */
  getReceivedRequestCount(clientPort: number): number {
    return this.#receivedRequestCounts.get(clientPort) ?? 0;
  }

  recordEvent(event: EngineEvent): void {
    if (this.#isDispatching) return void this.#eventQueue.push(event);
    this.#isDispatching = true;
    try {
      for (let nextEvent: EngineEvent | undefined = event; nextEvent; nextEvent = this.#eventQueue.shift())
        this.#dispatchEvent(nextEvent);
    } finally {
      this.#isDispatching = false;
    }
  }

  /**
   * Returns the next connection fault if it has `at: 'lookup'`, and records that it was injected into the lookup of
   * `host`.
   */
  takeLookupFault(host: string): LookupFault | undefined {
    const fault = this.journal.verificationState.takeLookupFault();
    if (!fault) return undefined;
    const text = `lookup: ${host}, ${fault.effect}`;
    this.journal.addDiagnostic(text);
    this.journal.timeline.addLookupFault(getVirtualTime(), text);
    return fault;
  }

  reset(): void {
    this.journal.end('the server was reset.');
    this.#epoch++;
    this.journal = this.#createJournal();
    this.#connectionCount = 0;
    this.#peakConnectionCount = this.#openConnections.size;
  }

  /** Stops recording. Ends the exchanges and connections that a crashed or blocked engine left open. */
  end(reason: string, cause?: unknown): void {
    const outcome = cause === undefined ? 'closed' : 'error';
    this.#eventTime = undefined;
    for (const { head, body } of this.#openExchanges.records) {
      if (!body) this.recordEvent({ type: 'body', id: head.id, body: PENDING_BODY });
      this.recordEvent({
        type: 'end',
        id: head.id,
        response: undefined,
        outcome,
        durationMs: Math.max(getVirtualTime() - head.clockTime, 0),
      });
    }
    const message = reason.replace(/^the/, 'The');
    for (const connection of [...this.#openConnections.values()])
      this.recordEvent({ type: 'connection-close', connection, reason: outcome, message });
    this.#isEnded = true;
    this.journal.end(reason, cause);
    for (const stream of [this.requests, this.exchanges, this.events]) stream.complete();
  }

  #createStream<Value>(name: string): LiveStream<Value> {
    return new LiveStream({
      onSubscribe: () => {
        // Flush the queued events first, so that the subscriber receives none that occurred before it subscribed.
        this.flushEvents();
        return !this.#isEnded;
      },
      onSubscriberError: (error) => this.errors.addSubscriberError(error, name),
    });
  }

  #createJournal(): Journal {
    const epoch = this.#epoch;
    const getOpenRecords = (): ExchangeRecord[] =>
      this.#openExchanges.records.filter(({ head }) => head.epoch === epoch);
    return new Journal(this.#limits, () => this.flushEvents(), getOpenRecords);
  }

  #isInCurrentEpoch({ epoch }: HeadData): boolean {
    return epoch === this.#epoch;
  }

  #dispatchEvent(event: EngineEvent): void {
    if (event.type === 'head') return this.#handleRequestHead(new ExchangeRecord(event.head));
    if (event.type === 'error') return this.#handleError(event.head, event.error);
    if (!('id' in event)) return this.#handleNonExchangeEvent(event);
    const record = this.#openExchanges.get(event.id);
    if (!record) return;
    switch (event.type) {
      case 'body':
        return this.#handleRequestBody(record, event.body);
      case 'match':
        this.journal.verificationState.recordRouteUse(event.routeId, record);
        record.addMatch(event.routeId, event.params);
        if (this.#isInCurrentEpoch(record.head)) this.journal.addMatch(event.routeId, record);
        return;
      case 'late':
        if (this.#isInCurrentEpoch(record.head))
          this.journal.verificationState.updateLateRequest(record.head, event.isWaiting);
        return;
      case 'disturb':
        record.disturbanceLabel = event.label;
        if (this.#isInCurrentEpoch(record.head))
          this.journal.timeline.addDisturbance(this.#eventTime ?? getVirtualTime(), record.head, event.label);
        return this.onDisturb?.(record);
      case 'unmatched':
        if (this.#isInCurrentEpoch(record.head))
          this.journal.verificationState.addUnmatched(record, event.reasons, event.unmatchedKind);
        return;
      case 'hold':
        return this.onHold?.(event.routeId, record, event.params);
      case 'end':
        return this.#handleExchangeEnd(record, event);
      case 'message':
        return this.#handleWebSocketMessage(record, event.data);
    }
  }

  #handleNonExchangeEvent(
    event: ConnectionEvent | Extract<EngineEvent, { type: 'time' | 'connection-fault' | 'unreadable' }>,
  ): void {
    if (event.type === 'time') this.#eventTime = event.time;
    else if ('connection' in event) this.#handleConnectionEvent(event);
    else if (event.epoch !== this.#epoch) return;
    else if (event.type === 'connection-fault') this.journal.verificationState.recordSocketFault();
    else this.journal.verificationState.addMalformedRequest(event.requestLine, event.reason);
  }

  #handleWebSocketMessage(record: ExchangeRecord, data: string | Buffer): void {
    if (!this.#isInCurrentEpoch(record.head)) return;
    this.journal.timeline.addWebSocketMessage(this.#eventTime ?? getVirtualTime(), record.head, data);
    this.events.emit({ type: 'message', request: record.request, data });
  }

  #handleRequestHead(record: ExchangeRecord): void {
    this.#openExchanges.add(record);
    if (!this.#isInCurrentEpoch(record.head)) return;
    this.journal.addHead(record);
    if (this.events.hasSubscribers) this.events.emit({ type: 'request-head', request: record.request });
    this.onHead?.(record);
  }

  #handleRequestBody(record: ExchangeRecord, body: BodyData): void {
    record.setBody(body);
    const { remotePort } = record.head.connection;
    const receivedCount = this.#receivedRequestCounts.get(remotePort);
    if (receivedCount !== undefined) this.#receivedRequestCounts.set(remotePort, receivedCount + 1);
    if (!this.#isInCurrentEpoch(record.head)) return;
    this.journal.addRequest(record);
    if (this.requests.hasSubscribers) this.requests.emit(record.request);
    if (this.events.hasSubscribers) this.events.emit({ type: 'request', request: record.request });
  }

  #handleExchangeEnd(record: ExchangeRecord, endEvent: Extract<EngineEvent, { type: 'end' }>): void {
    this.#openExchanges.delete(record);
    record.end(endEvent);
    try {
      this.#log?.write(record.exchange);
    } catch (error) {
      this.errors.add(error, 'This error was thrown by a write to the log.');
    }
    if (!this.#isInCurrentEpoch(record.head)) return;
    this.journal.addExchange(record);
    if (this.exchanges.hasSubscribers) this.exchanges.emit(record.exchange);
    if (this.events.hasSubscribers) this.events.emit({ type: 'exchange', exchange: record.exchange });
  }

  #handleError(head: HeadData, error: unknown): void {
    const record = this.#openExchanges.get(head.id) ?? new ExchangeRecord(head);
    const context = `This error was thrown in the server, while it answered ${head.method} ${head.target}.`;
    this.errors.add(error, context, record.sizeWithoutBody + record.bodyLength);
    if (!this.#isInCurrentEpoch(head)) return;
    this.journal.timeline.addError(this.#eventTime ?? getVirtualTime(), head, error);
    this.events.emit({ type: 'handler-error', request: record.request, error });
  }

  #handleConnectionEvent(event: ConnectionEvent): void {
    if (event.type === 'connection-open') {
      this.#connectionCount++;
      this.#openConnections.set(event.connection.id, event.connection);
      this.#peakConnectionCount = Math.max(this.#peakConnectionCount, this.#openConnections.size);
      this.#receivedRequestCounts.set(event.connection.remotePort, 0);
    } else if (event.type === 'connection-close') {
      this.#openConnections.delete(event.connection.id);
      this.#receivedRequestCounts.delete(event.connection.remotePort);
    } else {
      this.journal.addDiagnostic(`${event.type}: ${event.message}`);
    }
    this.journal.timeline.addConnectionEvent(this.#eventTime ?? getVirtualTime(), event);
    this.events.emit(event);
  }
}
