// Suggests corrections for typos.

/** Returns the closest of `knownWords`, if it is close enough that `word` is probably a typo of it. */
export function suggestSpelling(word: string, knownWords: readonly string[]): string | undefined {
  const normalizeWord = (text: string): string => text.toLowerCase().replace(/[-_]/g, '');
  const maxDistance = word.length > 5 ? 2 : word.length > 3 ? 1 : 0;
  return knownWords
    .map((candidate) => ({
      candidate,
      distance: computeEditDistance(normalizeWord(word), normalizeWord(candidate)),
    }))
    .filter(({ distance }) => distance <= maxDistance)
    .sort((a, b) => a.distance - b.distance)[0]?.candidate;
}

/** Returns the Levenshtein distance: the minimum number of characters to insert, delete or substitute. */
export function computeEditDistance(from: string, to: string): number {
  let row = Array.from({ length: to.length + 1 }, (_, index) => index);
  for (let i = 0; i < from.length; i++) {
    const nextRow = [i + 1];
    for (let j = 0; j < to.length; j++) {
      const substitutionCost = (row[j] ?? 0) + Number(from[i] !== to[j]);
      nextRow.push(Math.min(substitutionCost, (row[j + 1] ?? 0) + 1, (nextRow[j] ?? 0) + 1));
    }
    row = nextRow;
  }
  return row.at(-1) ?? 0;
}
