import type { Observable } from 'rxjs';
import type { Disturbance } from '../model/disturbance/disturbance.ts';
import type { ConnectionFault } from '../model/disturbance/fault.ts';
import type { Duration } from '../model/duration.ts';
import type { Exchange, ServerEvent } from '../model/event.ts';
import type { Pattern } from '../model/pattern/pattern.ts';
import type { Answer, Handler } from '../model/reply/reply.ts';
import type { ReceivedRequest } from '../model/request/request.ts';
import type { ServerTls } from '../tls/index.ts';

/**
 * The options of `nextRequest()` and `nextExchange()`.
 * @category Seeing requests
 */
export interface WaitOptions {
  /** How long to wait before rejecting. Defaults to `'3s'`. May be `Infinity`. */
  readonly timeout?: Duration;
  /** When this signal is aborted, the wait rejects with `signal.reason`. */
  readonly signal?: AbortSignal;
}

/**
 * The options of `route()`.
 * @category Answering
 */
export interface RouteOptions {
  /** The number of requests that the route answers before it is removed. Unlimited by default. */
  readonly times?: number;
  /**
   * Answers as soon as the request head is received. `request.body` is empty, `100 Continue` is sent only if the
   * handler reads `context.body`, and any unread part of the body is discarded.
   */
  readonly early?: boolean;
  /** If true, verification does not fail when the route is unused. */
  readonly optional?: boolean;
}

/**
 * A handle to a route, an expectation or a disturbance.
 * @category Answering
 */
export interface Route {
  /** The requests in the journal that this route matched, with the `params` that its pattern captured. */
  readonly requests: readonly ReceivedRequest[];
  /** Removes the route from the server. A second call has no effect. */
  remove(): void;
}

/**
 * A request that is held until the test answers it.
 * @category Answering
 */
export interface Intercepted {
  /** The request, with the `params` that the pattern captured. */
  readonly request: ReceivedRequest;
  /**
   * Sends `answer`, and throws if called again. Resolves when the exchange has ended, even if the client has already
   * disconnected.
   */
  reply(answer: Answer): Promise<Exchange>;
}

/**
 * The server's counters since it started or was last reset.
 * @category Starting a server
 */
export interface Stats {
  /** The number of requests received, including those counted in `forgotten`. */
  readonly requests: number;
  /** The number of requests that the journal has dropped to stay within the `history` limits. */
  readonly forgotten: number;
  /** The number of connections accepted, excluding those refused because of `maxconn`. */
  readonly connections: number;
  /** The number of connections that are currently open. */
  readonly openConnections: number;
  /** The highest number of connections that were open at the same time. */
  readonly peakConnections: number;
}

/**
 * A running server. Its Observables do not replay earlier values, never emit an error, and complete when the server
 * closes.
 * @category Starting a server
 */
