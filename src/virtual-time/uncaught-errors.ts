// Takes uncaught errors away from the test runner, for a caller that can say more about them.
//
// Node can hand an uncaught exception to one party alone, but not an unhandled rejection, and every runner listens for
// both. So this wraps `process.emit`, by which Node tells of them. test/explore/uncaught.test.ts fails if that changes.
import { types } from 'node:util';
import { getNativeProcess } from '../platform/native.ts';
import type { VirtualClock } from './virtual-clock.ts';
import type { OwnerRegistry } from './owner-registry.ts';
import type { AnyMethod } from './patches.ts';

const UNCAUGHT_ERROR_EVENTS: readonly unknown[] = [
  'uncaughtExceptionMonitor',
  'uncaughtException',
  'unhandledRejection',
];

interface UncaughtErrorCatcher {
  readonly owners: OwnerRegistry;
  readonly clock: VirtualClock;
  /** `isOwn` is false for an error of code that no call has started. */
  readonly onError: (error: unknown, isOwn: boolean) => void;
}

const catchers = new Set<UncaughtErrorCatcher>();
let restoreEmit: (() => void) | undefined;

/** Until the returned function is called, `onError` alone hears of the clock's errors. It may hear of one twice. */
export function catchUncaughtErrors(catcher: UncaughtErrorCatcher): () => void {
  if (catchers.add(catcher).size === 1) restoreEmit = patchProcessEmit();
  return () => {
    if (catchers.delete(catcher) && catchers.size === 0) restoreEmit?.();
  };
}

function patchProcessEmit(): () => void {
  const realProcess = getNativeProcess();
  const hadOwnEmit = Object.hasOwn(realProcess, 'emit');
  const original = Reflect.get(realProcess, 'emit') as AnyMethod;
  const emitOrCatchError: AnyMethod = function (...args) {
    const [event, error, promise] = args;
    const catcher =
      UNCAUGHT_ERROR_EVENTS.includes(event) &&
      [...catchers].find((candidate) => shouldCatchError(candidate, promise));
    if (!catcher) return original.apply(this, args);
    catcher.onError(error, getErrorClock(catcher.owners, promise) !== undefined);
    return true;
  };
  Reflect.set(realProcess, 'emit', emitOrCatchError);
  return () => {
    if (realProcess.emit !== emitOrCatchError) return;
    if (hadOwnEmit) Reflect.set(realProcess, 'emit', original);
    else Reflect.deleteProperty(realProcess, 'emit');
  };
}

function getErrorClock(owners: OwnerRegistry, promise: unknown): VirtualClock | undefined {
  return (types.isPromise(promise) ? owners.getOwner(promise) : owners.currentOwner)?.clock;
}

function shouldCatchError({ owners, clock }: UncaughtErrorCatcher, promise: unknown): boolean {
  const errorClock = getErrorClock(owners, promise);
  // An error from outside every call is that of a client from before it, unless a later test may be running.
  return errorClock ? errorClock === clock : clock === owners.sharedOwner.clock && clock.status === 'active';
}
