// ROUNDS=200 repeats the test.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { run, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { checkAbandonedResults, createEntrySource } from './abandoned.ts';

test("the runner's timeout fires on time, and an abandoned fastForward() call does not affect later tests", async (t) => {
  const buildDirectory = fileURLToPath(new URL('../../build/', import.meta.url));
  const entryPath = `${buildDirectory}abandoned-${process.pid}.mjs`;
  mkdirSync(buildDirectory, { recursive: true });
  writeFileSync(entryPath, createEntrySource('node:test', new URL('suite', import.meta.url)));
  t.after(() => rmSync(entryPath));
  // With this variable set, run() would treat the call as a recursive run inside a test file.
  delete process.env.NODE_TEST_CONTEXT;
  for (let round = 0; round < Number(process.env.ROUNDS ?? 1); round++) {
    const results = [];
    for await (const { type, data } of run({ files: [entryPath] })) {
      if (type !== 'test:pass' && type !== 'test:fail') continue;
      if (data.details.type !== 'suite')
        results.push({ name: data.name, failure: data.details.error?.message });
    }
    checkAbandonedResults(results);
  }
});
