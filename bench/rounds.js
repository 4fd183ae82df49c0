/**
 * Takes one sample from each sampler per round, so that a period of system load affects all samplers equally. Each
 * round starts with the next sampler. Returns each sampler's values, median, minimum and maximum, by name.
 */
export async function sampleInterleaved(samplers, roundCount) {
  const entries = [...samplers].map(([name, takeSample]) => ({ name, takeSample, values: [] }));
  for (let round = 0; round < roundCount; round++) {
    for (let offset = 0; offset < entries.length; offset++) {
      const { takeSample, values } = entries[(round + offset) % entries.length];
      values.push(await takeSample());
    }
  }
  return new Map(entries.map(({ name, values }) => [name, summarizeSamples(values)]));
}

/** Returns the median of the per-round ratios. The machine's speed varies less within a round than between rounds. */
export function getMedianRatio(numerator, denominator) {
  return summarizeSamples(numerator.values.map((value, round) => value / denominator.values[round])).median;
}

function summarizeSamples(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  const median = (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
  return { values, median, min: sorted[0], max: sorted.at(-1) };
}
