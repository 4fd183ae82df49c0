import { inspect, stripVTControlCharacters } from 'node:util';
import { copyString, sanitizeLine } from '../../model/escape.ts';
import { isObject, getErrorMessage } from '../../model/values.ts';
import { findUserLocation } from '../../platform/caller.ts';
import { appendNote } from '../verification/append-note.ts';
import { addExitCheck, removeExitCheck } from '../verification/exit-checks.ts';

/** Bounds memory use when a handler throws on every request. */
const MAX_ERROR_COUNT = 10_000;
const MAX_LISTED_COUNT = 5;
const TAKE_ERRORS_HINT = 'If the test expects this, call server.takeErrors() before reset() or close().';

interface HandlerErrorEntry {
  readonly error: unknown;
  /** A sentence that states where `error` was thrown. */
  readonly context: string;
}

/** A server's errors that have not been delivered to the test. If any remain at exit, the exit code is 1. */
export class HandlerErrors {
  readonly #maxBytes: number;
  readonly #entries: HandlerErrorEntry[] = [];
  #retainedBytes = 0;

  /** `maxBytes` is the `history.bytes` option, which also limits the memory that the errors retain. */
  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  get isEmpty(): boolean {
    return this.#entries.length === 0;
  }

  /**
   * Records `error`. `context` is a sentence that states where it was thrown. `requestBytes` is the size of the request
   * that `error` may retain in memory. Once the sum of those sizes exceeds `maxBytes`, only the name and first line of
   * each further error are kept.
   */
  add(error: unknown, context: string, requestBytes = 0): void {
    if (this.#entries.length === MAX_ERROR_COUNT) return;
    this.#retainedBytes += requestBytes;
    const isKeptWhole = this.isEmpty || this.#retainedBytes <= this.#maxBytes;
    this.#entries.push({
      error: isKeptWhole ? error : summarizeError(error),
      context: copyString(sanitizeLine(context)),
    });
    addExitCheck(this.#formatUndeliveredError);
  }

  addSubscriberError(error: unknown, streamName: string): void {
    this.add(error, `This error was thrown by a subscriber of ${streamName}.`);
  }

  takeErrors(): unknown[] {
    return this.#takeEntries().map(({ error }) => error);
  }

  /**
   * Removes all errors and throws the first, with the others and `problems` (the verification failure message) appended
   * to its message. Throwing the original object preserves an assertion's diff. If there are no errors, throws
   * `problems` alone, if it is set.
   */
  throwIfFailed(problems?: string): void {
    const [first, ...rest] = this.#takeEntries();
    if (first) {
      const note = [first.context, TAKE_ERRORS_HINT, ...listLaterErrors(rest)].join('\n');
      throw appendNote(first.error, problems === undefined ? note : `${note}\n\n${problems}`);
    }
    if (problems !== undefined) throw new Error(problems);
  }

  /** Removes all errors, and returns a description of those that are neither `testError` nor caused by it. */
  takeErrorDescription(testError: unknown): string | undefined {
    const [first, ...rest] = this.#takeEntries().filter(
      ({ error }) =>
        error !== testError && !(isObject(error) && error.cause !== undefined && error.cause === testError),
    );
    return first && [formatEntry(first), ...listLaterErrors(rest)].join('\n');
  }

  #takeEntries(): HandlerErrorEntry[] {
    removeExitCheck(this.#formatUndeliveredError);
    this.#retainedBytes = 0;
    return this.#entries.splice(0);
  }

  readonly #formatUndeliveredError = (): string | undefined => {
    const [first] = this.#entries;
    const explanation = 'Nothing called takeErrors(), reset() or close() after it.';
    return first && `${inspect(first.error)}\n${first.context} ${explanation}`;
  };
}

function formatEntry({ error, context }: HandlerErrorEntry): string {
  const lines = stripVTControlCharacters(getErrorMessage(error)).trimEnd().split('\n');
  const location = isObject(error) && typeof error.stack === 'string' && findUserLocation(error.stack);
  return [...lines, ...(location ? [`  (thrown at ${location})`] : [])]
    .map(sanitizeLine)
    .concat(context)
    .join('\n');
}

function listLaterErrors(entries: readonly HandlerErrorEntry[]): string[] {
  if (entries.length === 0) return [];
  const lines = entries.slice(0, MAX_LISTED_COUNT).map(({ error }) => `  ${getFirstLine(error)}`);
  return [`${entries.length} more occurred after it:`, ...lines];
}

function getFirstLine(error: unknown): string {
  return sanitizeLine(getErrorMessage(error).split('\n', 1)[0] ?? '');
}

function summarizeError(error: unknown): Error {
  const name = isObject(error) && typeof error.name === 'string' ? error.name : 'Error';
  const summary = Object.assign(new Error(copyString(getFirstLine(error))), { name });
  // Replace the stack, because its captured frames retain their `this` values, which can reference the request.
  summary.stack = `${name}: ${summary.message}\n    (the original error was dropped at history.bytes)`;
  return summary;
}
