import { isUtf8 } from 'node:buffer';
import { URL, URLSearchParams } from 'node:url';
import { types } from 'node:util';
import { escapeControls, decodePercentText } from '../escape.ts';
import { toHeaderRecord, getHeaderLines, formatHead } from '../headers.ts';
import { redactData, redactHead, redactText } from '../redaction.ts';
import { getErrorMessage } from '../values.ts';
import { decodeContentEncoding, parseJson, decodeBodyText } from './decode.ts';
import { parseForm } from './form.ts';
import type { BodyData, ConnectionInfo, HeadData, ReceivedRequest } from './request.ts';
import { createRequestSnapshot } from './snapshot.ts';

type StringRecord = Readonly<Record<string, string>>;

/** The `params` of a pattern without `:name` or `*`. */
export const NO_PARAMS: StringRecord = Object.freeze({});

/**
 * Limits how much body text `util.inspect` passes to redaction, to bound the cost. `inspect` then prints only 10,000
 * characters.
 */
const MAX_INSPECTED_LENGTH = 1024 * 1024;

const DROPPED_BODY_TEXT = '(dropped to stay within the history option)';

const ABSOLUTE_FORM = /^[a-z][a-z\d+.-]*:\/\/[^/?#]*/i;

/** A `ReceivedRequest` that computes its expensive fields on access. */
export class RecordedRequest implements ReceivedRequest {
  readonly id: number;
  readonly method: string;
  readonly target: string;
  readonly path: string;
  readonly params: StringRecord;
  readonly httpVersion: string;
  readonly body: Buffer;
  readonly complete: boolean;
  readonly receivedAt: number;
  readonly connection: ConnectionInfo;
  readonly sequence: number;
  readonly #head: HeadData;
  readonly #body: BodyData;
  #headers: StringRecord | undefined;
  #isFrozen = false;

  constructor(head: HeadData, body: BodyData, params = NO_PARAMS) {
    this.id = head.id;
    this.method = head.method;
    this.target = head.target;
    this.path = parsePath(head.target);
    this.params = params;
    this.httpVersion = head.httpVersion;
    this.body = body.bytes;
    this.complete = body.complete;
    this.receivedAt = head.receivedAt;
    this.connection = head.connection;
    this.sequence = head.sequence;
    this.#head = head;
    this.#body = body;
    if (body.createDroppedError)
      Object.defineProperty(this, 'body', createThrowingGetter(body.createDroppedError));
  }

  /** The arrival time plus the time that `fastForward` has skipped. Used for dates that are sent to the client. */
  get clockTime(): number {
    return RecordedRequest.#hasPrivateFields(this) ? this.#head.clockTime : this.receivedAt;
  }

  /** Returns the error that reading `body` throws if `history` has dropped the body. */
  getDroppedBodyError(): Error | undefined {
    return this.#body.createDroppedError?.();
  }

  /**
   * Freezes this request for user code, and defines its getters as own properties, because Jest and Vitest show only
   * own properties in a diff. Internal requests skip this step, which costs more than the whole constructor.
   */
  freezeForUser(): this {
    if (this.#isFrozen) return this;
    this.#isFrozen = true;
    Object.defineProperty(this, 'head', { value: this.head, enumerable: true });
    Object.defineProperty(this, 'headers', OWN_GETTERS.headers);
    Object.defineProperty(this, 'cookies', OWN_GETTERS.cookies);
    if (this.#body.trailers.length > 0) Object.defineProperty(this, 'trailers', OWN_GETTERS.trailers);
    return Object.freeze(this);
  }

  /** Returns this request with the `params` that a pattern captured, as a copy if they differ. */
  withParams(params: StringRecord): RecordedRequest {
    if (params === this.params) return this;
    const copy = new RecordedRequest(this.#head, this.#body, Object.freeze(params));
    return this.#isFrozen ? copy.freezeForUser() : copy;
  }

  /**
   * Whether `request` has this class's private fields. The clone that Vitest creates for a diff does not: it has only
   * the prototype and the own properties.
   */
  static #hasPrivateFields(request: object): boolean {
    return #head in request;
  }

  get url(): URL {
    const origin = RecordedRequest.#hasPrivateFields(this)
      ? this.#head.origin
      : `http${this.connection.tls ? 's' : ''}://localhost`;
    const { target, method, headers } = this;
    const scheme = origin.slice(0, origin.indexOf(':'));
    const host = headers[':authority'] ?? headers.host ?? '';
    const pathAndQuery = target.startsWith('/') ? target : '/';
    const candidates = [
      method === 'CONNECT' ? `${scheme}://${target}` : ABSOLUTE_FORM.test(target) ? target : '',
      /^[^/\\?#@]+$/.test(host) ? `${scheme}://${host}${pathAndQuery}` : '',
    ];
    return new URL(candidates.find((candidate) => URL.canParse(candidate)) ?? origin + pathAndQuery);
  }

  get query(): URLSearchParams {
    const start = this.target.indexOf('?');
    return new URLSearchParams(start < 0 ? '' : this.target.slice(start));
  }

  get head(): string {
    return formatHead(this.#head.raw);
  }

  get headers(): StringRecord {
    return (this.#headers ??= Object.freeze(toHeaderRecord(getHeaderLines(this.#head.raw))));
  }

  get rawHeaders(): [name: string, value: string][] {
    const lines = getHeaderLines(RecordedRequest.#hasPrivateFields(this) ? this.#head.raw : this.head);
    return Array.from({ length: lines.length / 2 }, (_, index) => [
      lines[2 * index] ?? '',
      lines[2 * index + 1] ?? '',
    ]);
  }

  /**
   * Lets Vitest build a diff: it clones the request, and reassigns each compared array and plain object on the clone.
   * Throws on a frozen request.
   */
  set rawHeaders(value: [name: string, value: string][]) {
    Object.defineProperty(this, 'rawHeaders', { value, enumerable: true });
  }

  get trailers(): StringRecord {
    return RecordedRequest.#hasPrivateFields(this) ? toHeaderRecord(this.#body.trailers) : {};
  }

  /** Lets Vitest reassign `trailers` on its clone of the request, like the `rawHeaders` setter. */
  set trailers(value: StringRecord) {
    Object.defineProperty(this, 'trailers', { value, enumerable: true });
  }

  get cookies(): StringRecord {
    const bytes = Buffer.from(this.headers.cookie ?? '', 'latin1');
    const cookies = new Map<string, string>();
    for (const pair of bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1').split(';')) {
      // As in browsers, a cookie without `=` has a value and no name.
      const separatorIndex = pair.indexOf('=');
      const name = pair.slice(0, Math.max(separatorIndex, 0)).trim();
      const value = pair.slice(separatorIndex + 1).trim();
      if ((name || value) && !cookies.has(name))
        cookies.set(name, decodePercentText(value.replace(/^"(.*)"$/, '$1')));
    }
    return Object.fromEntries(cookies);
  }

  text(): string {
    try {
      return this.#decodeText();
    } catch (cause) {
      throw this.#createReadError('text', cause);
    }
  }

  json<Value = unknown>(): Value {
    try {
      return parseJson(this.#decodeText()) as Value;
    } catch (cause) {
      throw this.#createReadError('JSON', cause);
    }
  }

  async form(): Promise<FormData> {
    try {
      return await parseForm(this.decompressBody(), this.headers['content-type']);
    } catch (cause) {
      throw this.#createReadError('a form', cause);
    }
  }

  snapshot(): ReturnType<ReceivedRequest['snapshot']> {
    try {
      return createRequestSnapshot(this, () => this.decompressBody());
    } catch (cause) {
      throw this.#createReadError('a snapshot', cause);
    }
  }

  /** Decodes the body's Content-Encoding. Throws if the coding is unsupported, or the data is invalid or too large. */
  decompressBody(): Buffer {
    return decodeContentEncoding(this.body, this.headers['content-encoding'], this.#head.bodyLimit);
  }

  #decodeText(): string {
    return decodeBodyText(this.decompressBody(), this.headers['content-type']);
  }

  #createReadError(formatName: string, cause: unknown): Error {
    const incompleteNote = this.complete
      ? ''
      : ` The body is incomplete: ${this.body.length} bytes of it arrived.`;
    const subject = `the body of ${this.method} ${redactText(this.target)}`;
    // Escape each message in the `cause` chain, because it may quote the body, and Node prints the whole chain.
    for (let error = cause; types.isNativeError(error); error = error.cause) escapeMessage(error);
    const message = escapeControls(
      `Cannot read ${subject} as ${formatName}: ${getErrorMessage(cause)}.${incompleteNote}`,
    );
    return new Error(message, { cause });
  }

  /**
   * Returns the own fields plus `url`, `headers` and `trailers`, which are getters that `JSON.stringify` would omit.
   */
  toJSON(): object {
    const isDropped = RecordedRequest.#hasPrivateFields(this) && this.#body.createDroppedError !== undefined;
    const ownEntries = Object.keys(this)
      .filter((key) => !Object.hasOwn(OWN_GETTERS, key))
      .map((key): [string, unknown] => [
        key,
        isDropped && key === 'body' ? DROPPED_BODY_TEXT : Reflect.get(this, key),
      ]);
    return {
      ...Object.fromEntries(ownEntries),
      url: this.url.href,
      headers: this.headers,
      trailers: this.trailers,
    };
  }

  [Symbol.for('nodejs.util.inspect.custom')](): object {
    const fields = { ...this.toJSON(), head: redactHead(this.head) };
    try {
      return redactData({ ...fields, body: this.#decodeText().slice(0, MAX_INSPECTED_LENGTH) });
    } catch {
      return redactData(fields);
    }
  }
}

const OWN_GETTERS = {
  headers: createEnumerableGetter('headers'),
  cookies: createEnumerableGetter('cookies'),
  trailers: createEnumerableGetter('trailers'),
};

function createEnumerableGetter(key: keyof RecordedRequest): PropertyDescriptor {
  return { ...Object.getOwnPropertyDescriptor(RecordedRequest.prototype, key), enumerable: true };
}

function createThrowingGetter(createError: () => Error): PropertyDescriptor {
  return {
    get() {
      throw createError();
    },
  };
}

function escapeMessage(error: Error): void {
  const message = escapeControls(error.message);
  error.stack = error.stack?.replace(error.message, () => message);
  error.message = message;
}

/** Returns the path of a request target, without its query. */
export function parsePath(target: string): string {
  const end = target.indexOf('?');
  const path = end < 0 ? target : target.slice(0, end);
  return path.startsWith('/') ? path : path.replace(ABSOLUTE_FORM, '') || '/';
}
