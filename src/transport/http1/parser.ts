// An incremental HTTP/1 parser: bytes in, callbacks out, and no I/O. It examines each byte once.
import { END_STATE, ERROR_CAUSES, STATE_TRANSITIONS, REJECT_STATE, getStateIndex } from './grammar.ts';

/** How a body is delimited: by its length in bytes (`Infinity`: by the end of the connection), or by its last chunk. */
export type BodyFraming = number | 'chunked';

/** Why a message cannot be parsed. */
export interface ParseError {
  /** A clause, such as "its method is not a token". */
  readonly cause: string;
  /**
   * Set if the only error is that the size limit was exceeded. `cause` then holds only the start of a clause, such as
   * "head is", which the caller completes with the limit.
   */
  readonly isTooLarge?: true;
  /** The head, chunk-size line or trailers, as far as they were received. */
  readonly text: string;
}

/** The callbacks through which `Http1Parser` emits the parts of a message. */
export interface ParserCallbacks {
  /** Called with a complete head. Must return the framing of its body. */
  onHead(text: string): BodyFraming;
  /** Called with the size that a chunk declares, before the chunk's data. */
  onChunkSize?(size: number): void;
  onBody(bytes: Buffer): void;
  /** Called with the raw lines between and after the chunks. */
  onChunkFraming?(text: string): void;
  /** Called when the message is complete. `trailers` is the text of its trailer lines, or `''`. */
  onMessageEnd(trailers: string): void;
  /** After this callback, `parse()` must not be called again. */
  onParseError(error: ParseError): void;
}

type ParserPhase = 'head' | 'body' | 'chunk-line' | 'chunk' | 'trailers';

const [CR, LF] = [0x0d, 0x0a];
const [CHUNK_STATE, AFTER_DATA_STATE, FIELDS_STATE] = [
  getStateIndex('chunk'),
  getStateIndex('afterData'),
  getStateIndex('fields'),
];

/** The lower bound of the size limit for a chunk-size line with its extensions. Applies if `limits.head` is smaller. */
const MIN_CHUNK_LINE_LIMIT_BYTES = 32 * 1024;
/** Caps `limits.head`, so that the buffered text cannot exceed the maximum length of a string. */
const MAX_TEXT_LENGTH = 2 ** 28;

const TOO_LARGE_SUBJECTS = {
  head: 'head is',
  'chunk-line': 'chunk extensions are',
  trailers: 'trailers are',
};

/** Parses one direction of one connection. */
export class Http1Parser {
  readonly #callbacks: ParserCallbacks;
  readonly #initialState: number;
  readonly #maxHeadBytes: number;
  #phase: ParserPhase = 'head';
  /** The grammar state and the buffered text of the current head, chunk-size line or trailers. */
  #state: number;
  #text = '';
  /** The number of bytes that remain in the current body or chunk. */
  #remainingBytes = 0;

  /** `maxHeadBytes` limits the size of a head and of the trailers. */
  constructor(kind: 'request' | 'response', callbacks: ParserCallbacks, maxHeadBytes: number) {
    this.#callbacks = callbacks;
    this.#state = this.#initialState = getStateIndex(kind);
    this.#maxHeadBytes = Math.min(maxHeadBytes, MAX_TEXT_LENGTH);
  }

  /** The text received so far of an incomplete head, chunk-size line or trailer section. */
  get pendingText(): string {
    return this.#text;
  }

