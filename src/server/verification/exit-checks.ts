// Sets a failing exit code for a failure that no call of `close()`, `reset()` or `takeErrors()` has delivered to the
// test.
import { writeSync } from 'node:fs';
import { getNativeProcess } from '../../platform/native.ts';

/** Returns the text of the undelivered failure, or undefined if there is none. */
export type ExitCheck = () => string | undefined;

const STDERR_DESCRIPTOR = 2;

const checks = new Set<ExitCheck>();

/** Registers `check` to run at process exit. Has no effect if it is already registered. */
export function addExitCheck(check: ExitCheck): void {
  if (checks.size === 0) getNativeProcess().on('exit', runExitChecks);
  checks.add(check);
}

/** Unregisters `check`, if it is registered. */
export function removeExitCheck(check: ExitCheck): void {
  if (checks.delete(check) && checks.size === 0) getNativeProcess().off('exit', runExitChecks);
}

function runExitChecks(): void {
  for (const check of checks) {
    const failure = check();
    if (failure === undefined) continue;
    writeSync(STDERR_DESCRIPTOR, `${failure}\n`);
    getNativeProcess().exitCode ||= 1;
  }
}
