// What a run failed for, in words. An error may quote what a client or a server sent, and at any length.
import { stripVTControlCharacters } from 'node:util';
import { sanitizeLine } from '../model/escape.ts';
import { redactText } from '../model/redaction.ts';
import { isObject, getErrorMessage } from '../model/values.ts';
import { findUserLocation } from '../platform/caller.ts';
import type { RunFailure } from './run.ts';

/** The runner shows the whole error as the `cause`. */
const MAX_LINE_COUNT = 16;

const PREFIXES_BY_SOURCE: Readonly<Record<RunFailure['source'], string>> = {
  test: '',
  limit: '',
  server: '',
  uncaught: 'Uncaught error:\n',
  'after-test': 'Uncaught error after the test ended (its server goes offline at that point):\n',
  unattributed: 'Uncaught error during this run, possibly from code outside it:\n',
};

const CATCH_ERROR_HINT = 'If the client is allowed to fail here, catch its error in the test.';

/** Whether the error says too little by itself, because neither the test nor its server threw it. */
export function isUncaughtFailure({ source }: RunFailure): boolean {
  return PREFIXES_BY_SOURCE[source] !== '';
}

/** `wasInjected` says whether a disturbance was injected in the run. */
export function formatRunFailure({ source, error }: RunFailure, wasInjected: boolean): string {
  const { name, stack, matcherResult } = isObject(error) ? error : NO_FIELDS;
  const message = getErrorMessage(error);
  const namePrefix = typeof name === 'string' && name !== 'Error' ? `${name}: ` : '';
  // Jest's messages have colours.
  const allLines = redactText(stripVTControlCharacters(namePrefix + message))
    .trimEnd()
    .split('\n');
  const lines = allLines.slice(0, MAX_LINE_COUNT).map(sanitizeLine);
  if (allLines.length > MAX_LINE_COUNT) lines.push('…');
  const location =
    source !== 'limit' && typeof stack === 'string' && findUserLocation(stack.replace(message, ''));
  if (location) lines.push(`  (thrown at ${sanitizeLine(location)})`);
  const isAssertion = /assert/i.test(namePrefix) || matcherResult !== undefined;
  if (source === 'test' && wasInjected && !isAssertion) lines.push(CATCH_ERROR_HINT);
  return PREFIXES_BY_SOURCE[source] + lines.join('\n');
}

const NO_FIELDS: Readonly<Record<string, unknown>> = {};
