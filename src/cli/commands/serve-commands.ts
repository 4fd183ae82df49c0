// `http-sparring serve` runs a server until a signal stops it. `http-sparring run` runs one until a command exits.
import type { ChildProcess } from 'node:child_process';
import { constants } from 'node:os';
import { isatty } from 'node:tty';
import { getErrorCode, getErrorMessage, formatValue } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';
import type { Invocation } from '../arguments.ts';
import { isTerminalDisconnected } from '../reporting/output.ts';
import type { Reporter } from '../reporting/reporter.ts';
import { startCliServer, type CliServer } from './start-server.ts';

/** Serves until SIGINT, SIGTERM or a terminal hangup, and resolves with the exit code. */
export async function serveUntilSignal(invocation: Invocation, reporter: Reporter): Promise<number> {
  const { printServerInfo, reloadHandler, stop } = await startCliServer(invocation, reporter);
  await new Promise((resolve) => {
    process.on('SIGINT', resolve).on('SIGTERM', resolve);
    process.on('SIGHUP', (signal) => (isTerminalDisconnected() ? resolve(signal) : void reloadHandler()));
    printServerInfo();
  });
  return stop(false);
}

/**
 * Runs `program` while a server is listening, and resolves with its exit code, following shell conventions.
 * If that code is 0 but the server's verification fails, resolves with 1.
 */
export async function runCommandWithServer(
  invocation: Invocation,
  [program = '', ...args]: readonly string[],
  reporter: Reporter,
): Promise<number> {
  const cliServer = await startCliServer(invocation, reporter);
  let child: ChildProcess | undefined;
  const forwardSignal = (signal: NodeJS.Signals): void => void child?.kill(signal);
  // Do not forward the first SIGINT from a terminal: the child receives that signal directly, and many programs skip
  // their cleanup on a second SIGINT. On Windows, SIGINT can only come from the terminal.
  let isSigintFromTerminal = process.platform === 'win32' || (isatty(0) && isatty(2));
  process.on('SIGINT', (signal) => {
    if (!isSigintFromTerminal) forwardSignal(signal);
    isSigintFromTerminal = false;
  });
  process.on('SIGTERM', forwardSignal);
  process.on('SIGHUP', (signal) => {
    if (invocation.settings.handler === undefined || isTerminalDisconnected()) forwardSignal(signal);
    else void cliServer.reloadHandler();
  });
  cliServer.printServerInfo();
  let exitCode: number;
  try {
    // Use `cross-spawn`, because `child_process.spawn` cannot start a batch file, such as npm on Windows.
    child = loadModule('cross-spawn').spawn(program, args, {
      stdio: 'inherit',
      env: createChildEnvironment(cliServer),
    });
    exitCode = await waitForExitCode(child);
  } catch (error) {
    const isNotFound = getErrorCode(error) === 'ENOENT';
    reporter.reportMessage(
      'error',
      `Cannot run ${formatValue(program)}: ${isNotFound ? 'no such command' : getErrorMessage(error)}.`,
    );
    exitCode = isNotFound ? 127 : 126;
  }
  const serverExitCode = await cliServer.stop(true);
  return exitCode || serverExitCode;
}

/**
 * Returns the child's environment. A `SPARRING_*` variable that does not apply is unset, so that it is not inherited
 * from an outer `run`.
 */
function createChildEnvironment({ server, serverInfo }: CliServer): NodeJS.ProcessEnv {
  return {
    ...process.env,
    ...(serverInfo.caFile === undefined ? {} : server.tls.env),
    SPARRING_URL: serverInfo.url,
    SPARRING_DIRECTORY: serverInfo.directory,
    SPARRING_SOCKET: serverInfo.socketPath,
    SPARRING_CA_FILE: serverInfo.caFile,
    SPARRING_CRL_FILE: serverInfo.crlFile,
  };
}

function waitForExitCode(child: ChildProcess): Promise<number> {
  return new Promise((resolve, reject) => {
    child.on('error', reject);
    child.on('exit', (code, signal) => resolve(signal ? 128 + constants.signals[signal] : (code ?? 1)));
  });
}
