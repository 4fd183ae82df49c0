// The kinds of reply content, in validated and normalized form.
import type { Readable } from 'node:stream';
import { types } from 'node:util';
import { checkDuration } from '../duration.ts';
import type { Header } from '../headers.ts';
import { checkKeys, createArgumentError, checkOptional } from '../validation.ts';
import { isObject, getErrorMessage } from '../values.ts';
import type { Reply } from './reply.ts';

/** A body that is entirely in memory. */
export interface BytesContent {
  readonly kind: 'bytes';
  readonly bytes: Buffer;
}

/** A body that is produced in chunks. With `'raw'`, the chunks are the whole response. */
export interface StreamContent {
  readonly kind: 'stream' | 'sse' | 'raw';
  /** The `Sequence` that produces the chunks. */
  readonly items: object;
  /**
   * Set when `items` come from a file, or from a backend after a 101. It has two effects: a FIN from the client while
   * an item is pending does not abort the exchange, and the compressor does not flush after each item.
   */
  readonly isServerIo?: boolean;
  /** Set when `items` are known not to exceed the Content-Length. */
  readonly hasExactLength?: boolean;
  /** Returns trailers that are known only after `items` has ended. */
  readonly getTrailers?: () => readonly Header[];
  /**
   * Set when `items` include their own HTTP/1 framing, valid or not, and must be sent unchanged. `onFinished` calls
   * `callback` once the producer has stopped writing.
   */
  readonly verbatim?: { onFinished(callback: () => void): void };
}

/** Content that a user-supplied function produces. */
export type FunctionContent =
  | { readonly kind: 'listener'; readonly run: NonNullable<Reply['listener']> }
  | { readonly kind: 'websocket'; readonly run: NonNullable<Reply['websocket']> }
  | { readonly kind: 'upgrade'; readonly run: NonNullable<Reply['upgrade']> };

/** The content of a reply that has no body. */
export const EMPTY_CONTENT: BytesContent = { kind: 'bytes', bytes: Buffer.alloc(0) };

/**
 * Converts a string, or binary data from any realm, to a `Buffer`. Binary data is not copied. Returns `undefined` for
 * other types.
 */
export function toBuffer(value: unknown): Buffer | undefined {
  if (typeof value === 'string') return Buffer.from(value);
  if (Buffer.isBuffer(value)) return value;
  if (ArrayBuffer.isView(value)) return Buffer.from(value.buffer, value.byteOffset, value.byteLength);
  return types.isAnyArrayBuffer(value) ? Buffer.from(value) : undefined;
}

/** Encodes one item of a `Sequence` as the bytes to send. */
export function encodeItem(kind: StreamContent['kind'], item: unknown): Buffer {
  if (kind === 'sse') return Buffer.from(formatServerSentEvent(item));
  const bytes = toBuffer(item);
  if (bytes) return bytes;
  throw createArgumentError(`each item of ${kind === 'raw' ? 'raw' : 'body'}`, 'text or bytes', item);
}

/** Validates a `Sequence`. The items of an array are validated immediately, and other items when they are produced. */
export function checkSequence(name: string, kind: StreamContent['kind'], value: unknown): StreamContent {
  if (Array.isArray(value)) {
    const items = value.map((item) => encodeItem(kind, item));
    return { kind: kind === 'sse' ? 'stream' : kind, items };
  }
  if (
    isObject(value) &&
    (Symbol.iterator in value ||
      Symbol.asyncIterator in value ||
      'subscribe' in value ||
      'getReader' in value)
  ) {
    // Prevent an unhandled `'error'` if the stream fails before the first read. The first read then throws that error.
    if ('pipe' in value && typeof value.on === 'function')
      (value as unknown as Readable).on('error', () => undefined);
    return { kind, items: value };
  }
  const scalarTypes = kind === 'sse' ? '' : 'text, bytes, ';
  const hint = kind === 'stream' ? ' (for an object, use json)' : '';
  throw createArgumentError(
    name,
    `${scalarTypes}an array, an iterable, a stream or an Observable${hint}`,
    value,
  );
}

/**
 * Like `JSON.stringify`, but throws an error that names the option `name` if `value` is a promise or is not
 * serializable.
 */
export function stringifyJson(name: string, value: unknown): string {
  if (types.isPromise(value)) throw createArgumentError(name, 'a value, so await it first', value);
  let json: string | undefined;
  try {
    json = JSON.stringify(value);
  } catch (cause) {
    throw new TypeError(`${name} cannot be written as JSON: ${getErrorMessage(cause)}`, { cause });
  }
  if (typeof json !== 'string') throw createArgumentError(name, 'a JSON-serializable value', value);
  return json;
}

function formatServerSentEvent(item: unknown): string {
  const knownKeys = ['data', 'event', 'id', 'retry', 'comment'] as const;
  const { data, event, id, retry, comment } = checkKeys('an sse event', item, knownKeys);
  const formatField = (name: string, value: unknown): string => {
    if (value === undefined) return '';
    if (typeof value === 'number' || (typeof value === 'string' && !/[\r\n\0]/.test(value))) {
      return `${name}: ${value}\n`;
    }
    throw createArgumentError(`an sse event's ${name}`, 'one line of text', value);
  };
  const formatMultilineField = (name: string, text: string | undefined): string =>
    (text?.split(/\r\n|\r|\n/) ?? []).map((line) => `${name}: ${line}\n`).join('');
  if (comment !== undefined && typeof comment !== 'string')
    throw createArgumentError("an sse event's comment", 'a string', comment);
  const payload =
    data === undefined || typeof data === 'string' ? data : stringifyJson("an sse event's data", data);
  const retryMs = checkOptional(retry, (value) => Math.round(checkDuration("an sse event's retry", value)));
  const text =
    formatMultilineField('', comment) +
    formatField('event', event) +
    formatField('id', id) +
    formatField('retry', retryMs) +
    formatMultilineField('data', payload);
  if (text === '')
    throw createArgumentError('an sse event', `an object with one of ${knownKeys.join(', ')}`, item);
  return `${text}\n`;
}
