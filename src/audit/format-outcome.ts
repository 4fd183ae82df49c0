// Formats the outcome of a client call for `AuditResult.observed`.
import { formatDuration } from '../model/duration.ts';
import { escapeControls } from '../model/escape.ts';
import { redactData, redactText } from '../model/redaction.ts';
import { toBuffer } from '../model/reply/content.ts';
import { getErrorCode, isObject, getErrorMessage, formatValue } from '../model/values.ts';
import type { AuditAttempt } from './scenario.ts';

const MAX_QUOTED_BODY_BYTES = 40;
const MAX_LINE_LENGTH = 160;

/** Formats the returned value, the error or the timeout of an attempt as one line. */
export function formatCallOutcome({ outcome, requests }: AuditAttempt): string {
  switch (outcome.kind) {
    case 'resolved':
      return `returned ${formatReturnedValue(outcome.value)}`;
    case 'rejected':
      return `error: ${formatClientError(outcome.error)}`;
    case 'timed-out':
      return `no result after ${formatDuration(outcome.deadlineMs)}${requests.length > 1 ? ` and ${requests.length} requests` : ''}`;
  }
}

/** Formats a short text body as a quoted string, any other body as its size, and any other value by inspection. */
export function formatReturnedValue(value: unknown): string {
  const bytes = toBuffer(value);
  if (!bytes) return toSingleLine(formatValue(redactData(value)));
  if (bytes.length === 0) return 'an empty body';
  const text = bytes.toString();
  const isText = typeof value === 'string' || Buffer.from(text).equals(bytes);
  return isText && bytes.length <= MAX_QUOTED_BODY_BYTES
    ? formatValue(redactText(text))
    : `${bytes.length} bytes`;
}

function formatClientError(error: unknown): string {
  // The message of a `fetch` error is only "fetch failed". The underlying error is in `cause`.
  const cause = isObject(error) && isObject(error.cause) ? error.cause : error;
  const message = getErrorMessage(cause);
  const code = getErrorCode(cause);
  return toSingleLine(code === undefined || message.includes(code) ? message : `${message} (${code})`);
}

function toSingleLine(text: string): string {
  const line = escapeControls(redactText(text).trim().replace(/\s+/g, ' '));
  return line.length > MAX_LINE_LENGTH ? `${line.slice(0, MAX_LINE_LENGTH)}...` : line;
}
