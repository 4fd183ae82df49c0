// Adapts an external program as the client under audit: stdout is the body, and exit code 0 means success.
import { type ChildProcess, spawnSync } from 'node:child_process';
import { setMaxListeners } from 'node:events';
import type { Readable } from 'node:stream';
import { escapeControls } from '../model/escape.ts';
import { getErrorCode, getErrorMessage, formatValue } from '../model/values.ts';
import { loadModule } from '../platform/load.ts';
import type { AuditClientCall } from './attempt.ts';
import type { AuditSettings } from './options.ts';
import type { AuditReport } from './report.ts';
import { type AuditHooks, runAudit } from './run.ts';

/**
 * The limit on the output collected from stdout or stderr. It exceeds the body of every scenario, so a correct body is
 * never truncated.
 */
const MAX_OUTPUT_BYTES = 4 * 1024 * 1024;
const HAS_PROCESS_GROUPS = process.platform !== 'win32';
const SPAWN_ERROR_MESSAGES: Record<string, string> = {
  ENOENT: 'there is no such program',
  ENOTDIR: 'there is no such program',
  EACCES: 'it is not executable',
};

/** The program could not be spawned. This aborts the audit, and is not a verdict on the client. */
export class ProgramSpawnError extends Error {}

/** Audits `command`. Rejects with a `ProgramSpawnError`, or with the abort reason of `hooks.signal`. */
export function auditProgram(
  command: readonly string[],
  settings: AuditSettings,
  hooks: Required<AuditHooks>,
): Promise<AuditReport> {
  const abortController = new AbortController();
  const { signal } = abortController;
  setMaxListeners(0, signal);
  hooks.signal.addEventListener('abort', () => abortController.abort(hooks.signal.reason));
  const handleSpawnError = (error: unknown): void => {
    const reason = SPAWN_ERROR_MESSAGES[getErrorCode(error) ?? ''] ?? escapeControls(getErrorMessage(error));
    abortController.abort(new ProgramSpawnError(`Cannot run ${formatValue(command[0])}: ${reason}.`));
  };
  return runAudit((call) => runProgram(command, call, handleSpawnError), settings, { ...hooks, signal });
}

/**
 * Runs `command` once with its placeholders substituted, and resolves with its stdout. Kills the process and its
 * descendants when `signal` aborts. Calls `onSpawnError` if spawning fails.
 */
function runProgram(
  command: readonly string[],
  { url, method, tls, signal }: AuditClientCall,
  onSpawnError: (error: unknown) => void,
): Promise<Buffer> {
  const placeholderValues: Record<string, string> = { '{url}': url, '{ca}': tls.caFile, '{method}': method };
  const [program = '', ...args] = command.map((argument) =>
    argument.replace(/\{\w+\}/g, (placeholder) => placeholderValues[placeholder] ?? placeholder),
  );
  return new Promise((resolve, reject) => {
    let child;
    try {
      child = loadModule('cross-spawn').spawn(program, args, {
        env: { ...process.env, ...tls.env },
        stdio: ['ignore', 'pipe', 'pipe'],
        // Makes the child a process group leader, so that it can be killed together with its descendants.
        detached: HAS_PROCESS_GROUPS,
      });
    } catch (error) {
      // Node emits `error` for a few spawn error codes, and throws synchronously for the others.
      return onSpawnError(error);
    }
    child.on('error', onSpawnError);
    if (child.pid === undefined) return;
    signal.addEventListener('abort', () => killProcessTree(child));
    const stdout = collectOutput(child.stdout);
    const stderr = collectOutput(child.stderr);
    child.on('close', (code, signalName) => {
      if (code === 0) return resolve(Buffer.concat(stdout));
      const status = code === null ? `killed by ${signalName}` : `exit code ${code}`;
      const errorLine = findErrorLine(Buffer.concat(stderr).toString());
      reject(new Error(errorLine ? `${status}: ${errorLine}` : status));
    });
  });
}

function collectOutput(stream: Readable): Buffer[] {
  const chunks: Buffer[] = [];
  let byteCount = 0;
  stream.on('data', (chunk: Buffer) => {
    if (byteCount < MAX_OUTPUT_BYTES) chunks.push(chunk);
    byteCount += chunk.length;
  });
  return chunks;
}

/**
 * Returns the last line of `stderr` that starts with an error class name. Falls back to the last line of a Python
 * traceback, or to the first line of any other output.
 */
function findErrorLine(stderr: string): string | undefined {
  const lines = stderr.split('\n').filter((line) => line.trim() !== '');
  const exceptionLine = lines.findLast((line) => /^[\w.]*(?:Error|Exception)\b/.test(line));
  return exceptionLine ?? (stderr.startsWith('Traceback') ? lines.at(-1) : lines[0]);
}

function killProcessTree(child: ChildProcess): void {
  try {
    if (!HAS_PROCESS_GROUPS) killWindowsProcessTree(child);
    else if (child.pid !== undefined) process.kill(-child.pid, 'SIGKILL');
  } catch {
    // Every process in the group has already exited.
  }
  // A descendant that left the process group could keep the pipes open, which would keep this process alive.
  child.stdout?.destroy();
  child.stderr?.destroy();
}

/**
 * Kills `child` and its descendants with `taskkill`. `child.kill()` is not enough for a batch file, because `child` is
 * then cmd.exe, and the client is its child process.
 */
function killWindowsProcessTree(child: ChildProcess): void {
  // Skip a process that has exited, because its PID may have been reused.
  if (child.exitCode !== null || child.signalCode !== null) return;
  spawnSync('taskkill', ['/pid', String(child.pid), '/t', '/f'], { stdio: 'ignore' });
  child.kill();
}
