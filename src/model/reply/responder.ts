import type { Header } from '../headers.ts';
import type { Clock } from '../../platform/server-clock.ts';
import type { Capabilities } from '../disturbance/fault.ts';
import type { RecordedRequest } from '../request/recorded-request.ts';
import type { Reply } from './reply.ts';

/** The second argument of `Responder.handleRequest`. */
export interface ResponderContext {
  /** Aborts when the exchange ends early. Created on first access. */
  readonly signal: AbortSignal;
  readonly clock: Clock;
  readonly capabilities: Capabilities;
  /** Returns the patterns of the user's routes, newest first. */
  listRoutePatterns(): string[];
}

/** A built-in set of routes. It has no access to sockets. */
export interface Responder {
  /** Answers a request whose body has arrived. Returns `undefined` to pass the request on. */
  handleRequest(
    request: RecordedRequest,
    context: ResponderContext,
  ): Reply | undefined | Promise<Reply | undefined>;
  /** Default headers for every reply. A reply's own header of the same name overrides them. */
  readonly headers?: readonly Header[];
}
