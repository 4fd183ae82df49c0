// `http-sparring audit`: runs the audit with an external program as the client.
import { constants } from 'node:os';
import { auditProgram, ProgramSpawnError } from '../../audit/program.ts';
import type { AuditResult } from '../../audit/report.ts';
import { toPrintableJson } from '../../model/escape.ts';
import { formatAuditHelp, parseAuditArguments } from './audit-arguments.ts';
import { UsageError } from '../usage.ts';

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Runs `http-sparring audit` with the arguments that follow `audit`, and resolves with the exit code. */
export async function runAuditCommand(args: readonly string[]): Promise<number> {
  const invocation = parseAuditArguments(args);
  if (invocation === 'help') {
    process.stdout.write(formatAuditHelp());
    return 0;
  }
  const { command, settings, isJsonOutput, formatRerunCommand } = invocation;
  const abortController = new AbortController();
  let receivedSignal: NodeJS.Signals | undefined;
  // Abort the audit on a signal. Its child processes run in separate process groups, so they do not receive the
  // terminal's SIGINT.
  const handleStopSignal = (signalName: NodeJS.Signals): void => {
    receivedSignal = signalName;
    abortController.abort();
  };
  for (const signalName of STOP_SIGNALS) process.on(signalName, handleStopSignal);
  const progress = new ProgressPrinter(process.stderr, settings.selectedScenarios.length);
  try {
    const report = await auditProgram(command, settings, {
      signal: abortController.signal,
      formatReproduction: formatRerunCommand,
      onResult: (result) => progress.printResult(result),
    }).finally(() => progress.clearLine());
    process.stdout.write(`${isJsonOutput ? toPrintableJson(report, 2) : report.toString()}\n`);
    return report.ok ? 0 : 1;
  } catch (error) {
    if (receivedSignal) return 128 + constants.signals[receivedSignal];
    throw error instanceof ProgramSpawnError ? new UsageError(error.message) : error;
  } finally {
    for (const signalName of STOP_SIGNALS) process.off(signalName, handleStopSignal);
  }
}

const CLEAR_LINE = '\r\x1b[K';

/** Prints the audit's progress: one line that is overwritten on a TTY, or one line per scenario otherwise. */
class ProgressPrinter {
  readonly #stream: NodeJS.WriteStream;
  readonly #scenarioCount: number;
  #completedCount = 0;

  constructor(stream: NodeJS.WriteStream, scenarioCount: number) {
    this.#stream = stream;
    this.#scenarioCount = scenarioCount;
    if (stream.isTTY) stream.write(`[0/${scenarioCount}]`);
  }

  printResult({ verdict, name }: AuditResult): void {
    const line = `[${++this.#completedCount}/${this.#scenarioCount}] ${verdict} ${name}`;
    this.#stream.write(this.#stream.isTTY ? CLEAR_LINE + line : `${line}\n`);
  }

  /** Erases the progress line if the stream is a TTY. */
  clearLine(): void {
    if (this.#stream.isTTY) this.#stream.write(CLEAR_LINE);
  }
}
