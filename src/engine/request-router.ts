// Tries the responders for one request in priority order, until one answers it.
import { applyCacheValidation } from '../responders/static-files/conditions.ts';
import { serveEarlyFixedRoute, fixedRoutesResponder } from '../responders/fixed-routes/index.ts';
import type { RouteAnswer, RouteSpec } from '../model/commands.ts';
import type { Capabilities } from '../model/disturbance/fault.ts';
import { addHeadersStep } from '../model/disturbance/steps.ts';
import { sanitizeLine } from '../model/escape.ts';
import { findHeader } from '../model/headers.ts';
import type { PathParams } from '../model/pattern/path.ts';
import { checkReply } from '../model/reply/check-reply.ts';
import {
  EMPTY_RESPONSE,
  type CheckedReply,
  isReadyToSend,
  mergeResponses,
  type ResponseSpec,
  toCheckedReply,
} from '../model/reply/response-spec.ts';
import type { Handler } from '../model/reply/reply.ts';
import type { Responder } from '../model/reply/responder.ts';
import { RecordedRequest } from '../model/request/recorded-request.ts';
import { PENDING_BODY, type HeadData } from '../model/request/request.ts';
import { isThenable, EMPTY_ARRAY } from '../model/values.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { sendAnswer, handleReplyError } from '../transport/exchange/sender.ts';
import { injectUploadFault } from '../transport/exchange/upload-steps.ts';
import { callHandler, BuiltInContext } from './handler-call.ts';
import { isPreflight, createPreflightResponse } from './cors.ts';
import { applySteps, awaitBody, deliverReply, type DeferredReply } from './delivery.ts';
import { awaitPromise, createCompletedCoroutine, type Coroutine, runCoroutine } from './coroutine.ts';
import type { Interceptions } from './interceptions.ts';
import type { RouteTable } from './route-table.ts';
import { reportUnmatchedRequest } from './unmatched.ts';
import { createConnectResponse } from './upgrade.ts';

/** Everything that can answer a request. */
export interface Responders {
  readonly routes: RouteTable;
  readonly interceptions: Interceptions;
  readonly handler: Handler<unknown> | undefined;
  readonly builtInResponders: readonly Responder[];
  readonly capabilities: Capabilities;
}

/** The origin of a reply: a route's ID, the `handler` or `fallback` option, or the server itself. */
type ReplySource = number | 'handler' | 'fallback' | 'server';

/**
 * The rewrites that a request has passed through. `outerSpec` is the spec of the latest `rewrite` reply, which is
 * overlaid on the final response. `sources` has the source of each rewrite.
 */
interface RewriteState {
  readonly outerSpec: ResponseSpec;
  readonly sources: readonly ReplySource[];
}

const MAX_REWRITE_COUNT = 20;
const HANDLED = createCompletedCoroutine(true);

/** Routes one request. The coroutines that return a boolean return whether the request was handled. */
export class RequestRouter {
  readonly #exchange: OpenExchange;
  readonly #responders: Responders;
  /** The request head that responders receive. After a rewrite, its `target` differs from the exchange's. */
  readonly #head: HeadData;
  readonly #rewriteState: RewriteState | undefined;
  /** All routes of this rank or higher have been tried. */
  #lowestTriedRank = Infinity;
  /** The pattern labels of the routes that matched but declined the request, by route ID. */
  #declinedRoutes: Map<number, string> | undefined;
  #directoryMiss: DeferredReply | undefined;

  constructor(
    exchange: OpenExchange,
    responders: Responders,
    head = exchange.head,
    rewriteState?: RewriteState,
  ) {
    this.#exchange = exchange;
    this.#responders = responders;
    this.#head = head;
    this.#rewriteState = rewriteState;
  }

