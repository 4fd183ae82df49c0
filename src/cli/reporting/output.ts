// Writes to a terminal or a pipe that may be closed, or never be read.
import { scheduleAt, now } from '../../platform/clock.ts';
import { closeSync } from 'node:fs';
import { isatty } from 'node:tty';
import { styleText } from 'node:util';

/** A text style that `styleText` accepts. */
export type TextStyle = 'bold' | 'dim' | 'red' | 'green' | 'yellow' | 'cyan';

/** Lines are dropped while this many bytes are buffered, so that an unread pipe cannot exhaust memory. */
const MAX_BUFFERED_OUTPUT_BYTES = 64 * 1024 * 1024;

/** How long `flush` waits for a slow reader. */
const FLUSH_TIMEOUT_MS = 3000;

/** Writes lines to stdout or stderr. */
export class LineWriter {
  readonly #stream: NodeJS.WriteStream;

  constructor(stream: NodeJS.WriteStream) {
    this.#stream = stream;
  }

  writeLine(text: string): void {
    if (this.#stream.writableLength < MAX_BUFFERED_OUTPUT_BYTES) this.#stream.write(`${text}\n`);
  }

  /** Returns `text` with the escape codes for `style`, if the stream supports colors. */
  applyStyle(style: TextStyle, text: string): string {
    return styleText(style, text, { stream: this.#stream });
  }

  /** Resolves when all lines are written, the stream fails, or `FLUSH_TIMEOUT_MS` elapses. */
  flush(): Promise<void> {
    return new Promise((resolve) => {
      scheduleAt(now() + FLUSH_TIMEOUT_MS, resolve);
      this.#stream.write('', () => resolve());
    });
  }
}

const ttyDescriptors = [0, 1, 2].filter(isatty);

/** Whether the terminal has hung up. Distinguishes the SIGHUP of a hangup from a SIGHUP that requests a reload. */
export function isTerminalDisconnected(): boolean {
  return !ttyDescriptors.every(isatty);
}

/**
 * Closes each stdio descriptor whose terminal has hung up. Call it before exiting: Node restores the terminal's modes
 * on exit, and aborts if such a descriptor is still open.
 */
export function closeDisconnectedTerminal(): void {
  for (const descriptor of ttyDescriptors) if (!isatty(descriptor)) closeSync(descriptor);
}

/** Quotes and joins `args` for the platform's shell: cmd.exe on Windows, a POSIX shell otherwise. */
export function formatShellCommand(args: readonly string[]): string {
  return args.map(process.platform === 'win32' ? quoteCmdArgument : quotePosixArgument).join(' ');
}

function quotePosixArgument(argument: string): string {
  return /^[\w./:-]+$/.test(argument) ? argument : `'${argument.replaceAll("'", `'\\''`)}'`;
}

function quoteCmdArgument(argument: string): string {
  if (/^[\w./:\\-]+$/.test(argument)) return argument;
  // Double only the backslashes that precede a quote, because the others are literal. Keep each `%` outside the quotes,
  // because `^` cannot escape it inside them.
  const quoteSegment = (text: string): string =>
    `"${text.replace(/\\+(?="|$)/g, '$&$&').replaceAll('"', '""')}"`;
  return argument.replace(/[^%]+|^$/g, quoteSegment).replaceAll('%', '^%');
}
