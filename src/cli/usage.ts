// Command-line usage errors, and the parser for duration flags.
import { parseDuration } from '../model/duration.ts';
import { formatValue } from '../model/values.ts';

/** An invalid command line. The CLI prints the message on one line, and exits with code 2. */
export class UsageError extends Error {}

/** Parses the value of a flag such as `--timeout` into milliseconds. The leading dashes of `name` are optional. */
export function parseDurationFlag(name: string, text: string): number {
  const milliseconds = text === 'Infinity' ? Infinity : parseDuration(text);
  if (milliseconds !== undefined) return milliseconds;
  const flag = `--${name.replace(/^--/, '')}`;
  // A number without a unit is ambiguous: it could mean seconds or milliseconds.
  if (parseDuration(`${text}ms`) !== undefined) {
    throw new UsageError(`${flag} needs a unit: write ${text}ms, ${text}s or ${text}m.`);
  }
  throw new UsageError(`${flag} must be a duration such as 250ms, 5s or 2m, but was ${formatValue(text)}.`);
}
