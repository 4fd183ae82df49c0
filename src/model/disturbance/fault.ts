import { type Duration, checkDuration } from '../duration.ts';
import {
  checkKeys,
  checkLimit,
  createArgumentError,
  checkEnum,
  checkOptional,
  checkInteger,
} from '../validation.ts';
import { isPlainObject } from '../values.ts';

/**
 * A failure injected during an exchange: a moment and an effect.
 * @category Causing failures
 */
export interface Fault {
  /**
   * `'upload'`: after `bytes` of the request body. `'head'`: after `bytes` of the response head.
   * `'body'`: after the head and `bytes` of the body. `'end'`: after a complete response that advertised keep-alive.
   */
  readonly at: 'upload' | 'head' | 'body' | 'end';
  /**
   * `'hang'` stops responding, `'close'` sends FIN and `'reset'` sends a TCP RST; `'cut'` is a
   * `'close'` without TLS's `close_notify`. All four act on the connection.
   * `'reset-stream'` and `'goaway'` send those HTTP/2 frames. A `'goaway'` before the response leaves the request
   * unhandled.
   * `'pause'` suspends this exchange for `delay`, and then resumes it.
   */
  readonly effect: 'hang' | 'pause' | 'close' | 'cut' | 'reset' | 'reset-stream' | 'goaway';
  /**
   * How many bytes are transferred before the effect. 0 by default, or half of a body whose length is known.
   * A body is counted after `encoding` and before chunk framing. `Infinity` means all bytes except a body's terminator.
   */
  readonly bytes?: number;
  /**
   * The duration of a `'pause'`, or the delay before another effect. 0 by default, but a reset after response bytes, or
   * over TLS or HTTP/2, waits 20 ms, and on Linux up to 500 ms more until the client has read all bytes. Otherwise a
   * Node client would report the reset as a close.
   */
  readonly delay?: Duration;
  /** The HTTP/2 error code. By default 2 (INTERNAL_ERROR) for `'reset-stream'`, but 0 at `'end'` and for `'goaway'`. */
  readonly code?: number;
}

/**
 * A failure injected before any request is read.
 * @category Causing failures
 */
export interface ConnectionFault {
  /**
   * `'lookup'`: when the client resolves the name of a captured host. `'accept'`: as soon as the client connects.
   * `'handshake'`: after the client's TLS ClientHello.
   */
  readonly at: 'lookup' | 'accept' | 'handshake';
  /**
   * `'hang'` stops responding, `'close'` and `'cut'` send FIN, and `'reset'` sends a TCP RST.
   * `'alert'`, at `'handshake'` only, sends a fatal TLS alert. `'pause'` waits for `delay`, and then continues
   * normally.
   * A lookup can `'hang'` or `'pause'`, or fail with `'not-found'` (ENOTFOUND) or `'try-again'` (EAI_AGAIN).
   */
  readonly effect: 'hang' | 'pause' | 'close' | 'cut' | 'reset' | 'alert' | 'not-found' | 'try-again';
  /** The duration of a `'pause'`, or the delay before another effect. */
  readonly delay?: Duration;
  /** The number of the `'alert'`, from RFC 8446 section 6. By default 40, `handshake_failure`. */
  readonly code?: number;
}

/** A validated fault, whose `delay` is in milliseconds. */
export type CheckedFault<Source> = Omit<Source, 'delay'> & { readonly delay?: number };

/** A validated `ConnectionFault` that the server injects. */
export interface SocketFault extends CheckedFault<ConnectionFault> {
  readonly at: 'accept' | 'handshake';
}

/** A validated `ConnectionFault` that `capture` injects, before the client connects to the server. */
export interface LookupFault extends CheckedFault<ConnectionFault> {
  readonly at: 'lookup';
}

/** The server features that determine which faults are supported. */
export interface Capabilities {
  readonly hasHttps: boolean;
  readonly hasHttp2: boolean;
  readonly isUnixSocket: boolean;
}

/** The values of `Fault.at`. */
export const FAULT_MOMENTS = ['upload', 'head', 'body', 'end'] as const;
const CONNECTION_EFFECTS = ['hang', 'close', 'reset', 'cut', 'pause'] as const;
const LOOKUP_EFFECTS = ['not-found', 'try-again', 'hang', 'pause'] as const;
/** The values of `Fault.effect`. */
export const FAULT_EFFECTS = [...CONNECTION_EFFECTS, 'reset-stream', 'goaway'] as const;

/** The HTTP/2 error code for a stream that the server has not processed (RFC 9113 section 7). */
export const REFUSED_STREAM_CODE = 7;

/** Whether `effect` sends an HTTP/2 frame. */
export function isHttp2Effect(effect: (Fault | ConnectionFault)['effect']): boolean {
  return effect === 'reset-stream' || effect === 'goaway';
}

