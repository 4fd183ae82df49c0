import { inspect } from 'node:util';
import type { Exchange, ReceivedRequest, ServerEvent } from '../../index.ts';
import { escapeControls } from '../../model/escape.ts';
import { redactField, redactText } from '../../model/redaction.ts';
import { scheduleAt, now } from '../../platform/clock.ts';
import { type TextStyle, type LineWriter, formatShellCommand } from './output.ts';
import { getDisturbanceLabel, type CliMessageType, type Reporter, type CliServerInfo } from './reporter.ts';

/** An exchange that is still open after this delay is printed as pending (`...`). */
const PENDING_LINE_DELAY_MS = 500;

const EXAMPLE_REQUESTS = [
  ['echo/head', 'the request, byte for byte'],
  ['delay/2', 'an answer after two seconds'],
  ['fault/body/reset', 'half a body, then a TCP reset'],
] as const;

/** Selects the optional output: example `curl` commands at startup, and the headers of each exchange. */
interface TextReporterOptions {
  readonly shouldPrintExamples: boolean;
  readonly shouldPrintHeaders: boolean;
}

/** Prints server events as human-readable lines. */
export class TextReporter implements Reporter {
  readonly #output: LineWriter;
  readonly #errorOutput: LineWriter;
  readonly #options: TextReporterOptions;
  /** By request ID, the function that cancels the timer for that request's pending line. */
  readonly #pendingLineCancelers = new Map<number, () => void>();

  constructor(output: LineWriter, errorOutput: LineWriter, options: TextReporterOptions) {
    this.#output = output;
    this.#errorOutput = errorOutput;
    this.#options = options;
  }

  reportListening({ url, socketPath, directory, caFile, crlFile }: CliServerInfo): void {
    const output = this.#output;
    const lines = [`Listening on ${output.applyStyle('bold', url)}${socketPath ? ` at ${socketPath}` : ''}`];
    if (directory) lines.push(`Serving ${directory}`);
    if (crlFile) lines.push(`The revocation list is in ${crlFile}`);
    if (this.#options.shouldPrintExamples) {
      const socketArgs = socketPath ? ['--unix-socket', socketPath] : [];
      const curlArgs = ['curl', ...socketArgs, ...(caFile ? ['--cacert', caFile] : [])];
      const exampleLines = EXAMPLE_REQUESTS.map(([path, description]) => {
        const padding = ' '.repeat(18 - path.length);
        return `  ${formatShellCommand([...curlArgs, url + path])}${padding}${output.applyStyle('dim', `# ${description}`)}`;
      });
      lines.push('', 'Try:', ...exampleLines, '');
    }
    output.writeLine(lines.join('\n'));
  }

  reportEvent(event: ServerEvent): void {
    switch (event.type) {
      case 'request-head':
        return this.#schedulePendingLine(event.request);
      case 'exchange':
        return this.#printExchange(event.exchange);
      case 'handler-error': {
        const error = redactText(inspect(event.error)).split('\n').map(escapeControls).join('\n  ');
        return this.#errorOutput.writeLine(
          `${this.#errorOutput.applyStyle('red', 'Error')} in ${formatRequestLabel(event.request)}: ${error}`,
        );
      }
      case 'bad-request':
        return this.#printEventLine(
          now(),
          'yellow',
          String(event.status),
          `bad request: ${escapeControls(event.message)}`,
        );
      case 'tls-error':
        return this.#printEventLine(
          now(),
          'red',
          '---',
          `TLS handshake failed: ${escapeControls(event.message)}`,
        );
      case 'connection-refuse':
        return this.#printEventLine(now(), 'red', '---', `connection refused: ${event.message}`);
      case 'connection-close':
        if (event.reason === 'timeout')
          this.#printEventLine(now(), 'dim', '---', `connection closed: ${event.message}`);
    }
  }

  reportMessage(type: CliMessageType, message: string): void {
    if (type === 'reload') this.#output.writeLine(message);
    else if (type === 'error') this.#errorOutput.writeLine(`http-sparring: ${message}`);
    else this.#errorOutput.writeLine(`${this.#errorOutput.applyStyle('yellow', 'Warning:')} ${message}`);
  }

  #schedulePendingLine(request: ReceivedRequest): void {
    const printPendingLine = (): void =>
      this.#printEventLine(request.receivedAt, 'dim', '...', formatRequestLabel(request));
    this.#pendingLineCancelers.set(request.id, scheduleAt(now() + PENDING_LINE_DELAY_MS, printPendingLine));
  }

  #printExchange(exchange: Exchange): void {
    const { request, response, outcome, duration } = exchange;
    this.#pendingLineCancelers.get(request.id)?.();
    this.#pendingLineCancelers.delete(request.id);
    const output = this.#output;
    const durationText = duration < 1000 ? `${Math.round(duration)}ms` : `${(duration / 1000).toFixed(1)}s`;
    const metrics = output.applyStyle(
      'dim',
      response ? `${formatSize(response.bytes)} in ${durationText}` : `after ${durationText}`,
    );
    const outcomeSuffix = outcome === 'completed' ? '' : `  ${output.applyStyle('red', outcome)}`;
    const disturbance = getDisturbanceLabel(exchange);
    const disturbanceSuffix =
      disturbance === undefined
        ? ''
        : `  ${output.applyStyle('yellow', `<- ${escapeControls(disturbance)}`)}`;
    const status = String(response?.status ?? '---');
    this.#printEventLine(
      request.receivedAt,
      getStatusStyle(response?.status),
      status,
      `${formatRequestLabel(request)}  ${metrics}${outcomeSuffix}${disturbanceSuffix}`,
    );
    if (!this.#options.shouldPrintHeaders) return;
    const lines = [
      ...request.rawHeaders.map(([name, value]) => `> ${formatHeader(name, value)}`),
      ...Object.entries(response?.headers ?? {}).map(([name, value]) => `< ${formatHeader(name, value)}`),
    ];
    for (const line of lines) output.writeLine(`    ${output.applyStyle('dim', escapeControls(line))}`);
  }

  #printEventLine(timestampMs: number, statusStyle: TextStyle, status: string, text: string): void {
    const output = this.#output;
    const timeOfDay = new Date(timestampMs).toTimeString().slice(0, 8);
    output.writeLine(
      `${output.applyStyle('dim', timeOfDay)} ${output.applyStyle(statusStyle, status)} ${text}`,
    );
  }
}

function formatRequestLabel({ method, target }: ReceivedRequest): string {
  return `${method} ${escapeControls(redactText(target))}`;
}

function formatHeader(name: string, value: string): string {
  return `${name}: ${redactField(`headers.${name}`, value)}`;
}

function getStatusStyle(status = 500): TextStyle {
  return status < 300 ? 'green' : status < 400 ? 'cyan' : status < 500 ? 'yellow' : 'red';
}

function formatSize(byteCount: number): string {
  if (byteCount < 1024) return `${byteCount} B`;
  const power = Math.min(Math.floor(Math.log2(byteCount) / 10), 3);
  return `${(byteCount / 1024 ** power).toFixed(1)} ${'KMG'.charAt(power - 1)}iB`;
}
