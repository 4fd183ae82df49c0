// The `history` option, and the error for reading data that was dropped because of it.

/** The normalized `history` option. */
export interface HistoryLimits {
  readonly requests: number;
  readonly bytes: number;
  /**
   * With `'throw'`, bodies are dropped before whole requests, and reading dropped data throws. With `'drop'`, whole
   * requests are dropped silently.
   */
  readonly overflow: 'throw' | 'drop';
}

/** Returns the error for reading dropped data. `subject` starts the message, and states what was dropped. */
export function createOverflowError(subject: string, { requests, bytes }: HistoryLimits): Error {
  return new Error(
    `${subject} to stay within history.requests (${requests}) and history.bytes (${bytes}). ` +
      "Raise the limit in the history option, or set history.overflow to 'drop' to keep only the newest requests.",
  );
}
