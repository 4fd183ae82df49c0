// Validates a mount's root directory, and creates a temporary one when no path is given.
import { mkdtempSync, realpathSync, rmSync, type Stats, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Mount } from '../../model/reply/mount.ts';
import type { CheckedReply } from '../../model/reply/response-spec.ts';
import { getErrorMessage } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';
import { isFileNotFoundError } from './resolve-path.ts';
import { loadMimeTypeOverrides } from './media-type.ts';

/** Throws unless `mount.root` is an existing directory and the `mimeTypes` file, if any, can be loaded. */
export function checkMountRoot(mount: Mount<CheckedReply>): void {
  let stats: Stats;
  try {
    stats = statSync(mount.root);
  } catch (cause) {
    const problem = isFileNotFoundError(cause)
      ? 'does not exist'
      : `cannot be read: ${getErrorMessage(cause)}`;
    throw new Error(`directory '${mount.root}' ${problem}.`, { cause });
  }
  if (!stats.isDirectory()) throw new Error(`directory '${mount.root}' is not a directory.`);
  loadMimeTypeOverrides(mount);
}

/** Creates an empty temporary directory. `remove` deletes it recursively, and is idempotent. */
export function createTemporaryDirectory(): { path: string; remove(): void } {
  const path = realpathSync(mkdtempSync(join(loadModule('node:os').tmpdir(), 'http-sparring-')));
  // Retry, because Windows keeps a file locked briefly after its last reader has closed it.
  return { path, remove: () => rmSync(path, { recursive: true, force: true, maxRetries: 3 }) };
}
