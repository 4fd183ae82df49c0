// Implements `route()`, `expect()`, `disturb()` and `intercept()` on the test's thread.
import type { Observable } from 'rxjs';
import { checkMatcherCopyable } from '../worker/packing.ts';
import type { EngineHandle } from '../model/commands.ts';
import { checkDisturbance } from '../model/disturbance/disturbance.ts';
import type { Capabilities } from '../model/disturbance/fault.ts';
import { sanitizeLine } from '../model/escape.ts';
import type { Exchange } from '../model/event.ts';
import { checkOptional } from '../model/validation.ts';
import { compilePattern, type Matcher, type PathParams } from '../model/pattern/pattern.ts';
import { checkReply, describeUnreadBodyRequirement } from '../model/reply/check-reply.ts';
import { createTextResponse, toCheckedReply } from '../model/reply/response-spec.ts';
import type { ReceivedRequest } from '../model/request/request.ts';
import { getErrorMessage } from '../model/values.ts';
import type { CallSite } from '../platform/caller.ts';
import { waitForIoPoll } from '../platform/event-loop.ts';
import { openSequence } from '../transport/exchange/chunk-source.ts';
import { checkDisturb, checkExpect, checkRoute, prepareReply } from './check-routes.ts';
import type { RunHooks } from './run-hooks.ts';
import type { ExchangeRecord } from './journal/exchange-record.ts';
import { LiveStream } from './journal/live-stream.ts';
import type { Recorder } from './journal/recorder.ts';
import type { PendingRoute } from './verification/unused-setup.ts';
import type { Intercepted, Route } from './test-server.ts';

/** The matcher of an interception without a pattern. It matches every request except CONNECT. */
const MATCH_ALL: Matcher = { label: '*' };

const GET_REQUESTS = Symbol('list');

/**
 * The `requests` getter, shared by all routes. A getter per route would retain its server until V8's next full garbage
 * collection.
 */
const REQUESTS_DESCRIPTOR: PropertyDescriptor = {
  get(this: { [GET_REQUESTS](): readonly ReceivedRequest[] }) {
    return this[GET_REQUESTS]();
  },
  enumerable: true,
  configurable: true,
};

/** The routes, expectations, disturbances and interceptions of one server. */
export class RouteRegistry {
  readonly #engine: EngineHandle;
  readonly #capabilities: Capabilities;
  readonly #recorder: Recorder;
  readonly #interceptions = new Map<number, LiveStream<Intercepted>>();
  readonly #isForked: boolean;
  #lastId = 0;
  #isEnded = false;
  #shouldReuseExpectations = false;

  constructor(engine: EngineHandle, recorder: Recorder, capabilities: Capabilities, isForked: boolean) {
    recorder.onHold = (routeId, record, params) => this.#emitHeldRequest(routeId, record, params);
    this.#recorder = recorder;
    this.#engine = engine;
    this.#capabilities = capabilities;
    this.#isForked = isForked;
  }

