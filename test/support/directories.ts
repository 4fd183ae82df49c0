// Temporary directories for tests.
import { mkdirSync, mkdtempSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { withServer } from 'http-sparring';
import { testEachMode } from './modes.ts';
import { ON_WINDOWS } from './platform.ts';

/** Writes `files` by relative path. A path that ends in a slash is a directory. */
export function writeFiles(root, files) {
  for (const [name, content] of Object.entries(files)) {
    const path = join(root, name);
    mkdirSync(name.endsWith('/') ? path : dirname(path), { recursive: true });
    if (!name.endsWith('/')) writeFileSync(path, content);
  }
  return root;
}

const removeDirectory = (root) => rmSync(root, { recursive: true, force: true });

/** Removed at exit. Windows cannot remove a process's working directory, and later hooks end the test's processes. */
const pendingRemovals = [];
process.on('exit', () => pendingRemovals.forEach(removeDirectory));

/** Creates a directory with `files`, which is removed when the test ends. */
export function createTempDirectory(t, files = {}) {
  const root = realpathSync(mkdtempSync(join(tmpdir(), 'sparring-test-')));
  t.after(() => (ON_WINDOWS ? pendingRemovals.push(root) : removeDirectory(root)));
  return writeFiles(root, files);
}

/**
 * Defines tests that call `body(server, t)` in both modes. The server serves `files`, with the other `options` as
 * `directory` options.
 */
export function testServedDirectory(name, { files = {}, skip = false, ...options }, body) {
  testEachMode(name, { skip }, (forked, t) =>
    withServer({ forked, directory: { path: createTempDirectory(t, files), ...options } }, (server) =>
      body(server, t),
    ),
  );
}

/** Fetches a path without following redirects. */
export async function fetchPath(server, path, headers = {}, method = 'GET') {
  const response = await fetch(server.url(path), { method, headers, redirect: 'manual' });
  return {
    status: response.status,
    headers: Object.fromEntries(response.headers),
    body: await response.text(),
  };
}
