// Implements the `log` option: one line per exchange, in Combined Log Format.
import { closeSync, openSync, writeSync } from 'node:fs';
import type { Exchange } from '../../model/event.ts';
import { redactText, redactUserName } from '../../model/redaction.ts';
import { parseBasicCredentials } from '../../model/request/basic-auth.ts';
import { getErrorMessage } from '../../model/values.ts';
import { formatHttpDate } from '../../platform/clock.ts';

/** A file path to append to, or a writable stream. */
export type LogTarget = string | { write(line: string): unknown };

/** An open access log. */
export interface AccessLog {
  write(exchange: Exchange): void;
  close(): void;
}

/** Opens the log. If `target` is a stream, `close()` leaves the stream open. */
export function openAccessLog(target: LogTarget): AccessLog {
  if (typeof target !== 'string') {
    const writeExchange = (exchange: Exchange): void => {
      // Throw here, because a write to an ended stream would emit `'error'`, which may have no listener.
      if ('writable' in target && target.writable === false) throw new Error('The log stream has ended.');
      target.write(formatLogLine(exchange));
    };
    return { write: writeExchange, close: () => undefined };
  }
  try {
    const fileDescriptor = openSync(target, 'a');
    return {
      write: (exchange) => void writeSync(fileDescriptor, formatLogLine(exchange)),
      close: () => closeSync(fileDescriptor),
    };
  } catch (cause) {
    throw new Error(`log cannot be opened: ${getErrorMessage(cause)}`, { cause });
  }
}

function formatLogLine({ request, response }: Exchange): string {
  const { connection, headers, method, target, httpVersion } = request;
  const [, day, month, year, time] = formatHttpDate(request.receivedAt).split(' ');
  // Log only the user name, which precedes the colon. Credentials without a colon may be a bare password.
  const [, user = ''] = /^([^:]*):/.exec(parseBasicCredentials(request)?.toString('latin1') ?? '') ?? [];
  const logFields = [
    connection.remoteAddress || '-',
    '-',
    escapeLogField(redactUserName(user) || '-').replaceAll(' ', '\\x20'),
    `[${day}/${month}/${year}:${time} +0000]`,
    `"${escapeLogField(`${method} ${redactText(target)} HTTP/${httpVersion}`)}"`,
    response?.status ?? '-',
    response?.bytes || '-',
    `"${escapeLogField(redactText(headers.referer ?? '-'))}"`,
    `"${escapeLogField(headers['user-agent'] ?? '-')}"`,
  ];
  return `${logFields.join(' ')}\n`;
}

/** Escapes `text` as Apache does, so that it cannot terminate the quoted field or the line. */
function escapeLogField(text: string): string {
  return text
    .replace(/["\\]/g, '\\$&')
    .replace(/[^ -~]/g, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
