// String replacement that needs memory only for the result. `String.prototype.replace` with a callback collects every
// match before the first call, which can exhaust the heap on a large request body.

/** The `text` that replaces the characters from `start` to `end`. */
export interface Replacement {
  readonly start: number;
  readonly end: number;
  readonly text: string;
}

/**
 * How many substrings `replaceRanges` collects before joining them. A short string uses several times its length in memory.
 */
const BATCH_LENGTH = 4096;

/** Applies `replacements` to `source`. They must be sorted by `start`, and must not overlap. */
export function replaceRanges(source: string, replacements: Iterable<Replacement>): string {
  let result = '';
  let batch: string[] = [];
  let index = 0;
  for (const { start, end, text } of replacements) {
    batch.push(source.slice(index, start), text);
    index = end;
    if (batch.length < BATCH_LENGTH) continue;
    result += batch.join('');
    batch = [];
  }
  return result + batch.join('') + source.slice(index);
}

/** Replaces each match of `expression`, which must have the `g` flag, with the result of `getReplacement`. */
export function replaceMatches(
  source: string,
  expression: RegExp,
  getReplacement: (match: RegExpExecArray) => string,
): string {
  const replacements = source
    .matchAll(expression)
    .map((match) => ({ start: match.index, end: match.index + match[0].length, text: getReplacement(match) }))
    .filter(({ start, end, text }) => text !== source.slice(start, end));
  return replaceRanges(source, replacements);
}