  addRoute(pattern: unknown, answer: unknown, options: unknown, callSite: CallSite): Route {
    const { expectedCount, ...checked } = checkRoute(pattern, answer, options, this.#capabilities);
    const route = { id: ++this.#lastId, callSite, ...checked };
    this.#engine.dispatchCommand({ type: 'add-route', route });
    return this.#createRouteHandle({ kind: 'route', route, expectedCount, useCount: 0 });
  }

  addExpectation(pattern: unknown, answer: unknown, options: unknown, callSite: CallSite): Route {
    const { expectedCount, ...checked } = checkExpect(pattern, answer, options, this.#capabilities);
    const route = {
      id: ++this.#lastId,
      callSite,
      expectation: { isReusable: this.#shouldReuseExpectations },
      ...checked,
    };
    this.#engine.dispatchCommand({ type: 'add-route', route });
    return this.#createRouteHandle({ kind: 'expectation', route, expectedCount, useCount: 0 });
  }

  addDisturbance(pattern: unknown, disturbance: unknown, options: unknown, callSite: CallSite): Route {
    const { expectedCount, ...checked } = checkDisturb(pattern, disturbance, options, this.#capabilities);
    const route = { id: ++this.#lastId, callSite, ...checked };
    this.#engine.dispatchCommand({ type: 'add-disturbance', route });
    return this.#createRouteHandle({ kind: 'disturbance', route, expectedCount, useCount: 0 });
  }

  /**
   * Lets `hooks` select a disturbance for each request. The disturbance is added when the request head arrives, so it
   * is the newest and takes precedence.
   */
  installHooks(hooks: RunHooks): void {
    this.#shouldReuseExpectations = hooks.isDisturbedRun;
    this.#recorder.onDisturb = (record) => hooks.onDisturbanceInjected(record);
    this.#recorder.onHead = (record) => {
      const name = hooks.selectDisturbance(record);
      if (name === undefined) return;
      const { id, method } = record.head;
      const matcher: Matcher = {
        label: name,
        method,
        where: (request) => request.id === id,
        isExpensive: true,
      };
      const answers = [checkDisturbance(name, this.#capabilities)];
      const route = { id: ++this.#lastId, callSite: 'explore()', matcher, answers, times: 1, isEarly: true };
      this.#engine.dispatchCommand({ type: 'add-disturbance', route });
    };
  }

  createInterception(pattern: unknown, callSite: CallSite): Observable<Intercepted> {
    const matcher = checkOptional(pattern, compilePattern) ?? MATCH_ALL;
    // Check now that `matcher` can be copied to the worker. An error during `subscribe` would go to the subscriber.
    if (this.#isForked) checkMatcherCopyable(matcher);
    let id = 0;
    const markSubscribed = this.#recorder.journal.verificationState.addInterception({
      label: matcher.label,
      site: callSite,
    });
    const stream = new LiveStream<Intercepted>({
      onSubscribe: () => {
        markSubscribed();
        this.#recorder.flushEvents();
        if (this.#isEnded || stream.hasSubscribers) return !this.#isEnded;
        this.#interceptions.set((id = ++this.#lastId), stream);
        const route = { id, matcher, callSite, answers: [], times: Infinity, isEarly: false };
        this.#engine.dispatchCommand({ type: 'add-route', route });
        return true;
      },
      onLastUnsubscribe: () => this.#removeInterception(id),
      onSubscriberError: (error) =>
        this.#recorder.errors.addSubscriberError(error, `intercept(), for ${matcher.label}`),
    });
    return stream.observable;
  }

  /**
   * Completes the streams of the interceptions, which the engine has already removed. If `isFinal`, later interceptions
   * complete immediately.
   */
  completeInterceptions(isFinal: boolean): void {
    this.#isEnded ||= isFinal;
    const streams = [...this.#interceptions.values()];
    this.#interceptions.clear();
    for (const stream of streams) stream.complete();
  }

  #createRouteHandle(pendingRoute: PendingRoute): Route {
    const { id, isEarly } = pendingRoute.route;
    const engine = this.#engine;
    const { journal } = this.#recorder;
    journal.verificationState.addRoute(pendingRoute);
    const getRequests = (): readonly ReceivedRequest[] => {
      engine.flushEvents();
      return journal.getRouteRequests(id, isEarly);
    };
    const remove = (): void => {
      journal.verificationState.removeRoute(id);
      engine.dispatchCommand({ type: 'remove-route', route: id });
    };
    const route = Object.defineProperty({}, GET_REQUESTS, { value: getRequests });
    return Object.assign(Object.defineProperty(route, 'requests', REQUESTS_DESCRIPTOR), { remove }) as Route;
  }

  #removeInterception(routeId: number): void {
    this.#interceptions.delete(routeId);
    const removeRoute = (): void => this.#engine.dispatchCommand({ type: 'remove-route', route: routeId });
    if (!this.#isForked) return removeRoute();
    this.#engine.dispatchCommand({ type: 'abandon-route', route: routeId });
    void waitForIoPoll().then(removeRoute);
  }

  #emitHeldRequest(routeId: number, record: ExchangeRecord, params: PathParams): void {
    const { id, method, target } = record.head;
    const stream = this.#interceptions.get(routeId);
    // If `stream` is undefined, the worker held the request before it received the unsubscription. Release the request
    // only after an I/O poll, because the test may be about to subscribe again.
    if (!stream)
      return void waitForIoPoll().then(() =>
        this.#engine.dispatchCommand({ type: 'answer', id, reply: undefined }),
      );
    const request = record.request.withParams(params);
    let state: 'held' | 'answered' | 'ended' = 'held';
    const exchangePromise = new Promise<Exchange>((resolve) => {
      record.onEnd((exchange) => {
        if (state === 'held') state = 'ended';
        resolve(Object.freeze({ ...exchange, request }));
      });
    });
    const reply = (answer: unknown): Promise<Exchange> => {
      if (state === 'answered')
        throw new Error(`${sanitizeLine(`${method} ${target}`)} has already been answered.`);
      const checked = prepareReply(checkReply(answer), this.#capabilities);
      const { content } = checked.spec;
      const unreadRequestFeature = describeUnreadBodyRequirement(checked);
      if (unreadRequestFeature) {
        throw new TypeError(
          `The body of an intercepted request has already been read, which is too late for ${unreadRequestFeature}. Use route().`,
        );
      }
      if (state === 'held') this.#engine.dispatchCommand({ type: 'answer', id, reply: checked });
      // The request is no longer held, so cancel the unsent reply's body: a stream may hold a file open.
      else if ('items' in content) openSequence(content, () => undefined).cancel();
      state = 'answered';
      return exchangePromise;
    };
    const errors: unknown[] = [];
    stream.emit({ request, reply }, (error) => errors.push(error));
    if (errors.length === 0 || state !== 'held') return;
    state = 'ended';
    this.#engine.dispatchCommand({
      type: 'answer',
      id,
      reply: toCheckedReply(createTextResponse(500, getErrorMessage(errors[0]))),
    });
  }
}
