// Calls a handler to get its reply. The expensive properties of a context are created lazily.
import type { Readable } from 'node:stream';
import type { Capabilities } from '../model/disturbance/fault.ts';
import { checkReply, describeUnreadBodyRequirement } from '../model/reply/check-reply.ts';
import type { CheckedReply } from '../model/reply/response-spec.ts';
import type { Handler, HandlerContext } from '../model/reply/reply.ts';
import type { ResponderContext } from '../model/reply/responder.ts';
import type { RecordedRequest } from '../model/request/recorded-request.ts';
import { isThenable } from '../model/values.ts';
import type { Clock } from '../platform/server-clock.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { awaitPromise, type Coroutine } from './coroutine.ts';
import type { RouteTable } from './route-table.ts';

/**
 * Returns the reply of `handler`, or undefined if it declines `request`. `isEarlyRoute` is true if the route matches as
 * soon as the head arrives, before the body is read.
 */
export function* callHandler(
  handler: Handler<unknown>,
  exchange: OpenExchange,
  request: RecordedRequest,
  isEarlyRoute: boolean,
): Coroutine<CheckedReply | undefined> {
  const result: unknown = handler(request.freezeForUser(), new UserHandlerContext(exchange));
  const answer = isThenable(result) ? yield* awaitPromise(exchange.trackWait(result)) : result;
  if (answer === undefined || answer === false) return undefined;
  const reply = checkReply(answer);
  const earlyOnlyFeature = isEarlyRoute ? undefined : describeUnreadBodyRequirement(reply);
  if (earlyOnlyFeature === undefined) return reply;
  throw new TypeError(
    `This handler ran after the request body was read, but ${earlyOnlyFeature} needs an unread body. ` +
      'Pass the reply directly to route(), or add the handler with { early: true }.',
  );
}

class UserHandlerContext implements HandlerContext<unknown> {
  readonly state: unknown;
  readonly #exchange: OpenExchange;
  #body: Readable | undefined;

  constructor(exchange: OpenExchange) {
    this.state = exchange.server.settings.state;
    this.#exchange = exchange;
  }

  get signal(): AbortSignal {
    return this.#exchange.signal;
  }

  get body(): Readable {
    return (this.#body ??= this.#exchange.upload.createReadStream(true));
  }
}

/** The context of a built-in responder. */
export class BuiltInContext implements ResponderContext {
  readonly capabilities: Capabilities;
  readonly #exchange: OpenExchange;
  readonly #routes: RouteTable;

  constructor(exchange: OpenExchange, capabilities: Capabilities, routes: RouteTable) {
    this.capabilities = capabilities;
    this.#exchange = exchange;
    this.#routes = routes;
  }

  get signal(): AbortSignal {
    return this.#exchange.signal;
  }

  get clock(): Clock {
    return this.#exchange.connection.clock;
  }

  listRoutePatterns(): string[] {
    return this.#routes.listPatternLabels().reverse();
  }
}