  /**
   * Parses `bytes` from `start`, and stops at the end of `bytes` or of the current `ParserPhase`. Returns the offset
   * reached, which is greater than `start`.
   */
  parse(bytes: Buffer, start: number): number {
    const phase = this.#phase;
    if (phase === 'body' || phase === 'chunk') return this.#readData(bytes, start);
    if (phase === 'head' && this.#text === '') {
      // RFC 9112 section 2.2: empty lines before a message are ignored.
      while (start < bytes.length && (bytes[start] === CR || bytes[start] === LF)) start++;
    }
    const maxBytes =
      phase === 'chunk-line' ? Math.max(this.#maxHeadBytes, MIN_CHUNK_LINE_LIMIT_BYTES) : this.#maxHeadBytes;
    const endOffset = Math.min(bytes.length, start + maxBytes - this.#text.length);
    let state = this.#state;
    let offset = start;
    for (const transitions = STATE_TRANSITIONS; offset < endOffset && state !== END_STATE; offset++) {
      const nextState = transitions[(state << 8) | (bytes[offset] ?? 0)] ?? REJECT_STATE;
      // This check is for speed. Most bytes do not change the state, so the CPU predicts the branch and continues
      // without waiting for the table lookup.
      if (nextState === state) continue;
      if (nextState === REJECT_STATE)
        return this.#rejectInput(bytes, start, { cause: ERROR_CAUSES[state] ?? '' });
      state = nextState;
    }
    if (state !== END_STATE && offset < bytes.length)
      return this.#rejectInput(bytes, start, { cause: TOO_LARGE_SUBJECTS[phase], isTooLarge: true });
    const text = this.#text + bytes.toString('latin1', start, offset);
    this.#state = state;
    this.#text = state === END_STATE ? '' : text;
    if (state !== END_STATE) return offset;
    if (phase === 'head') this.#startBody(this.#callbacks.onHead(text));
    else if (phase === 'chunk-line') this.#startChunk(text);
    else this.#handleTrailers(text);
    return offset;
  }

  #readData(bytes: Buffer, start: number): number {
    const end = Math.min(bytes.length, start + this.#remainingBytes);
    this.#remainingBytes -= end - start;
    this.#callbacks.onBody(end - start === bytes.length ? bytes : bytes.subarray(start, end));
    if (this.#remainingBytes > 0) return end;
    if (this.#phase === 'chunk') this.#enterPhase('chunk-line', AFTER_DATA_STATE);
    else this.#endMessage('');
    return end;
  }

  #startBody(framing: BodyFraming): void {
    if (framing === 'chunked') return this.#enterPhase('chunk-line', CHUNK_STATE);
    if (framing === 0) return this.#endMessage('');
    this.#phase = 'body';
    this.#remainingBytes = framing;
  }

  #startChunk(text: string): void {
    this.#remainingBytes = parseInt(text, 16);
    if (this.#remainingBytes >= 2 ** 64)
      return this.#callbacks.onParseError({ cause: "a chunk's size overflows 64 bits", text });
    this.#callbacks.onChunkFraming?.(text);
    this.#callbacks.onChunkSize?.(this.#remainingBytes);
    if (this.#remainingBytes === 0) this.#enterPhase('trailers', FIELDS_STATE);
    else this.#phase = 'chunk';
  }

  #handleTrailers(text: string): void {
    // RFC 9110 section 6.5.1: a field that determines the framing is not allowed in trailers.
    if (/^(?:content-length:|transfer-encoding:[ \t]*[^ \t\r])/im.test(text))
      return this.#callbacks.onParseError({
        cause: 'its trailers have Content-Length or Transfer-Encoding',
        text,
      });
    this.#callbacks.onChunkFraming?.(text);
    this.#endMessage(text.slice(0, -2));
  }

  #endMessage(trailers: string): void {
    this.#enterPhase('head', this.#initialState);
    this.#callbacks.onMessageEnd(trailers);
  }

  #enterPhase(phase: ParserPhase, state: number): void {
    this.#phase = phase;
    this.#state = state;
  }

  #rejectInput(bytes: Buffer, start: number, error: Omit<ParseError, 'text'>): number {
    const blankLineIndex = bytes.indexOf('\r\n\r\n', start);
    const end = blankLineIndex < 0 ? bytes.length : blankLineIndex + 4;
    const text = this.#text + bytes.toString('latin1', start, end);
    this.#text = '';
    this.#callbacks.onParseError({ ...error, text });
    return end;
  }
}
