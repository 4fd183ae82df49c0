// Stores a server's events, and formats them as lines of text. Exchanges are not stored here: `formatLines` receives
// them from the journal.
import { copyString, sanitizeLine } from '../../model/escape.ts';
import type { ConnectionEvent } from '../../model/event.ts';
import { redactText } from '../../model/redaction.ts';
import type { HeadData } from '../../model/request/request.ts';
import { getErrorMessage } from '../../model/values.ts';
import { getVirtualTime } from '../../platform/server-clock.ts';
import type { ExchangeRecord } from './exchange-record.ts';
import type { HistoryLimits } from './history-limits.ts';

interface TimelineEntry {
  readonly time: number;
  /** Undefined for a `'lookup'` fault, which precedes the connection. */
  readonly connectionId: number | undefined;
  readonly text: string;
}

/** The length at which a request target or a WebSocket message is truncated. */
const MAX_TEXT_LENGTH = 120;

/** Added to a time to sort its event after the previous one. It is too small to appear in the output. */
const TIME_EPSILON_MS = 0.001;

/** The estimated size of an entry, for `history.bytes`. An entry's text has at most 300 characters before escaping. */
const ENTRY_SIZE_BYTES = 1024;
/** The number of entries that even a small `history.bytes` allows, so that a failure can still be explained. */
const MIN_ENTRY_COUNT = 100;

/** The events of one epoch. */
export class Timeline {
  readonly #startTime = getVirtualTime();
  /** Added to each event's time to keep the events in order, because the clock jumps back when `fastForward` ends. */
  #offsetMs = 0;
  #latestTime = this.#startTime;
  readonly #maxEntryCount: number;
  /**
   * The events that the journal does not store. The array is trimmed to `#maxEntryCount` only when it reaches twice
   * that length, so that trimming is rare.
   */
  #entries: TimelineEntry[] = [];
  #totalEntryCount = 0;

  /**
   * In addition to the journal's exchanges, the timeline keeps as many recent events as `requests` and `bytes` allow.
   */
  constructor({ requests, bytes }: HistoryLimits) {
    const maxCountByBytes = Math.max(Math.floor(bytes / ENTRY_SIZE_BYTES), MIN_ENTRY_COUNT);
    this.#maxEntryCount = Math.max(Math.min(requests, maxCountByBytes), 1);
  }

  addHead(record: ExchangeRecord): void {
    this.#advanceLatestTime(record.head.clockTime);
    record.timelineOffsetMs = this.#offsetMs;
  }

  addExchangeEnd({ head, durationMs, timelineOffsetMs }: ExchangeRecord): void {
    this.#latestTime = Math.max(this.#latestTime, head.clockTime + timelineOffsetMs + durationMs);
  }

  addConnectionEvent(time: number, event: ConnectionEvent): void {
    const text = event.type === 'connection-open' ? event.type : `${event.type}: ${event.message}`;
    this.#addEntry(time, event.connection.id, event.type === 'bad-request' ? copyTruncatedLine(text) : text);
  }

  addLookupFault(time: number, text: string): void {
    this.#addEntry(time, undefined, text);
  }

  addError(time: number, head: HeadData, error: unknown): void {
    this.#addEntry(
      time,
      head.connection.id,
      copyTruncatedLine(
        `handler-error: ${formatRequestLabel(head)}, ${getErrorMessage(error).split('\n', 1)[0]}`,
      ),
    );
  }

  addDisturbance(time: number, head: HeadData, label: string): void {
    this.#addEntry(
      time,
      head.connection.id,
      copyTruncatedLine(`disturbance: ${formatRequestLabel(head)}, ${label}`),
    );
  }

  addWebSocketMessage(time: number, head: HeadData, data: string | Buffer): void {
    // `JSON.stringify` copies the text. A slice alone would retain the whole message in memory.
    const text = typeof data === 'string' ? JSON.stringify(truncateMessage(data)) : `${data.length} bytes`;
    this.#addEntry(time, head.connection.id, `message: ${text}`);
  }

  /**
   * Returns one line for each of the last `maxLineCount` events, including those of `records`. If the lines start at
   * the oldest retained event and earlier events were dropped, a notice precedes them.
   */
  formatLines(
    records: Iterable<ExchangeRecord>,
    hasEvictedRecords: boolean,
    maxLineCount = Infinity,
  ): string[] {
    const entries = [
      ...this.#entries.slice(-this.#maxEntryCount),
      ...[...records].flatMap(createExchangeEntries),
    ];
    const visibleEntries = entries.sort((a, b) => a.time - b.time).slice(-maxLineCount);
    const lines = visibleEntries.map(({ time, connectionId, text }) => {
      const elapsed = Math.max(time - this.#startTime, 0).toFixed(1);
      return `${elapsed.padStart(7)} ms  ${connectionId === undefined ? '  ' : `#${connectionId}`}  ${sanitizeLine(text)}`;
    });
    const isIncomplete =
      visibleEntries.length === entries.length &&
      (hasEvictedRecords || this.#totalEntryCount > this.#maxEntryCount);
    return isIncomplete ? ['(Some earlier events were dropped; see the history option.)', ...lines] : lines;
  }

  #advanceLatestTime(time: number): void {
    if (time + this.#offsetMs < this.#latestTime) this.#offsetMs = this.#latestTime - time + TIME_EPSILON_MS;
    this.#latestTime = time + this.#offsetMs;
  }

  #addEntry(time: number, connectionId: number | undefined, text: string): void {
    this.#totalEntryCount++;
    this.#advanceLatestTime(time);
    if (this.#entries.push({ time: this.#latestTime, connectionId, text }) >= 2 * this.#maxEntryCount)
      this.#entries = this.#entries.slice(-this.#maxEntryCount);
  }
}

/** Returns a truncated copy of `text`, which does not retain the original request head or error message. */
function copyTruncatedLine(text: string): string {
  return copyString(sanitizeLine(text));
}

function formatRequestLabel({ method, target }: HeadData): string {
  const text = redactText(target);
  return `${method} ${text.length > MAX_TEXT_LENGTH ? `${text.slice(0, MAX_TEXT_LENGTH)}…` : text}`;
}

/**
 * Truncates `message` to `MAX_TEXT_LENGTH`, after redacting it, because truncation can split a credential. A shorter
 * message is returned unchanged, and `sanitizeLine` redacts it when it is printed.
 */
function truncateMessage(message: string): string {
  return message.length > MAX_TEXT_LENGTH
    ? redactText(message.slice(0, 4 * MAX_TEXT_LENGTH)).slice(0, MAX_TEXT_LENGTH)
    : message;
}

function createExchangeEntries(record: ExchangeRecord): TimelineEntry[] {
  const { head, body, bodyLength, outcome, status, durationMs, timelineOffsetMs } = record;
  const connectionId = head.connection.id;
  const requestLabel = formatRequestLabel(head);
  const sizeSuffix = bodyLength > 0 ? `, ${bodyLength} bytes` : '';
  const incompleteSuffix = body?.complete ? '' : ', body incomplete';
  const requestEntry = {
    time: head.clockTime + timelineOffsetMs,
    connectionId,
    text: `request: ${requestLabel}${sizeSuffix}${incompleteSuffix}`,
  };
  if (!outcome) return [requestEntry];
  const text = `exchange: ${requestLabel}, ${status ?? 'no response'}, ${outcome}`;
  return [requestEntry, { time: requestEntry.time + durationMs, connectionId, text }];
}
