#!/usr/bin/env node
// The entry point of the `http-sparring` command.
import { escapeControls } from '../model/escape.ts';
import { getErrorMessage } from '../model/values.ts';
import { type Invocation, parseArguments, splitSubcommand } from './arguments.ts';
import { runAuditCommand } from './commands/audit-command.ts';
import { formatHelp, formatVersion } from './flags.ts';
import { createJsonReporter } from './reporting/json-reporter.ts';
import { LineWriter, closeDisconnectedTerminal } from './reporting/output.ts';
import type { Reporter } from './reporting/reporter.ts';
import { TextReporter } from './reporting/text-reporter.ts';
import { runCommandWithServer, serveUntilSignal } from './commands/serve-commands.ts';
import { UsageError } from './usage.ts';

const stdout = new LineWriter(process.stdout);
const stderr = new LineWriter(process.stderr);

async function runSubcommand(args: string[]): Promise<number> {
  const [subcommand, subcommandArgs] = splitSubcommand(args);
  if (subcommand === 'audit') return runAuditCommand(subcommandArgs);
  const isRun = subcommand === 'run';
  const separatorIndex = subcommandArgs.includes('--') ? subcommandArgs.indexOf('--') : subcommandArgs.length;
  const command = subcommandArgs.slice(separatorIndex + 1);
  if (
    isRun &&
    command.length === 0 &&
    !subcommandArgs.some((argument) => /^(?:--help|-h|--version|-v)$/.test(argument))
  ) {
    throw new UsageError('run needs a command after two dashes: http-sparring run [flags] -- COMMAND');
  }
  const invocation = parseArguments(isRun ? subcommandArgs.slice(0, separatorIndex) : subcommandArgs);
  const { settings } = invocation;
  if (settings.help || settings.version) {
    process.stdout.write(settings.help ? formatHelp() : formatVersion());
    return 0;
  }
  const reporter = createReporter(invocation, isRun);
  return isRun ? runCommandWithServer(invocation, command, reporter) : serveUntilSignal(invocation, reporter);
}

function createReporter({ options, settings }: Invocation, isRun: boolean): Reporter {
  const { json, quiet, verbose = false } = settings;
  const hasFixedRoutes = Boolean(options.fixedRoutes ?? !options.strict) && !options.forward;
  // With `run`, stdout is reserved for the child process.
  const output = isRun ? stderr : stdout;
  if (json) return createJsonReporter(output, verbose);
  return new TextReporter(output, stderr, {
    shouldPrintExamples: hasFixedRoutes && !isRun && !quiet,
    shouldPrintHeaders: verbose,
  });
}

async function main(): Promise<void> {
  // Keep serving after a write error, such as `EPIPE` when the output is piped to `head`.
  for (const stream of [process.stdout, process.stderr]) stream.on('error', () => undefined);
  const exitCode = await runSubcommand(process.argv.slice(2)).catch((error: unknown) => {
    stderr.writeLine(`http-sparring: ${escapeControls(getErrorMessage(error).replace(/\s*\n\s*/g, ' '))}`);
    return error instanceof UsageError ? 2 : 1;
  });
  process.exitCode = exitCode;
  await Promise.all([stdout.flush(), stderr.flush()]);
  closeDisconnectedTerminal();
  // Exit explicitly, because a handler may have left timers or sockets open.
  process.exit();
}

void main();
