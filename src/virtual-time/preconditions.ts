// Where time cannot be skipped: on another runtime, and under fake timers.
import { createHook } from 'node:async_hooks';
import { describeNonNodeRuntime } from '../platform/native.ts';
import { getNativeTimerFunctions } from './node-timers.ts';
import { isPatchReplacement } from './patches.ts';

/** Each function that starts a timer, the one that clears it, and what `async_hooks` calls the real thing. */
const TIMER_APIS = [
  ['setTimeout', 'clearTimeout', 'Timeout'],
  ['setInterval', 'clearInterval', 'Timeout'],
  ['setImmediate', 'clearImmediate', 'Immediate'],
] as const;

/** Throws unless time can be skipped here. */
export function checkVirtualTimeSupport(): void {
  const runtime = describeNonNodeRuntime();
  if (runtime)
    throw new Error(
      `fastForward() needs Node's own timers, and so does not work on ${runtime}. ` +
        "Step your runner's fake timers with server.settle() instead.",
    );
  const fakeNames = findFakeTimerNames();
  if (fakeNames.length > 0)
    throw new Error(
      `fastForward() cannot run under fake timers, but ${fakeNames.join(', ')} ${fakeNames.length > 1 ? 'are' : 'is'} fake. ` +
        'It advances the real timers, so disable the fake ones: mock.timers.reset(), vi.useRealTimers() or jest.useRealTimers().',
    );
}

function findFakeTimerNames(): string[] {
  const names: string[] = [];
  for (const [setName, clearName, resourceType] of TIMER_APIS) {
    const hasFakeTimer = (target: object): boolean =>
      isFakeTimerFunction(target, setName, clearName, resourceType);
    if (hasFakeTimer(globalThis) || hasFakeTimer(getNativeTimerFunctions())) names.push(setName);
  }
  // node:test's Date prints as the real one does.
  const isNativeDate = String(Date).startsWith('function Date() { [native code]') && !('isMock' in Date);
  return isNativeDate || isPatchReplacement(Date) ? names : [...names, 'Date'];
}

/** A spy or jsdom's wrapper is no fake, since it starts a real timer. */
function isFakeTimerFunction(
  target: object,
  setName: string,
  clearName: string,
  resourceType: string,
): boolean {
  const setFunction: unknown = Reflect.get(target, setName);
  if (typeof setFunction !== 'function' || String(setFunction).includes(`new ${resourceType}(`)) return false;
  let isReal = false;
  const hook = createHook({
    init: (_id, createdType) => void (isReal ||= createdType === resourceType),
  }).enable();
  try {
    const timer: unknown = Reflect.apply(setFunction, target, [() => undefined, 1]);
    const clearFunction: unknown = Reflect.get(target, clearName);
    if (typeof clearFunction === 'function') Reflect.apply(clearFunction, target, [timer]);
  } finally {
    hook.disable();
  }
  return !isReal;
}
