// Validates a user's answer, and splits it into a response spec and disturbance steps.
import { findOwnSymbol } from '../../platform/symbols.ts';
import { compileSteps, findStep, isInterruption, STEP_KEYS } from '../disturbance/steps.ts';
import { encodeUrlReference } from '../escape.ts';
import { checkHeaders, FIELD_TEXT, findHeader, createHeader, type Header, mergeHeaders } from '../headers.ts';
import {
  checkKeys,
  createArgumentError,
  checkEnum,
  checkOptional,
  checkString,
  checkInteger,
} from '../validation.ts';
import { isObject, isPlainObject, toArray, EMPTY_ARRAY } from '../values.ts';
import { checkBackend } from './backend.ts';
import { toBuffer, checkSequence, EMPTY_CONTENT, type FunctionContent, stringifyJson } from './content.ts';
import { checkFilePath, checkMount, getHref } from './mount.ts';
import { type CheckedReply, type Content, type ResponseSpec, TEXT_CONTENT_TYPE } from './response-spec.ts';
import type { Encoding } from './reply.ts';

const CONTENT_KEYS = [
  ...['body', 'json', 'html', 'sse', 'file', 'directory'],
  ...['redirect', 'rewrite', 'forward', 'raw', 'listener', 'websocket', 'upgrade'],
] as const;
const METADATA_KEYS = ['status', 'statusText', 'headers', 'encoding', 'informational', 'trailers'] as const;
const REPLY_KEYS = [...CONTENT_KEYS, ...METADATA_KEYS, ...STEP_KEYS];
const BINARY_CONTENT_TYPE = 'application/octet-stream';

type UncheckedReply = Partial<Record<string, unknown>>;

/** Validates an `Answer`. Its headers override `defaultHeaders`. */
export function checkReply(answer: unknown, defaultHeaders: readonly Header[] = EMPTY_ARRAY): CheckedReply {
  const input: UncheckedReply = checkKeys(
    'the reply',
    toReplyObject(answer),
    REPLY_KEYS,
    'To send an object as JSON, write { json: … }. ',
  );
  const kind = findContentKey(input);
  const [content, contentType] = kind === undefined ? [EMPTY_CONTENT] : checkContent(kind, input[kind]);
  const headers = mergeHeaders(defaultHeaders, checkHeaders('headers', input.headers));
  const spec: ResponseSpec = {
    status: checkOptional(input.status, checkStatus) ?? (kind === 'redirect' ? 302 : undefined),
    statusText: checkOptional(input.statusText, checkStatusText),
    headers: kind === 'redirect' ? mergeHeaders([createLocationHeader(input.redirect)], headers) : headers,
    content,
    contentType,
    encoding: input.encoding === undefined ? EMPTY_ARRAY : toArray(input.encoding).map(checkEncoding),
    informational:
      input.informational === undefined ? EMPTY_ARRAY : toArray(input.informational).map(checkInformational),
    trailers: checkHeaders('trailers', input.trailers),
  };
  const reply = { spec, steps: compileSteps(input) };
  checkKeyCombination(input, reply);
  return reply;
}

/**
 * Describes, for an error message, the feature of the reply that requires an unread request body. Returns `undefined`
 * if there is none.
 */
export function describeUnreadBodyRequirement({ spec, steps }: CheckedReply): string | undefined {
  if (findStep(steps, 'throttle', 'upload')) return 'an uploadThrottle';
  return spec.content.kind === 'listener' || steps[0]?.at === 'upload'
    ? "a listener or an 'upload' fault"
    : undefined;
}

function findContentKey(input: UncheckedReply): string | undefined {
  let kind: string | undefined;
  for (const key in input) {
    if (input[key] === undefined || !CONTENT_KEYS.includes(key as 'body')) continue;
    if (kind)
      throw new TypeError(`A reply has one kind of content, but this one has ${kind} and ${key}. Keep one.`);
    kind = key;
  }
  return kind;
}

/**
 * Whether `reply` was made by spreading a node-fetch `Response`. The spread copies the symbol under which node-fetch
 * stores its state. A spread of Node's own `Response` cannot be detected.
 */
function isSpreadResponse(reply: object): boolean {
  return findOwnSymbol(reply, 'Response internals') !== undefined;
}

function toReplyObject(answer: unknown): unknown {
  if (isPlainObject(answer)) {
    if ('statusCode' in answer)
      throw new TypeError("Unknown key 'statusCode' in the reply. Did you mean status?");
    if (isSpreadResponse(answer)) {
      throw new TypeError(
        'This reply was made by spreading a Response, which loses its status, headers and body. Answer with the ' +
          'Response itself, and add a delay or a fault with server.disturb(pattern, { delay, fault }).',
      );
    }
    return answer;
  }
  const bytes = typeof answer === 'string' ? answer : toBuffer(answer);
  if (bytes !== undefined) return { body: bytes };
  if (!isObject(answer) || !('bodyUsed' in answer)) {
    const rule = 'a reply such as { status }, { body } or { json }, a string, bytes or a Response';
    throw createArgumentError('An answer', rule, answer);
  }
  const { status, statusText, headers, body, bodyUsed, type } = answer as unknown as Response;
  if (bodyUsed)
    throw new TypeError('This Response was sent or read before. Pass a function that creates a new one.');
  // `fetch()` decodes the body, but keeps the `Content-Encoding` and `Content-Length` of the encoded body. Drop both.
  const isDecoded = type !== 'default' && headers.has('content-encoding');
  const retainedHeaders = [...headers].filter(
    ([name]) => !(isDecoded && /^content-(?:encoding|length)$/.test(name)),
  );
  const allHeaders = {
    'content-type': null,
    ...Object.fromEntries(retainedHeaders),
    'set-cookie': headers.getSetCookie(),
  };
  const replyHeaders = {
    ...allHeaders,
    'set-cookie': allHeaders['set-cookie'].length > 0 ? allHeaders['set-cookie'] : undefined,
  };
  return { status, statusText: statusText || undefined, headers: replyHeaders, body: body ?? undefined };
}