  /** Starts routing. It runs synchronously until a step has to wait. */
  start(): void {
    runCoroutine(this.#routeRequest(), (error) => handleReplyError(this.#exchange, error));
  }

  *#routeRequest(): Coroutine<unknown> {
    const exchange = this.#exchange;
    const { server, head } = exchange;
    const { routes, interceptions } = this.#responders;
    while (!exchange.isReplyFinished) {
      const request = new RecordedRequest(this.#head, exchange.upload.body ?? PENDING_BODY);
      const routeMatch =
        head.epoch === server.epoch ? routes.active.findMatch(request, this.#lowestTriedRank) : undefined;
      if (routeMatch) exchange.hasRoute = true;
      if (routeMatch && interceptions.isPendingRemoval(routeMatch.route.id)) {
        yield* interceptions.awaitRouteChange();
      } else if (!request.complete && !routeMatch?.route.isEarly) {
        const earlyReply = routeMatch ? undefined : this.#findEarlyReply(request);
        if (earlyReply) return yield* this.#prepareAndSendReply(earlyReply, request, 'server');
        yield* awaitBody(exchange);
      } else if (!routeMatch) {
        return yield* this.#tryFallbacks(request);
      } else {
        const { route, params } = routeMatch;
        this.#lowestTriedRank = routeMatch.rank;
        if (this.#declinedRoutes?.has(route.id)) continue;
        const shouldSkip = server.settings.cors && route.matcher.method !== 'OPTIONS' && isPreflight(request);
        if (!shouldSkip && (yield* this.#tryRoute(route, params, request))) return;
        (this.#declinedRoutes ??= new Map()).set(route.id, route.matcher.label);
      }
    }
    return;
  }

  #tryRoute(route: RouteSpec, params: PathParams, matchedRequest: RecordedRequest): Coroutine<boolean> {
    const answer = this.#responders.routes.takeNextAnswer(route);
    const request = matchedRequest.withParams(params);
    if (answer === undefined) return this.#awaitInterceptor(route, request);
    this.#exchange.server.eventSink.emit({ type: 'match', id: request.id, routeId: route.id, params });
    const { source } = answer;
    return typeof source !== 'function' && request.complete
      ? this.#prepareAndSendReply(source, request, route.id)
      : this.#awaitAnswer(route, answer, request);
  }

  *#awaitInterceptor({ id }: RouteSpec, request: RecordedRequest): Coroutine<boolean> {
    const reply = yield* this.#responders.interceptions.holdRequest(this.#exchange, id, request.params);
    // No `reply` means that the interception was removed. Search all routes again, because a newer interception may
    // have replaced it.
    if (!reply) this.#lowestTriedRank = Infinity;
    return reply !== undefined && (yield* this.#prepareAndSendReply(reply, request, id));
  }

  *#awaitAnswer(
    route: RouteSpec,
    { source, isEarly }: RouteAnswer,
    matchedRequest: RecordedRequest,
  ): Coroutine<boolean> {
    const exchange = this.#exchange;
    const request =
      matchedRequest.complete || isEarly
        ? matchedRequest
        : new RecordedRequest(this.#head, yield* awaitBody(exchange), matchedRequest.params);
    const reply =
      typeof source === 'function' ? yield* callHandler(source, exchange, request, route.isEarly) : source;
    return reply !== undefined && (yield* this.#prepareAndSendReply(reply, request, route.id));
  }

  /**
   * For a request that matches no route, returns the reply that must start before the body is read, if any: `catchAll`
   * or an early fixed route.
   */
  #findEarlyReply(request: RecordedRequest): CheckedReply | undefined {
    const { catchAll, cors } = this.#exchange.server.settings;
    const { capabilities, builtInResponders, routes } = this.#responders;
    if (catchAll) return cors && isPreflight(request) ? undefined : catchAll;
    if (!builtInResponders.includes(fixedRoutesResponder)) return undefined;
    const reply = serveEarlyFixedRoute(request, new BuiltInContext(this.#exchange, capabilities, routes));
    if (reply) this.#reportFixedRouteAsUnmatched();
    return reply && checkReply(reply, fixedRoutesResponder.headers);
  }

  /**
   * Emits 'unmatched' for a request that a fixed route answers, because it may have been meant for a user's route. Does
   * nothing if there are no routes, or after a rewrite.
   */
  #reportFixedRouteAsUnmatched(): void {
    if (this.#rewriteState || this.#responders.routes.active.size === 0) return;
    this.#exchange.server.eventSink.emit({
      type: 'unmatched',
      id: this.#head.id,
      reasons: EMPTY_ARRAY,
      unmatchedKind: 'fixed-route',
    });
  }

  *#tryFallbacks(request: RecordedRequest): Coroutine<unknown> {
    const exchange = this.#exchange;
    const { cors, directory, fallback, catchAll } = exchange.server.settings;
    const { handler, builtInResponders, capabilities, routes } = this.#responders;
    if (request.method === 'CONNECT')
      return yield* this.#prepareAndSendReply(
        toCheckedReply(createConnectResponse(request)),
        request,
        'server',
      );
    if (cors && isPreflight(request))
      return yield* this.#prepareAndSendReply(
        toCheckedReply(createPreflightResponse(request)),
        request,
        'server',
      );
    if (catchAll) return yield* this.#prepareAndSendReply(catchAll, request, 'server');
    const handlerReply = handler && (yield* callHandler(handler, exchange, request, false));
    if (handlerReply && (yield* this.#prepareAndSendReply(handlerReply, request, 'handler'))) return;
    if (directory) {
      const reply = toCheckedReply({ ...EMPTY_RESPONSE, content: { kind: 'directory', mount: directory } });
      if (yield* this.#prepareAndSendReply(reply, request, 'server')) return;
    }
    const exhaustedMatch = routes.exhaustedExpectations.findMatch(request);
    // A match for an exhausted expectation makes this an excess request, unless this same request used up that
    // expectation and was declined by it.
    const excessMatch =
      exhaustedMatch && !this.#declinedRoutes?.has(exhaustedMatch.route.id) ? exhaustedMatch : undefined;
    const context = new BuiltInContext(exchange, capabilities, routes);
    for (const responder of builtInResponders) {
      // Skip the fixed routes for an excess request, such as a second `GET /` when one was expected. They are on by
      // default, and their answer would hide the excess from the test.
      if (excessMatch && responder === fixedRoutesResponder) continue;
      const result = responder.handleRequest(request, context);
      const reply = isThenable(result) ? yield* awaitPromise(result) : result;
      if (reply && responder === fixedRoutesResponder) this.#reportFixedRouteAsUnmatched();
      if (
        reply &&
        (yield* this.#prepareAndSendReply(checkReply(reply, responder.headers), request, 'server'))
      )
        return;
    }
    const canAnswerAgain = excessMatch?.route.expectation?.isReusable;
    if (canAnswerAgain && (yield* this.#tryRoute(excessMatch.route, excessMatch.params, request))) return;
    if (fallback && (yield* this.#prepareAndSendReply(fallback, request, 'fallback'))) return;
    return yield* this.#sendNotFound(request, canAnswerAgain ? undefined : excessMatch?.route);
  }

  *#sendNotFound(request: RecordedRequest, exhaustedExpectation: RouteSpec | undefined): Coroutine<unknown> {
    const exchange = this.#exchange;
    const { handler, routes } = this.#responders;
    const directoryMiss = this.#directoryMiss;
    if (
      directoryMiss?.kind === 'directory-miss' &&
      (yield* this.#sendReply(directoryMiss.reply, request, 'server'))
    )
      return;
    const declinedBy = [...(this.#declinedRoutes?.values() ?? [])];
    if (handler) declinedBy.push('the handler');
    if (directoryMiss?.isDotfile)
      declinedBy.push('the served directory, which needs dotfiles: true to serve a dotfile');
    else if (directoryMiss?.kind === 'default-404')
      declinedBy.push('the served directory, which has no such file');
    const spec = reportUnmatchedRequest(exchange, request, { routes, declinedBy, exhaustedExpectation });
    if (directoryMiss?.kind !== 'default-404')
      return yield* this.#prepareAndSendReply(toCheckedReply(spec), request, 'server');
    return yield* this.#sendReply(
      { ...directoryMiss.reply, spec: { ...directoryMiss.reply.spec, content: spec.content } },
      request,
      'server',
    );
  }

  /**
   * Overlays the spec of a preceding rewrite on `reply`, applies the request's conditional headers to a user's reply,
   * and sends it.
   */
  #prepareAndSendReply(
    reply: CheckedReply,
    request: RecordedRequest,
    source: ReplySource,
  ): Coroutine<boolean> {
    let spec = this.#rewriteState ? mergeResponses(reply.spec, this.#rewriteState.outerSpec) : reply.spec;
    const validatorHeader =
      source !== 'server' && (findHeader(spec.headers, 'etag') ?? findHeader(spec.headers, 'last-modified'));
    if (validatorHeader && isReadyToSend(spec)) spec = applyCacheValidation(spec, request);
    return this.#sendReply(spec === reply.spec ? reply : { ...reply, spec }, request, source);
  }

  #sendReply(reply: CheckedReply, request: RecordedRequest, source: ReplySource): Coroutine<boolean> {
    if (reply.steps.length > 0 || !isReadyToSend(reply.spec))
      return this.#sendOrDeferReply(reply, request, source);
    sendAnswer(this.#exchange, reply.spec);
    return HANDLED;
  }

  *#sendOrDeferReply(reply: CheckedReply, request: RecordedRequest, source: ReplySource): Coroutine<boolean> {
    const deferredReply = yield* deliverReply(this.#exchange, reply, request);
    if (!deferredReply) return true;
    const { content } = deferredReply.reply.spec;
    if (deferredReply.kind === 'rewrite' && content.kind === 'rewrite')
      return yield* this.#applyRewrite(content.target, deferredReply.reply, source);
    this.#directoryMiss ??= deferredReply;
    return false;
  }

  *#applyRewrite(path: string, { spec, steps }: CheckedReply, source: ReplySource): Coroutine<boolean> {
    const exchange = this.#exchange;
    const target = path.includes('?') ? path : path + (/\?.*/s.exec(this.#head.target)?.[0] ?? '');
    const earlierSources = this.#rewriteState?.sources ?? [];
    if (target === this.#head.target) {
      // The rewrite changes nothing, as when a catch-all route matches the path that it rewrites to. Let routing
      // continue, and apply the reply's steps only if `source` has not already rewritten this request.
      if (!earlierSources.includes(source)) yield* applySteps(exchange, addHeadersStep(steps, spec.headers));
      return injectUploadFault(exchange);
    }
    if (earlierSources.length === MAX_REWRITE_COUNT)
      throw new Error(
        `${sanitizeLine(exchange.head.target)} is in a rewrite loop: it was rewritten ${MAX_REWRITE_COUNT} times, last to ${sanitizeLine(path)}.`,
      );
    yield* applySteps(exchange, steps);
    new RequestRouter(
      exchange,
      this.#responders,
      { ...this.#head, target },
      { outerSpec: spec, sources: [...earlierSources, source] },
    ).start();
    injectUploadFault(exchange);
    return true;
  }
}
