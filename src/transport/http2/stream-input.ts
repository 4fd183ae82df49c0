// Parses and validates the request head of one HTTP/2 stream, and controls the reading of its body.
import type { ServerHttp2Stream } from 'node:http2';
import {
  type HeaderLines,
  getHeadLength,
  formatHead,
  parseTokenList,
  getHeaderValue,
} from '../../model/headers.ts';
import { createHeadLimitRejection, type RequestRejection } from '../exchange/incoming-request.ts';
import type { ParsedHead } from '../exchange/open-exchange.ts';
import type { ClientInput } from '../exchange/upload.ts';

/** Parses the request head from its header `lines`, which include the pseudo-headers. */
export function parseStreamHead(lines: HeaderLines): ParsedHead {
  const contentLength = getHeaderValue(lines, 'content-length');
  return {
    method: getHeaderValue(lines, ':method') ?? '',
    target: getHeaderValue(lines, ':path') ?? getHeaderValue(lines, ':authority') ?? '',
    httpVersion: '2.0',
    raw: lines,
    declaredLength: contentLength === undefined ? undefined : Number(contentLength),
    expectsContinue: parseTokenList(getHeaderValue(lines, 'expect')).includes('100-continue'),
  };
}

/** Returns a rejection if the head exceeds `maxBytes`, or if Node has dropped some of its fields. */
export function checkStreamHead(
  lines: HeaderLines,
  sentFieldCount: number,
  maxBytes: number,
): RequestRejection | undefined {
  if (getHeadLength(lines) > maxBytes)
    return createHeadLimitRejection('head is', maxBytes, formatHead(lines));
  return checkDroppedFields('header', lines, sentFieldCount);
}

/** Returns a rejection if Node has delivered fewer `lines` than the client sent (RFC 9113 section 8.2.1). */
export function checkDroppedFields(
  section: 'header' | 'trailer',
  lines: HeaderLines,
  sentFieldCount: number,
): RequestRejection | undefined {
  const invalidCount = sentFieldCount - lines.length / 2;
  if (invalidCount <= 0) return undefined;
  const message =
    `The request is malformed: a name or a value has an invalid character in ${invalidCount} of its ` +
    `${sentFieldCount} ${section} fields. Node's HTTP/2 discards such a field, so the journal has only the others.`;
  return { status: 400, message, bytes: Buffer.from(formatHead(lines), 'latin1') };
}

/** Pauses and resumes a request body. While the stream is paused, flow control blocks the client. */
export class StreamInput implements ClientInput {
  readonly #stream: ServerHttp2Stream;

  constructor(stream: ServerHttp2Stream) {
    this.#stream = stream;
  }

  setPaused(isPaused: boolean): void {
    if (isPaused) this.#stream.pause();
    else this.#stream.resume();
  }

  discardBody(shouldStall: boolean): void {
    this.setPaused(shouldStall);
  }

  onWaitStart(): void {
    // Nothing to do: an HTTP/2 client signals a cancellation explicitly, whatever the state of the reply.
  }
}
