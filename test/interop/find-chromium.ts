import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Returns the path of the system's Chromium, under either of its usual names. */
export function findChromium() {
  const executablePath = process.env.PATH.split(delimiter)
    .flatMap((directory) => ['chromium', 'chromium-browser'].map((name) => join(directory, name)))
    .find(existsSync);
  assert.ok(executablePath, 'chromium is not on PATH');
  return executablePath;
}