export interface TestServer<State = unknown> {
  /** The root URL, with a trailing slash. Its scheme is `https:` if the `https` option is enabled. */
  readonly uri: string;
  /** `uri` without the trailing slash, for a client that concatenates a base URL and a path. */
  readonly origin: string;
  /** The `address` option, or the path of the Unix socket. */
  readonly address: string;
  /** The port that the server listens on, or 0 for a Unix socket. */
  readonly port: number;
  /** The absolute path of the served directory. Reading this property throws without the `directory` option. */
  readonly directory: string;
  /**
   * The certificates that a client needs to trust the server. Reading this property throws without the `https` option.
   */
  readonly tls: ServerTls;
  /**
   * Environment variables that route a child process's requests to this server without changing their URLs. They set
   * the server as the proxy and, with `https`, include `tls.env`. Spread them after `process.env`. Reading this
   * property throws if the server listens on a Unix socket.
   */
  readonly env: Readonly<Record<string, string>>;
  /**
   * Emits each request when its body is complete or was interrupted. Unless the server is `forked`, this happens before
   * the request is answered.
   * @example
   * ```js
   * const paths = [];
   * server.requests$.subscribe((request) => paths.push(request.path));
   *
   * await fetch(server.url('/orders'));
   * assert.deepEqual(paths, ['/orders']);
   * ```
   */
  readonly requests$: Observable<ReceivedRequest>;
  /** Emits each exchange when it ends. */
  readonly exchanges$: Observable<Exchange>;
  /** Emits every event: connections, requests, exchanges and errors. */
  readonly events$: Observable<ServerEvent>;
  /** A snapshot of the requests in the journal, oldest first. */
  readonly requests: readonly ReceivedRequest[];
  /** A snapshot of the exchanges in the journal, in the order in which they ended. */
  readonly exchanges: readonly Exchange[];
  /** A snapshot of the request and connection counters. */
  readonly stats: Stats;
  /**
   * Returns the absolute URL of `path` on this server. `path` is not encoded or normalized, and its leading slash is
   * optional.
   */
  url(
    path?: string,
    options?: {
      /** Replaces the scheme of `uri`. */
      readonly scheme?: 'http' | 'https' | 'ws' | 'wss';
      /** Replaces the host of `uri`. The port is unchanged. */
      readonly host?: string;
    },
  ): string;
  /**
   * Resolves with the oldest request that matches `pattern` and that no earlier call has returned, whether it arrived
   * before or after this call. After `timeout`, it rejects with an error that lists the requests received instead.
   * @example
   * ```js
   * void fetch(server.url('/metrics'), { method: 'POST', body: '{"clicks":3}' });
   *
   * const request = await server.nextRequest('POST /metrics');
   * assert.deepEqual(request.json(), { clicks: 3 });
   * ```
   */
  nextRequest(
    pattern?: Pattern,
    options?: WaitOptions & {
      /** Resolves as soon as the request head is received, without waiting for the body. */
      readonly early?: boolean;
    },
  ): Promise<ReceivedRequest>;
  /** Like `nextRequest()`, but resolves with the exchange once it has ended. */
  nextExchange(pattern?: Pattern, options?: WaitOptions): Promise<Exchange>;
  /**
   * Resolves when no data is in flight between the server and the clients in this process: the server has handled what
   * the clients sent, and the clients have read what the server wrote. It uses real time, and does not wait for a
   * delay, a hang, a held request, a client's timer or a client that has stopped reading. Inside `fastForward`, virtual
   * time does not advance during the wait.
   */
  settle(options?: {
    /** How long to wait for the traffic to stop before rejecting. Defaults to `'3s'`. May be `Infinity`. */
    readonly timeout?: Duration;
  }): Promise<void>;
  /**
   * Throws one error that lists every problem since the server started or was last reset: each request that nothing
   * answered, each route, expectation, disturbance or `failConnections()` fault that has uses left, and each pending
   * wait.
   */
  verify(): void;
  /**
   * Returns a human-readable line for each event since the server started or was last reset, with its time and
   * connection id.
   */
  timeline(): string;
  /**
   * Returns and clears the errors that handlers and subscribers have thrown, so that `reset()` and `close()` do not
   * throw them.
   */
  takeErrors(): unknown[];
  /**
   * Adds a route that answers the requests that match `pattern`. Newer routes take precedence. If `answer` is an array,
   * its entries are used in order, and the last one repeats.
   * @example
   * ```js
   * server.route('GET /users/:id', ({ params }) => ({ json: { id: params.id } }));
   *
   * assert.deepEqual(await (await fetch(server.url('/users/7'))).json(), { id: '7' });
   * ```
   */
  route(
    pattern: Pattern,
    answer: Answer | Handler<State> | readonly (Answer | Handler<State>)[],
    options?: RouteOptions,
  ): Route;
  /**
   * Adds an expectation, which requires a request that matches `pattern` and answers it. If `answer` is an array, one
   * request is required per entry. Expectations are matched oldest first, and before all routes. The request's query,
   * JSON and form must have no fields beyond those in `pattern`. `reset()` and `close()` fail if a required request is
   * missing, or if an extra one arrived that nothing else answered.
   * @example
   * ```js
   * server.expect({ method: 'POST', path: '/users', json: { name: 'Ada' } }, { status: 201 });
   *
   * await fetch(server.url('/users'), { method: 'POST', body: '{"name":"Ada"}' });
   * await server.close();
   * ```
   */
  expect(
    pattern: Pattern,
    answer: Answer | Handler<State> | readonly (Answer | Handler<State>)[],
    options?: {
      /**
       * The number of required requests. Defaults to 1. `Infinity` means one or more. Not allowed if `answer` is an
       * array.
       */
      readonly times?: number;
    },
  ): Route;
  /**
   * Injects `disturbance` into the next request that matches `pattern`, regardless of what answers that request. The
   * entries of an array are used in order, and a `null` entry leaves its request undisturbed. If several calls match a
   * request, only the newest applies.
   * @example
   * ```js
   * server.route('GET /stock', { json: { left: 3 } });
   * server.disturb('GET /stock', 'unavailable');
   *
   * assert.equal((await fetch(server.url('/stock'))).status, 503);
   * assert.equal((await fetch(server.url('/stock'))).status, 200);
   * ```
   */
  disturb(
    pattern: Pattern,
    disturbance: Disturbance | readonly (Disturbance | null)[],
    options?: {
      /**
       * The number of requests to disturb. Defaults to 1. May be `Infinity`. Not allowed if `disturbance` is an array.
       */
      readonly times?: number;
      /** If true, verification does not fail when the disturbance is injected fewer times than specified, or never. */
      readonly optional?: boolean;
    },
  ): Route;
  /**
   * While the returned Observable has a subscriber, holds each request that matches `pattern` until the test answers
   * it. Unsubscribing does not release a request that is already held.
   * @example
   * ```js
   * server.intercept('GET /job').subscribe(({ reply }) => reply({ status: 202 }));
   *
   * assert.equal((await fetch(server.url('/job'))).status, 202);
   * ```
   */
  intercept(pattern?: Pattern): Observable<Intercepted>;
  /**
   * Injects `fault` into the next new connections, before any request is read. The faults of several calls are injected
   * in call order.
   * @example
   * ```js
   * server.failConnections({ at: 'accept', effect: 'reset', delay: '10ms' });
   *
   * await assert.rejects(fetch(server.uri));
   * ```
   */
  failConnections(
    fault: ConnectionFault,
    options?: {
      /** The number of connections to fail. Defaults to 1. May be `Infinity`. */
      readonly times?: number;
      /** If true, verification does not fail when the fault is injected fewer times than specified, or never. */
      readonly optional?: boolean;
    },
  ): void;
  /** Abruptly closes every open connection, whether idle or busy. The server keeps listening. */
  dropConnections(): Promise<void>;
  /** Abruptly closes every open connection, and stops listening. */
  goOffline(options?: {
    /**
     * The effect on new connection attempts. Defaults to `'refuse'`. With `'hang'`, they neither succeed nor fail, so a
     * client's connect timeout fires. `goOffline()` rejects if the OS does not support `'hang'`.
     */
    readonly effect?: 'refuse' | 'hang';
  }): Promise<void>;
  /** Resumes listening on the same port after `goOffline()`. */
  goOnline(): Promise<void>;
  /**
   * Clears the routes, expectations, disturbances, interceptions, faults, journal and counters, and rejects pending
   * waits. It throws the same failures as `close()`. If the result is not awaited, the reset takes effect immediately.
   * If the result is awaited, `reset()` first waits up to one second for the requests that this thread has sent, so
   * that they count towards the test that is ending.
   * @example
   * ```js
   * server.expect('POST /metrics', { status: 204 });
   *
   * fetch(server.url('/metrics'), { method: 'POST' }).catch(() => {});
   * await server.reset();
   * ```
   */
  reset(): Pick<Promise<void>, 'then' | 'catch' | 'finally'>;
  /**
   * Closes the server and all its connections. It then rejects if there is a handler error that `takeErrors()` has not
   * returned, a failed expectation, a scripted failure that was never injected, or a mistyped path (a route is unused
   * while a request matched no route). With `strict`, it also rejects for every problem that `verify()` reports.
   *
   * If a request that this thread has sent could change the result, `close()` first waits up to one second for that
   * request. Calling `close()` twice is safe, and the journal remains readable.
   */
  close(): Promise<void>;
  /** The same as `close()`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>;
}
