import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import type { Reply } from '../../model/reply/reply.ts';
import type { ResponderContext } from '../../model/reply/responder.ts';

/** The argument of a `FixedRouteHandler`. */
export interface FixedRouteInput {
  readonly request: RecordedRequest;
  readonly context: ResponderContext;
  /** The part of the path that holds the route's parameters, not decoded. Undefined if it is empty. */
  readonly parameterPath: string | undefined;
}

/** Returns the reply of one fixed route. May throw a `ParameterError`. */
export type FixedRouteHandler = (input: FixedRouteInput) => Reply | Promise<Reply>;

/** A `Content-Type` without a charset, because some routes return the client's bytes, whose encoding is unknown. */
export const PLAIN_TEXT_HEADERS = { 'Content-Type': 'text/plain' } as const;
