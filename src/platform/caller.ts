// Locates the user's code that called into the package, from stack traces.
import { basename, dirname, isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { getCallSites } from 'node:util';
import { isRuntime } from './native.ts';

/** How many stack frames `getCallerDirectory` inspects. It exceeds the number that the package itself can add. */
const MAX_FRAME_COUNT = 40;

/**
 * Returns the directory of the nearest file on the stack that is outside the package, or else the working directory.
 */
export function getCallerDirectory(): string {
  // On Deno, `scriptName` is null for a native frame, such as that of `Array.prototype.map`.
  const sites: { scriptName: string | null }[] = getCallSites(MAX_FRAME_COUNT, { sourceMap: false });
  for (const { scriptName } of sites) {
    const path = toFilePath(scriptName ?? '');
    if (isAbsolute(path) && dirname(path) !== import.meta.dirname) return dirname(path);
  }
  // On Bun, a tail call such as `() => serve(…)` leaves no frame, so use the main module, which is the test file.
  return isRuntime('bun')
    ? dirname((globalThis as unknown as { Bun: { main: string } }).Bun.main)
    : process.cwd();
}

/** The file and line of a call. Formatting the stack is deferred to `toString`, which most tests never call. */
export class CallSite {
  readonly #trace: { stack?: unknown } = {};

  /** Captures the call site of the current invocation of `callee`. */
  constructor(callee: (...values: never[]) => unknown) {
    const originalLimit = Error.stackTraceLimit;
    // Capture two frames, because the first may be a V8 built-in such as `forEach`.
    Reflect.set(Error, 'stackTraceLimit', 2);
    Error.captureStackTrace(this.#trace, callee);
    Reflect.set(Error, 'stackTraceLimit', originalLimit);
  }

  /**
   * Returns the file and line, such as `orders.test.js:12`. They are parsed from the text of `stack`, because a test
   * runner applies its source maps to that text.
   */
  toString(): string {
    const [frame] = parseStackFrames(String(this.#trace.stack));
    return frame ? formatLocation(frame) : 'an unknown line';
  }
}

/** Returns the `file:line` of the first frame in `stack` that is outside Node, `node_modules` and this package. */
export function findUserLocation(stack: string): string | undefined {
  const frame = parseStackFrames(stack).find(
    ({ path }) => isAbsolute(path) && !/node_modules/.test(path) && dirname(path) !== import.meta.dirname,
  );
  return frame && formatLocation(frame);
}

interface StackFrame {
  readonly path: string;
  readonly line: string;
}

function parseStackFrames(stack: string): StackFrame[] {
  const frames = stack.matchAll(/^ +at (?:.*? \(|async )?(.+):(\d+):\d+\)?$/gm);
  return [...frames].map(([, file = '', line = '']) => ({ path: toFilePath(file), line }));
}

function formatLocation({ path, line }: StackFrame): string {
  return `${basename(path)}:${line}`;
}

function toFilePath(file: string): string {
  return file.startsWith('file:') ? fileURLToPath(file) : file;
}

/** Sets `message` on an `error` that was created earlier to capture the stack of the test's call. Returns `error`. */
export function setErrorMessage(error: Error, message: string): Error {
  const frames = error.stack?.replace(/^.*/, '') ?? '';
  error.message = message;
  error.stack = `Error: ${message}${frames}`;
  return error;
}

/**
 * Creates an error with the stack of `stackSource`, so that several errors can point to the same call in the test. Set
 * its message with `setErrorMessage`.
 */
export function createErrorWithStack(stackSource: Error, options?: ErrorOptions): Error {
  return Object.assign(new Error('', options), { stack: stackSource.stack });
}
