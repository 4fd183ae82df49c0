// Selects the disturbance for a request, and executes its 'upload' and 'routing' steps.
import type { CheckedDisturbance } from '../model/disturbance/disturbance.ts';
import { findStep, isStreamRefused, type DisturbanceSteps } from '../model/disturbance/steps.ts';
import { EMPTY_RESPONSE } from '../model/reply/response-spec.ts';
import { RecordedRequest } from '../model/request/recorded-request.ts';
import { PENDING_BODY } from '../model/request/request.ts';
import { EMPTY_ARRAY } from '../model/values.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { sendAnswer } from '../transport/exchange/sender.ts';
import { applyUploadPacing, injectUploadFault } from '../transport/exchange/upload-steps.ts';
import { isPreflight } from './cors.ts';
import { awaitBody } from './delivery.ts';
import { awaitPromise, type Coroutine } from './coroutine.ts';
import { RouteTable } from './route-table.ts';

/** Holds and injects the disturbances that were added since the last reset. */
export class DisturbanceRunner {
  readonly table = new RouteTable<CheckedDisturbance | null>();
  /** The exchanges whose routing a disturbance has delayed. They stay open after their connections close. */
  readonly #lateExchanges = new Map<OpenExchange, 'waiting' | 'handled'>();

  /**
   * Injects the matching disturbance, if any, and then calls `startRouting`, unless a step prevents the request from
   * being handled.
   */
  *injectDisturbance(exchange: OpenExchange, startRouting: () => void): Coroutine<void> {
    const steps = yield* this.#selectSteps(exchange);
    const uploadFinished = applyUploadPacing(exchange, steps);
    exchange.addSteps(steps);
    if (uploadFinished) yield* awaitPromise(uploadFinished);
    if (injectUploadFault(exchange)) return;
    const isRefused = isStreamRefused(steps);
    if (isRefused || steps.some(({ at }) => at === 'routing')) yield* awaitBody(exchange);
    const waitStep = findStep(steps, 'wait', 'routing');
    if (waitStep && exchange.isUnanswered) yield* this.#delayRouting(exchange, waitStep.delay);
    if (isRefused || findStep(steps, 'replace', 'routing')) sendAnswer(exchange, EMPTY_RESPONSE);
    else startRouting();
  }

  /** Reattaches each delayed exchange to its connection, so that the exchange ends when that connection closes. */
  attachLateExchanges(): void {
    for (const exchange of this.#lateExchanges.keys()) exchange.attachToConnection();
  }

  /**
   * Aborts the exchanges that are still waiting to be routed. Called on reset, which removes the routes that would
   * handle them.
   */
  abandonLateExchanges(): void {
    this.attachLateExchanges();
    for (const [exchange, stage] of this.#lateExchanges)
      if (stage === 'waiting')
        exchange.abortReply('fault', 'The server was reset before it handled a late request.');
  }

  *#delayRouting(exchange: OpenExchange, delayMs: number): Coroutine<void> {
    const { server, connection, head } = exchange;
    exchange.detachFromConnection();
    this.#lateExchanges.set(exchange, 'waiting');
    exchange.onReplyFinished(() => this.#lateExchanges.delete(exchange));
    server.eventSink.emit({ type: 'late', id: head.id, isWaiting: true });
    yield* awaitPromise(exchange.waitForDelay(delayMs));
    server.eventSink.emit({ type: 'late', id: head.id, isWaiting: false });
    if (exchange.isReplyFinished) return;
    this.#lateExchanges.set(exchange, 'handled');
    // Reattach the exchange if no reply has finished within the server's timeouts. Otherwise a handler that waits for
    // its `signal` would never see that the client has disconnected.
    const { timeout, idleTimeout } = server.settings;
    exchange.onReplyFinished(
      connection.clock.scheduleAfter(Math.min(timeout, idleTimeout), () => exchange.attachToConnection()),
    );
  }

  *#selectSteps(exchange: OpenExchange): Coroutine<DisturbanceSteps> {
    const { head, server, upload } = exchange;
    for (let rankLimit = Infinity; head.epoch === server.epoch && !exchange.isReplyFinished;) {
      const request = new RecordedRequest(head, upload.body ?? PENDING_BODY);
      const routeMatch = this.table.active.findMatch(request, rankLimit);
      if (!routeMatch) break;
      const { route, params } = routeMatch;
      if (route.matcher.method !== 'OPTIONS' && isPreflight(request)) rankLimit = routeMatch.rank;
      else if (!request.complete && !route.isEarly) yield* awaitBody(exchange);
      else {
        const disturbance = this.table.takeNextAnswer(route);
        server.eventSink.emit({ type: 'match', id: head.id, routeId: route.id, params });
        if (disturbance) server.eventSink.emit({ type: 'disturb', id: head.id, label: disturbance.label });
        return disturbance?.steps ?? EMPTY_ARRAY;
      }
    }
    return EMPTY_ARRAY;
  }
}
