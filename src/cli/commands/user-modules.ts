// Loads the user's `--handler` and `--setup` modules. The handler module can be reloaded while the server runs.
import { statSync } from 'node:fs';
import { createRequire } from 'node:module';
import { sep } from 'node:path';
import { pathToFileURL } from 'node:url';
import { checkFilePath } from '../../model/reply/mount.ts';
import type { TestServer } from '../../index.ts';
import type { Handler } from '../../model/reply/reply.ts';
import { getErrorCode, getDefaultExportFunction, getErrorMessage } from '../../model/values.ts';
import { UsageError } from '../usage.ts';

const { cache } = createRequire(import.meta.filename);

/** Provides a `handler` that delegates to the file's default export, as of the latest successful `load()`. */
export class HandlerModule {
  readonly path: string;
  #loadCount = 0;
  #current: { readonly loadId: number; readonly handler: Handler } | undefined;

  constructor(file: string) {
    this.path = checkFilePath('--handler', file);
  }

  readonly handler: Handler = (request, context) => this.#current?.handler(request, context);

  /** Loads the current contents of the file. On failure it rejects, and the previous version remains active. */
  async load(): Promise<void> {
    const loadId = ++this.#loadCount;
    evictUserModulesFromRequireCache();
    const handler = (await importDefaultFunction('--handler', this.path, loadId)) as Handler;
    if (loadId > (this.#current?.loadId ?? 0)) this.#current = { loadId, handler };
  }
}

/** Runs a `--setup` module on `server`. On failure it rejects with an error that names the file. */
export type SetupFunction = (server: TestServer) => Promise<void>;

/** Imports a `--setup` module without calling its default export. */
export async function loadSetupModule(file: string): Promise<SetupFunction> {
  const runSetup = await importDefaultFunction('--setup', checkFilePath('--setup', file), 0);
  return async (server) => {
    try {
      await runSetup(server);
    } catch (cause) {
      throw new Error(`--setup '${file}' failed: ${getErrorMessage(cause)}`, { cause });
    }
  };
}

async function importDefaultFunction(
  flag: string,
  path: string,
  loadId: number,
): Promise<(...values: unknown[]) => unknown> {
  const createUsageError = (problem: string): Error => new UsageError(`${flag} '${path}' ${problem}`);
  const stats = statSync(path, { throwIfNoEntry: false });
  if (!stats?.isFile()) throw createUsageError(stats ? 'is not a file.' : 'does not exist.');
  let exported: unknown;
  try {
    // Add `loadId` as a query to force a reload: Node never evicts an ES module from its cache, but treats a new URL as
    // a new module.
    exported = await import(`${pathToFileURL(path).href}?load=${loadId}`);
  } catch (cause) {
    const hint =
      getErrorCode(cause) === 'ERR_UNKNOWN_FILE_EXTENSION'
        ? '. Node runs .ts files natively. For other extensions, set NODE_OPTIONS="--import tsx".'
        : '';
    throw createUsageError(`cannot be loaded: ${getErrorMessage(cause)}${hint}`);
  }
  const defaultExport = getDefaultExportFunction(exported);
  if (!defaultExport) throw createUsageError('must have a function as its default export.');
  return defaultExport;
}

function evictUserModulesFromRequireCache(): void {
  for (const file of Object.keys(cache)) {
    const isLibrary = file.includes(`${sep}node_modules${sep}`) || file.startsWith(import.meta.dirname + sep);
    if (!isLibrary) Reflect.deleteProperty(cache, file);
  }
}