function checkContent(kind: string, value: unknown): [content: Content, type?: string] {
  switch (kind) {
    case 'body': {
      const bytes = toBuffer(value);
      const isText = Array.isArray(value)
        ? value.every((item) => typeof item === 'string')
        : typeof value === 'string';
      return [
        bytes ? { kind: 'bytes', bytes } : checkSequence(kind, 'stream', value),
        isText ? TEXT_CONTENT_TYPE : BINARY_CONTENT_TYPE,
      ];
    }
    case 'json':
      return [{ kind: 'bytes', bytes: Buffer.from(stringifyJson(kind, value)) }, 'application/json'];
    case 'html':
      if (typeof value !== 'string') throw createArgumentError(kind, 'a string', value);
      return [{ kind: 'bytes', bytes: Buffer.from(value) }, 'text/html; charset=utf-8'];
    case 'sse':
      return [checkSequence(kind, 'sse', value), 'text/event-stream'];
    case 'raw':
      return [checkSequence(kind, 'raw', toBuffer(value) ? [value] : value)];
    case 'file':
      return [{ kind: 'file', path: checkFilePath(kind, value) }];
    case 'directory':
      return [{ kind: 'directory', mount: checkMount(value, checkReply) }];
    case 'rewrite':
      if (typeof value !== 'string' || !value.startsWith('/'))
        throw createArgumentError(kind, 'a path that starts with a slash', value);
      return [{ kind: 'rewrite', target: encodeUrlReference(value) }];
    case 'forward':
      return [{ kind: 'forward', backend: checkBackend(value) }];
    case 'redirect':
      return [EMPTY_CONTENT];
    default:
      if (typeof value === 'function' || (kind === 'websocket' && value === 'echo')) {
        return [{ kind, run: value } as FunctionContent];
      }
      throw createArgumentError(kind, kind === 'websocket' ? "'echo' or a function" : 'a function', value);
  }
}

function createLocationHeader(value: unknown): Header {
  return createHeader('Location', encodeUrlReference(checkString('redirect', getHref(value) ?? value)));
}

function checkStatus(value: unknown): number {
  if (typeof value === 'number' && value >= 100 && value < 200) {
    throw createArgumentError(
      'status',
      '200 or more (for a 1xx, use informational, websocket or upgrade)',
      value,
    );
  }
  return checkInteger('status', value, 200, 999);
}

function checkStatusText(value: unknown): string {
  if (typeof value === 'string' && FIELD_TEXT.test(value)) return value;
  throw createArgumentError('statusText', 'one line of Latin-1 text', value);
}

function checkInformational(value: unknown): ResponseSpec['informational'][number] {
  const input = checkKeys('informational', typeof value === 'number' ? { status: value } : value, [
    'status',
    'headers',
  ]);
  if (input.status === 101) throw new TypeError('informational cannot be 101. Use websocket or upgrade.');
  return {
    status: checkInteger('informational.status', input.status, 100, 199),
    headers: checkHeaders('informational.headers', input.headers),
  };
}

function checkKeyCombination(input: UncheckedReply, { spec, steps }: CheckedReply): void {
  const { content, headers, trailers } = spec;
  const { kind } = content;
  if (kind === 'raw') {
    const conflictingKey = METADATA_KEYS.find((key) => input[key] !== undefined);
    if (conflictingKey)
      throw new TypeError(
        `raw is the whole response, so ${conflictingKey} cannot be combined with it. Write it into raw.`,
      );
    const fault = steps
      .filter(isInterruption)
      .find(({ at, action }) => action === 'fault' || at !== 'upload');
    if (fault && fault.at !== 'end') {
      throw new TypeError(
        `raw supports a fault at 'end' only. To cut it at '${fault.at}', send fewer bytes; to pause it, send a sequence.`,
      );
    }
  }
  if (kind === 'websocket' || kind === 'upgrade') {
    const conflictingKey = ['status', 'encoding', 'trailers', 'keepAlive'].find(
      (key) => input[key] !== undefined,
    );
    if (conflictingKey)
      throw new TypeError(`${kind} answers with 101 and no body, so omit ${conflictingKey}.`);
  }
  if (trailers.length > 0 && findHeader(headers, 'content-length')?.values.length) {
    throw new TypeError('trailers follow a chunked body, so omit the Content-Length header.');
  }
}

function checkEncoding(value: unknown): Encoding {
  return checkEnum('encoding', value, ['gzip', 'deflate', 'br', 'zstd']);
}
