// Access to the real `process`, which a test runner's sandbox may hide: runtime detection, and state shared between
// copies of this package.
import { runInThisContext } from 'node:vm';

/** Must equal the `version` in package.json, which the test of `--version` checks. */
export const PACKAGE_VERSION = '0.1.0';

let realProcess: NodeJS.Process | undefined;

/** Returns the real `process`. Inside Jest, the global `process` is a copy. */
export function getNativeProcess(): NodeJS.Process {
  return (realProcess ??= runInThisContext('process') as NodeJS.Process);
}

/**
 * Creates Node's own `require`, bypassing Jest's. A library loaded by Jest's `require` would use fake timers, and under
 * jsdom would resolve to its browser build.
 */
export function createNativeRequire(filename: string): NodeJS.Require {
  return getNativeProcess().getBuiltinModule('node:module').createRequire(filename);
}

/**
 * Returns a key for `Symbol.for` that is shared by all copies of this version of the package, and by no other version.
 */
export function createSharedKey(name: string): string {
  return `http-sparring@${PACKAGE_VERSION}.${name}`;
}

/**
 * Returns the value that all copies of this package version share under `name` on this thread. The first call's
 * `initialValue` is used.
 */
export function getProcessSingleton<Value>(name: string, initialValue: Value): Value {
  const key = Symbol.for(createSharedKey(name));
  if (!(key in getNativeProcess())) Object.defineProperty(getNativeProcess(), key, { value: initialValue });
  return Reflect.get(getNativeProcess(), key) as Value;
}

export function isRuntime(runtime: 'bun' | 'deno'): boolean {
  return runtime in process.versions;
}

/** Returns the runtime's name and version, such as `Bun 1.5.0`, or `undefined` on Node. */
export function describeNonNodeRuntime(): string | undefined {
  const { bun, deno } = process.versions;
  return bun ? `Bun ${bun}` : deno && `Deno ${deno}`;
}

/** A `socket.connect` option that exempts the connection from `capture`, in every copy of this package version. */
export const BYPASS_CAPTURE = Symbol.for(createSharedKey('capture.redirected'));
