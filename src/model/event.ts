import { createSharedKey } from '../platform/native.ts';
import type { RawHead } from './headers.ts';
import type { PathParams } from './pattern/pattern.ts';
import type { BodyData, ConnectionInfo, HeadData, ReceivedRequest } from './request/request.ts';

/**
 * How an exchange or a connection ended.
 *
 * - `'completed'`: normally.
 * - `'aborted'`: the client disconnected first.
 * - `'timeout'`: `timeout` or `idleTimeout` expired.
 * - `'fault'`: a scripted fault was injected.
 * - `'error'`: a handler threw, or the server rejected the client's input.
 * - `'closed'`: the server was closed or dropped its connections, as in `dropConnections()`, an earlier reply ended the
 *   connection, or a `websocket` or `upgrade` function destroyed it.
 * @category Seeing requests
 */
export type Outcome = 'completed' | 'aborted' | 'timeout' | 'fault' | 'error' | 'closed';

/**
 * A request, with its response and outcome.
 * @category Seeing requests
 */
export interface Exchange {
  /** The request. */
  readonly request: ReceivedRequest;
  /** The response that was sent. Missing if no complete head was sent, and for a `raw` reply. */
  readonly response?: {
    /** The status code. */
    readonly status: number;
    /** The headers by lower-case name, with repeated values joined. */
    readonly headers: Readonly<Record<string, string>>;
    /** The number of body bytes written, after `encoding` and before chunk framing. */
    readonly bytes: number;
  };
  /** How the exchange ended. */
  readonly outcome: Outcome;
  /** Milliseconds from the arrival of the request head to the end of the exchange. */
  readonly duration: number;
}

/** The non-enumerable key under which an `Exchange` stores the label of its disturbance, for the CLI to print. */
export const DISTURBANCE_LABEL = Symbol.for(createSharedKey('disturbance'));

/**
 * A connection-level event, which is not part of any exchange.
 * @category Seeing requests
 */
export type ConnectionEvent =
  | {
      /** A client connected. */
      readonly type: 'connection-open';
      /** The connection. */
      readonly connection: ConnectionInfo;
    }
  | {
      /** A client connected, and the server refused the connection. */
      readonly type: 'connection-refuse';
      /** The connection. */
      readonly connection: ConnectionInfo;
      /** The option whose limit was reached. */
      readonly reason: 'maxconn';
      /** A description of the limit and its value. */
      readonly message: string;
    }
  | {
      /** A connection ended, and no longer counts toward `maxconn`. */
      readonly type: 'connection-close';
      /** The connection. */
      readonly connection: ConnectionInfo;
      /**
       * `'client'` if the client closed the connection, `'completed'` if the server did after a reply; otherwise as in
       * {@link Outcome}.
       */
      readonly reason: 'client' | Exclude<Outcome, 'aborted'>;
      /** A description of the reason. */
      readonly message: string;
    }
  | {
      /** A TLS handshake failed. */
      readonly type: 'tls-error';
      /** The connection. */
      readonly connection: ConnectionInfo;
      /** The error code from Node or OpenSSL. */
      readonly code: string;
      /** A description of the error. */
      readonly message: string;
    }
  | {
      /** A request or a WebSocket frame was malformed, or exceeded one of the `limits`. */
      readonly type: 'bad-request';
      /** The connection. */
      readonly connection: ConnectionInfo;
      /** 400, 413 or 431. */
      readonly status: number;
      /** A description of the error. */
      readonly message: string;
      /** The bytes that were being read. */
      readonly bytes: Buffer;
    };

/**
 * Any event that a server emits.
 * @category Seeing requests
 */
export type ServerEvent =
  | ConnectionEvent
  | {
      /** `'request-head'` when the head has arrived, and `'request'` when the body has arrived or was interrupted. */
      readonly type: 'request-head' | 'request';
      /** The request. With `'request-head'`, its body is empty. */
      readonly request: ReceivedRequest;
    }
  | {
      /** An exchange ended. */
      readonly type: 'exchange';
      /** The exchange. */
      readonly exchange: Exchange;
    }
  | {
      /** A handler threw, or a body stream failed. */
      readonly type: 'handler-error';
      /** The request that was being answered. */
      readonly request: ReceivedRequest;
      /** The thrown value, or a copy of it with `forked`. */
      readonly error: unknown;
    }
  | {
      /** A WebSocket message was received from a client. */
      readonly type: 'message';
      /** The request that opened the WebSocket. */
      readonly request: ReceivedRequest;
      /** Text for a text message, bytes for a binary one. */
      readonly data: string | Buffer;
    };

/** A response as recorded by the transport. */
export interface SentResponse {
  readonly status: number;
  readonly head: RawHead;
  bytes: number;
}

/**
 * Why a request matched no route.
 *
 * - `'excess'`: it matches an expectation that is exhausted.
 * - `'variant'`: it matches the method, host and path of an exhausted expectation, but not its other parts.
 * - `'stray'`: it is unrelated to any exhausted expectation.
 * - `'fixed-route'`: like `'stray'`, but a fixed route answered it.
 */
export type UnmatchedKind = 'excess' | 'variant' | 'stray' | 'fixed-route';

/** An event that the engine emits. For each request, `'head'`, `'body'` and `'end'` are emitted once, in that order. */
export type EngineEvent =
  | ConnectionEvent
  | { readonly type: 'head'; readonly head: HeadData }
  | { readonly type: 'body'; readonly id: number; readonly body: BodyData }
  | {
      readonly type: 'end';
      readonly id: number;
      readonly response: SentResponse | undefined;
      readonly outcome: Outcome;
      readonly durationMs: number;
    }
  | { readonly type: 'match'; readonly id: number; readonly routeId: number; readonly params: PathParams }
  | { readonly type: 'hold'; readonly id: number; readonly routeId: number; readonly params: PathParams }
  /** The disturbance `label` was applied to request `id`. Emitted after the disturbance's `'match'` event. */
  | { readonly type: 'disturb'; readonly id: number; readonly label: string }
  /** A `'wait'` step at `'routing'`, as in `'late-request'`, has started if `isWaiting` is true, or else has ended. */
  | { readonly type: 'late'; readonly id: number; readonly isWaiting: boolean }
  | {
      readonly type: 'unmatched';
      readonly id: number;
      readonly reasons: readonly string[];
      readonly unmatchedKind: UnmatchedKind;
    }
  /** A request was malformed, or its head was too large. `requestLine` is set if it is known. */
  | {
      readonly type: 'unreadable';
      readonly epoch: number;
      readonly requestLine: string | undefined;
      readonly reason: string;
    }
  /** A `failConnections` fault was injected. */
  | { readonly type: 'connection-fault'; readonly epoch: number }
  /** The timestamp of the next event. Sent only by a worker, whose events may be read late. */
  | { readonly type: 'time'; readonly time: number }
  | { readonly type: 'error'; readonly head: HeadData; readonly error: unknown }
  | { readonly type: 'message'; readonly id: number; readonly data: string | Buffer };

/** Whether a worker must send a `'time'` event before `event`, which is in the timeline but has no timestamp. */
export function needsTimestamp(event: EngineEvent): boolean {
  return (
    event.type === 'error' || event.type === 'message' || event.type === 'disturb' || 'connection' in event
  );
}
