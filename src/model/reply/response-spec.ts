// The normalized form of an answer: a validated status, headers and content. Delays and faults are separate steps.
import type { DisturbanceSteps } from '../disturbance/steps.ts';
import { type Header, mergeHeaders } from '../headers.ts';
import { EMPTY_ARRAY } from '../values.ts';
import type { Backend } from './backend.ts';
import { type BytesContent, EMPTY_CONTENT, type FunctionContent, type StreamContent } from './content.ts';
import type { Mount } from './mount.ts';
import type { Encoding } from './reply.ts';

/** Content that the transport can send without conversion. */
export type Payload = BytesContent | StreamContent;

/** Any content. Content that is not a `Payload` is converted to one before it is sent. */
export type Content =
  | Payload
  | FunctionContent
  | { readonly kind: 'file'; readonly path: string }
  | { readonly kind: 'directory'; readonly mount: Mount<CheckedReply> }
  | { readonly kind: 'forward'; readonly backend: Backend }
  | { readonly kind: 'rewrite'; readonly target: string };

/** The response to send. */
export interface ResponseSpec<Kind extends Content = Content> {
  readonly status: number | undefined;
  readonly statusText: string | undefined;
  readonly headers: readonly Header[];
  readonly content: Kind;
  /** The Content-Type to send if `headers` has none. */
  readonly contentType: string | undefined;
  readonly encoding: readonly Encoding[];
  readonly informational: readonly { readonly status: number; readonly headers: readonly Header[] }[];
  readonly trailers: readonly Header[];
}

/** A validated reply: the response to send, and the steps that modify the exchange. */
export interface CheckedReply<Kind extends Content = Content> {
  readonly spec: ResponseSpec<Kind>;
  readonly steps: DisturbanceSteps;
}

export const TEXT_CONTENT_TYPE = 'text/plain; charset=utf-8';

/** Whether the content of `spec` can be sent without conversion. */
export function isReadyToSend(spec: ResponseSpec): spec is ResponseSpec<Payload> {
  const { kind } = spec.content;
  return kind === 'bytes' || kind === 'stream' || kind === 'sse' || kind === 'raw';
}

/**
 * Returns `inner` with the status, headers and other metadata of `outer` applied. `inner` is the response that
 * `outer.content`, such as a file or a forward, produced.
 */
export function mergeResponses<Kind extends Content>(
  inner: ResponseSpec<Kind>,
  outer: ResponseSpec,
): ResponseSpec<Kind> {
  const isLengthValid = outer.encoding.length === 0 && outer.trailers.length === 0;
  const headers = isLengthValid ? inner.headers : inner.headers.filter(({ key }) => key !== 'content-length');
  return {
    status: outer.status ?? inner.status,
    statusText: outer.statusText ?? (outer.status === undefined ? inner.statusText : undefined),
    headers: mergeHeaders(appendEncodings(headers, outer.encoding), outer.headers),
    content: inner.content,
    contentType: inner.contentType,
    encoding: concatLists(inner.encoding, outer.encoding),
    informational: concatLists(outer.informational, inner.informational),
    trailers: mergeHeaders(inner.trailers, outer.trailers),
  };
}

/**
 * Appends `encodings` to the last Content-Encoding header. If there is no such header, returns `headers` unchanged, and
 * the sender generates it.
 */
function appendEncodings(headers: readonly Header[], encodings: readonly Encoding[]): readonly Header[] {
  if (encodings.length === 0) return headers;
  const index = headers.findLastIndex(({ key, values }) => key === 'content-encoding' && values.length > 0);
  const field = headers[index];
  if (!field) return headers;
  return headers.with(index, { ...field, values: [[...field.values, ...encodings].join(', ')] });
}

function concatLists<Item>(first: readonly Item[], second: readonly Item[]): readonly Item[] {
  return first.length === 0 ? second : [...first, ...second];
}

/** A response spec with no fields set, which server-generated responses extend by spreading. */
export const EMPTY_RESPONSE: ResponseSpec<Payload> = {
  status: undefined,
  statusText: undefined,
  headers: EMPTY_ARRAY,
  content: EMPTY_CONTENT,
  contentType: undefined,
  encoding: EMPTY_ARRAY,
  informational: EMPTY_ARRAY,
  trailers: EMPTY_ARRAY,
};

/** Wraps `spec` in a reply that has no steps. */
export function toCheckedReply(spec: ResponseSpec): CheckedReply {
  return { spec, steps: EMPTY_ARRAY };
}

/** Creates a plain-text response, such as the server's own error responses. */
export function createTextResponse(
  status: number,
  message: string,
  ...headers: Header[]
): ResponseSpec<Payload> {
  return {
    ...EMPTY_RESPONSE,
    status,
    headers,
    contentType: TEXT_CONTENT_TYPE,
    content: { kind: 'bytes', bytes: Buffer.from(`${message}\n`) },
  };
}
