// Loads the module that the `handler` option names.
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { constants, Script } from 'node:vm';
import type { Handler } from '../model/reply/reply.ts';
import { getErrorCode, getDefaultExportFunction, getErrorMessage } from '../model/values.ts';
import { createNativeRequire, getNativeProcess } from '../platform/native.ts';

const TYPESCRIPT_EXTENSION = /\.[cm]?tsx?$/;

/** Imports the module at the `file:` URL `url`, and returns its default export. */
export async function loadHandler(url: string): Promise<Handler<unknown>> {
  const path = fileURLToPath(url);
  let exported: unknown;
  try {
    exported = await importWithFallbacks(url);
  } catch (cause) {
    const hint =
      TYPESCRIPT_EXTENSION.test(path) && existsSync(path)
        ? ' If its syntax needs more than type stripping, run Node with --import tsx, or pass the function itself.'
        : ' Fix the path (a relative path is resolved against the working directory) or the module, or pass the function itself.';
    const reason = getErrorMessage(cause).replace(/\.?(\nRequire stack:.*)?$/s, '.');
    throw new Error(`Cannot load the handler ${path}: ${reason}${hint}`, { cause });
  }
  const handler = getDefaultExportFunction(exported);
  if (handler) return handler as Handler<unknown>;
  throw new TypeError(`The handler module ${path} must have a function as its default export.`);
}

async function importWithFallbacks(url: string): Promise<unknown> {
  try {
    return await import(url);
  } catch (error) {
    // Jest's sandbox has no import() by default.
    if (
      !/ERR_VM_DYNAMIC_IMPORT|experimental-vm-modules/.test(
        `${getErrorCode(error)} ${getErrorMessage(error)}`,
      )
    )
      throw error;
  }
  try {
    return createNativeRequire(url)(fileURLToPath(url));
  } catch (error) {
    if (!getErrorCode(error)?.startsWith('ERR_REQUIRE_')) throw error;
  }
  return importOutsideSandbox(url);
}

function importOutsideSandbox(url: string): unknown {
  const importModuleDynamically = constants.USE_MAIN_CONTEXT_DEFAULT_LOADER;
  const script = new Script(`import(${JSON.stringify(url)})`, { importModuleDynamically });
  // Suppress Node's warning about this experimental loader, which the user did not opt in to.
  const realProcess: { emitWarning: unknown } = getNativeProcess();
  const { emitWarning } = realProcess;
  realProcess.emitWarning = (): void => undefined;
  try {
    return script.runInThisContext();
  } finally {
    realProcess.emitWarning = emitWarning;
  }
}
