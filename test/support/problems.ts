/**
 * Returns the paragraphs of the error that `verify` throws or rejects with, without the timeline and source locations.
 */
export async function collectProblems(verify) {
  try {
    await verify();
    return [];
  } catch ({ message }) {
    return message
      .replaceAll(/ \([\w.-]+\.ts:\d+\)/g, '')
      .split('\n\n')
      .filter((paragraph) => !/^The last events:|^No client activity was recorded/.test(paragraph));
  }
}
