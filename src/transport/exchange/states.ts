// The state machines of an exchange and of its upload.
//
// An exchange begins when a request's head has arrived. Two things then proceed concurrently: the request's body is
// received (the `Upload`), and a reply is chosen and sent. The exchange's state follows the reply. The upload matters
// only at the end: the 'end' event is emitted once both have finished, and an early reply may finish first.
//
// A reply is chosen once. If it fails before any of its bytes are sent, it is withdrawn, and a 500 is chosen instead.
// After that, an error can only abort the reply.
//
// The 'stop' event finishes the reply, whether by its last byte or by a closed connection. The state at that time
// decides the outcome: a client that disconnects in the 'delivered' state has not aborted the exchange.
//
// Only `OpenExchange` and `Upload` make these transitions. An unlisted transition is a bug in the server. It leaves the
// state unchanged, and is reported like a handler's error, so that it fails the test that caused it.

/** The state of an exchange's reply. */
export type ExchangeState =
  /** No reply has been chosen. */
  | 'routing'
  /** Like 'routing', but the request must be handled even if its connection closes. */
  | 'detached'
  /** The connection closed in the 'detached' state. */
  | 'disconnected'
  /** The reply is waiting for earlier replies, or for its delay. */
  | 'waiting'
  /** The final response has begun. */
  | 'sending'
  /** The body has been sent up to its Content-Length. */
  | 'delivered'
  /** A fault was injected, and its effect will end the exchange. */
  | 'faulted'
  /** The reply has finished, but the request's body has not. */
  | 'draining'
  | 'ended';

/** The events that change an `ExchangeState`. */
export type ExchangeEvent =
  | 'detach'
  | 'disconnect'
  | 'attach'
  | 'choose'
  | 'withdraw'
  | 'begin'
  | 'deliver'
  | 'inject'
  | 'stop'
  | 'drain';

type TransitionTable<State extends string, Event extends string> = Readonly<
  Record<State, Partial<Record<Event, State>>>
>;

/** The state of an exchange after each event. */
export const EXCHANGE_TRANSITIONS: TransitionTable<ExchangeState, ExchangeEvent> = {
  // 'inject' is allowed here because a listener or a backend can reset the connection before it has answered.
  routing: { choose: 'waiting', detach: 'detached', inject: 'faulted', stop: 'draining' },
  detached: { attach: 'routing', disconnect: 'disconnected' },
  disconnected: { attach: 'routing' },
  waiting: { withdraw: 'routing', begin: 'sending', inject: 'faulted', stop: 'draining' },
  sending: { deliver: 'delivered', inject: 'faulted', stop: 'draining' },
  delivered: { inject: 'faulted', stop: 'draining' },
  // 'deliver' is allowed here because on HTTP/2, the bytes that precede a fault are sent after the 'inject' event.
  faulted: { deliver: 'faulted', stop: 'draining' },
  draining: { drain: 'ended' },
  ended: {},
};

/** The state of a request's body. */
export type UploadState =
  | 'receiving'
  /** Like 'receiving', but a fault will end the body at a byte offset. */
  | 'capped'
  | 'complete'
  /** The client or its connection ended the body prematurely. */
  | 'truncated'
  /** A fault has ended the body, and the rest is ignored. */
  | 'dropped'
  /** The request was malformed or too large, and the rest is ignored. */
  | 'rejected';

/** The events that change an `UploadState`. */
export type UploadEvent = 'cap' | 'complete' | 'truncate' | 'drop' | 'reject';

/** The state of an upload after each event. */
export const UPLOAD_TRANSITIONS: TransitionTable<UploadState, UploadEvent> = {
  receiving: { cap: 'capped', complete: 'complete', truncate: 'truncated', reject: 'rejected' },
  capped: { drop: 'dropped', complete: 'complete', truncate: 'truncated', reject: 'rejected' },
  // 'reject' is allowed here because an oversized HTTP/2 head is rejected even if no body follows it.
  complete: { reject: 'rejected' },
  truncated: {},
  dropped: {},
  rejected: {},
};

/** Creates the error for a transition that is not in its table. */
export function createTransitionError(state: string, event: string): Error {
  return new Error(`This is a bug in http-sparring: '${event}' cannot happen in the state '${state}'.`);
}
