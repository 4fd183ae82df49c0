// `npm run fuzz -- [SECONDS]` mutates requests. For each input, it checks that our parser gives the same result when
// the input is split, and agrees with Node's parser. An input with a new result signature is added to the corpus and
// mutated further. SEED=… repeats a run. Add failing inputs to parser.test.ts.
import assert from 'node:assert/strict';
import * as fc from 'fast-check';
import { compareParsers } from './parser-differences.ts';
import { parseWithOurParser } from './parse-results.ts';
import { mutation, pipeline } from './arbitraries.ts';

const durationSeconds = Number(process.argv[2] ?? 120);
const seed = Number(process.env.SEED ?? Date.now() % 2 ** 30);
const corpus = await fc.sample(pipeline, { seed, numRuns: 100 });
const mutationStep = fc.tuple(fc.noBias(fc.nat()), mutation);
const seenSignatures = new Set();
const failures = new Set();
let runCount = 0;

/** Returns a signature of the parse results for `text`. Throws if a split changes them, or if the parsers disagree. */
async function checkInput(text, splitSeed) {
  const unsplitResult = parseWithOurParser(text);
  assert.deepEqual(
    parseWithOurParser(text, [splitSeed % (text.length + 1)]),
    unsplitResult,
    `A split changed the result for ${JSON.stringify(text)}`,
  );
  const shapes = unsplitResult.requests.map(({ httpVersion, target }) => httpVersion + /^[/*]?/.exec(target));
  return `${await compareParsers(text)} ${shapes}`;
}

/** Removes parts of `text` while `checkInput` still throws, and returns the first line of the last error. */
async function shrinkFailure(text, splitSeed, error) {
  for (let size = 64; size >= 1; size >>= 1) {
    for (let offset = 0; offset < text.length; offset++) {
      const shorterText = text.slice(0, offset) + text.slice(offset + size);
      await checkInput(shorterText, splitSeed).catch(
        (shorterError) => ([text, error, offset] = [shorterText, shorterError, offset - 1]),
      );
    }
  }
  return error.message.split('\n')[0];
}

console.log(`SEED=${seed}`);
while (process.uptime() < durationSeconds && failures.size < 10) {
  for (const [choice, mutate] of await fc.sample(mutationStep, { seed: seed + runCount, numRuns: 100 })) {
    const text = mutate(corpus[choice % corpus.length]);
    runCount++;
    try {
      const signature = await checkInput(text, choice);
      if (!seenSignatures.has(signature)) corpus.push(text);
      seenSignatures.add(signature);
    } catch (error) {
      failures.add(await shrinkFailure(text, choice, error));
    }
  }
}
console.log(
  [
    ...failures,
    `${runCount} inputs, ${seenSignatures.size} distinct results, ${failures.size} failures.`,
  ].join('\n'),
);
process.exitCode = failures.size > 0 ? 1 : 0;
