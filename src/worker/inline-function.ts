// Copies a function to the worker as source text, including source that a test runner has transformed.
import { existsSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { types } from 'node:util';
import { compileFunction, constants } from 'node:vm';
import { isObject, getErrorMessage } from '../model/values.ts';
import { getCallerDirectory } from '../platform/caller.ts';

/** A function serialized as the source text of an expression. */
export interface PackedFunction {
  readonly source: string;
  /** The directory from which the function's imports are resolved. */
  readonly directory: string;
}

type AnyFunction = (...values: unknown[]) => unknown;

const WORKAROUND_HINT =
  'Pass data in the `state` option, put the code in a module (handler: "./handler.js") or import() it inside ' +
  'the function, and count calls with route().requests. A subscriber of intercept() runs on the thread of the test, though a function in its reply does not.';

/** Serializes the function `value`. Throws a `TypeError` if its source text would not reproduce its behavior. */
export function packFunction(name: string, value: object): PackedFunction {
  const text = Function.prototype.toString.call(value);
  const createCopyError = (description: string): Error =>
    new TypeError(
      `With forked, ${name} is copied to a worker thread by its source, but it is ${description}. ${WORKAROUND_HINT}`,
    );
  if (/\{\s*\[native code\]\s*\}$/.test(text))
    throw createCopyError('a native, bound or mock function, which has no source');
  if ('mock' in value || '_isMockFunction' in value || 'isSinonProxy' in value)
    throw createCopyError('a mock');
  if ('handle' in value && 'use' in value)
    throw createCopyError('an app, whose routes are not in that source');
  // Try the source as an expression, and then as a method: `name() {}` is valid only inside an object literal.
  for (const source of [`(${text})`, `Object.values({ ${text} })[0]`]) {
    try {
      compileFunction(`return ${replaceImportMeta(source)}`);
      return { source, directory: getCallerDirectory() };
    } catch {
      continue;
    }
  }
  throw createCopyError(
    'written with syntax that depends on its enclosing scope, such as super or a #private name',
  );
}

/** Compiles a packed function in a scope that defines the helpers that compilers and coverage tools insert. */
export function unpackFunction({ source, directory }: PackedFunction): AnyFunction {
  const filename = join(directory, 'inline-handler.js');
  const coverageCounters = source.match(/\bcov_\w+|\b__cov\w*|\b__VITEST_COVERAGE__/g) ?? [];
  const scope: Record<string, unknown> = {
    ...Object.fromEntries(coverageCounters.map((name) => [name, noopProxy])),
    require: createRequire(filename),
    __name: (target: unknown) => target,
    ...Object.fromEntries(INTEROP_HELPERS.map((name) => [name, toModuleNamespace])),
  };
  const body = restoreViteImports(replaceImportMeta(source), directory);
  const createFunction = compileFunction(`'use strict'; return ${body}`, Object.keys(scope), {
    filename,
    importModuleDynamically: constants.USE_MAIN_CONTEXT_DEFAULT_LOADER,
  }) as (...values: unknown[]) => AnyFunction;
  return createFunction(...Object.values(scope));
}

/** If a copied function used an outer variable, adds the reason and `WORKAROUND_HINT` to its `ReferenceError`. */
export function explainReferenceError(error: unknown): unknown {
  if (!types.isNativeError(error) || error.name !== 'ReferenceError') return error;
  const [, mangledName] = /^(\S+) is not defined$/.exec(error.message) ?? [];
  if (mangledName === undefined || !error.stack?.includes('inline-handler.js')) return error;
  const message =
    `${demangleName(mangledName)} is not defined: with forked, a function is copied to a worker thread by its source, ` +
    `and sees globals but no outer variable or import. ${WORKAROUND_HINT}`;
  error.stack = error.stack.replace(getErrorMessage(error), () => message);
  error.message = message;
  return error;
}

/** The helpers in which esbuild, Babel and TypeScript wrap `require` when they compile `import()`. */
const INTEROP_HELPERS = ['__toESM', '_interopRequireWildcard', '_interop_require_wildcard', '__importStar'];

function toModuleNamespace(moduleExports: unknown): unknown {
  return isObject(moduleExports) && moduleExports.__esModule
    ? moduleExports
    : { ...(moduleExports as object), default: moduleExports };
}

/** Accepts any call, read or write, so that coverage counters have no effect. */
const noopProxy: unknown = new Proxy(() => undefined, {
  get: (_target, key) => (key === Symbol.toPrimitive ? () => 0 : noopProxy),
  set: () => true,
  apply: () => noopProxy,
});

/**
 * `import.meta` is a syntax error outside a module, so replace it with an undeclared variable. Reading that variable
 * throws a `ReferenceError`, like any other outer variable.
 */
function replaceImportMeta(source: string): string {
  return source.replace(/\bimport\.meta\b(?=\.\w)/g, '__import_meta');
}

/**
 * Restores the `import()` calls in `source`. Vite renames `import()`, turns a literal specifier into a path on its
 * server, and wraps a computed specifier in `injectQuery()`.
 */
function restoreViteImports(source: string, directory: string): string {
  return source
    .replace(/\b__vite_ssr_import_\d+__\.injectQuery\b/g, 'String')
    .replace(
      /\b__vite_ssr_dynamic_import__\((?:\s*["'](\/[^"'?]*)[^"']*["'])?/g,
      (_call, vitePath?: string) =>
        `import(${vitePath ? JSON.stringify(resolveVitePath(vitePath, directory)) : ''}`,
    );
}

function resolveVitePath(vitePath: string, directory: string): string {
  if (vitePath.startsWith('/@id/')) return vitePath.replace(/^\/@id\/(?:__vite-browser-external:)?/, '');
  if (vitePath.startsWith('/@fs/')) return pathToFileURL(vitePath.replace(/^\/@fs(?:\/(?=\w:))?/, '')).href;
  // Any other path is relative to Vite's root, which is `directory` or one of its ancestors.
  const [path, parent] = [join(directory, vitePath), dirname(directory)];
  return existsSync(path) || parent === directory
    ? pathToFileURL(path).href
    : resolveVitePath(vitePath, parent);
}

function demangleName(name: string): string {
  if (/^_*(?:vite_ssr_)?import_meta/.test(name)) return 'import.meta';
  if (/^__vi(?:te_ssr)?_import_\d+__$/.test(name)) return 'An import of the test file';
  const [, module] =
    /^import_(\w+?)\d*$/.exec(name) ?? /^_([a-z]\w*?)\d*$/i.exec(name) ?? /^(\w+)_\d+$/.exec(name) ?? [];
  return module === undefined ? name : `${name} (an import of ${module}, if it was compiled)`;
}