/** Validates the `fault` field of a reply or a disturbance. */
export function checkFault(value: unknown): CheckedFault<Fault> {
  if (!isPlainObject(value))
    throw createArgumentError(
      'fault',
      "a moment and an effect, such as { at: 'body', effect: 'reset' }",
      value,
    );
  const input = checkKeys('fault', value, ['at', 'effect', 'bytes', 'delay', 'code']);
  if (input.at === 'lookup' || input.at === 'accept' || input.at === 'handshake') {
    throw new TypeError(`A fault at '${input.at}' occurs before any request: pass it to failConnections().`);
  }
  if (input.effect === 'alert') {
    throw new TypeError(
      "'alert' rejects a TLS handshake. Use failConnections({ at: 'handshake', effect: 'alert' }).",
    );
  }
  const at = checkEnum('fault.at', input.at, FAULT_MOMENTS);
  const effect = checkEnum('fault.effect', input.effect, FAULT_EFFECTS);
  if (at === 'end' && input.bytes !== undefined) {
    throw new TypeError("fault.bytes has no meaning at 'end'. To cut the body, use at: 'body'.");
  }
  if (at === 'end' && effect === 'pause') {
    throw new TypeError("At 'end' nothing is left to 'pause'. Use at: 'body' with bytes: Infinity.");
  }
  if (at === 'head' && isHttp2Effect(effect) && input.bytes && input.bytes !== Infinity) {
    throw new TypeError(
      `'${effect}' cannot be sent in the middle of a head. Omit fault.bytes, or use at: 'body'.`,
    );
  }
  if (input.code !== undefined && !isHttp2Effect(effect)) {
    throw new TypeError(`fault.code applies to 'reset-stream' and 'goaway', not to '${effect}'.`);
  }
  return {
    at,
    effect,
    bytes: checkOptional(input.bytes, (bytes) => checkLimit('fault.bytes', bytes, 0)),
    delay: checkFaultDelay(effect, input.delay),
    code: checkOptional(input.code, (code) => checkInteger('fault.code', code, 0, 2 ** 32 - 1)),
  };
}

/** Validates the `fault` argument of `failConnections`. */
export function checkConnectionFault(value: unknown): SocketFault | LookupFault {
  if (!isPlainObject(value))
    throw createArgumentError('the fault', "an object, such as { at: 'accept', effect: 'reset' }", value);
  const input = checkKeys('the fault', value, ['at', 'effect', 'delay', 'code']);
  if ((FAULT_MOMENTS as readonly unknown[]).includes(input.at)) {
    throw new TypeError(
      `A fault at '${String(input.at)}' belongs to a reply: disturb(pattern, { fault }), or route(pattern, { fault }).`,
    );
  }
  const at = checkEnum('fault.at', input.at, ['accept', 'handshake', 'lookup']);
  if (at !== 'lookup' && (input.effect === 'not-found' || input.effect === 'try-again'))
    throw createArgumentError('fault.at', `'lookup' for '${input.effect}', which is a DNS error`, at);
  const effect =
    at === 'lookup'
      ? checkEnum("At 'lookup', fault.effect", input.effect, LOOKUP_EFFECTS)
      : checkEnum('fault.effect', input.effect, [...CONNECTION_EFFECTS, 'alert']);
  if (effect === 'alert' && at !== 'handshake') {
    throw createArgumentError('fault.at', "'handshake' for an 'alert', which answers a ClientHello", at);
  }
  if (input.code !== undefined && effect !== 'alert') {
    throw new TypeError(`fault.code applies to 'alert', not to '${effect}'.`);
  }
  return {
    at,
    effect,
    delay: checkFaultDelay(effect, input.delay),
    code: checkOptional(input.code, (code) => checkInteger('fault.code', code, 0, 255)),
  };
}

/** Throws if a server with these `capabilities` cannot inject the fault. */
export function checkFaultSupported(
  { at, effect }: Pick<Fault | ConnectionFault, 'at' | 'effect'>,
  capabilities: Capabilities,
): void {
  if (effect === 'reset' && capabilities.isUnixSocket) {
    throw new TypeError("A Unix socket has no reset. Use effect: 'close', or listen on a port.");
  }
  if (isHttp2Effect(effect) && !capabilities.hasHttp2) {
    throw new TypeError(`'${effect}' is an HTTP/2 frame. Start the server with http2: true.`);
  }
  if (at === 'handshake' && !capabilities.hasHttps) {
    throw new TypeError(
      "A fault at 'handshake' needs TLS. Start the server with https: true, or use at: 'accept'.",
    );
  }
}

function checkFaultDelay(effect: string, value: unknown): number | undefined {
  if (value !== undefined) return checkDuration('fault.delay', value);
  if (effect !== 'pause') return undefined;
  throw createArgumentError(
    'fault.delay',
    "the duration of the 'pause', such as '500ms' (to pause indefinitely, use 'hang')",
    value,
  );
}
