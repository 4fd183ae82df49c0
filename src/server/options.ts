import type { Duration } from '../model/duration.ts';
import type { ReplyHeaders } from '../model/headers.ts';
import type { Answer, DirectoryOptions, Handler, Reply } from '../model/reply/reply.ts';
import type { HttpsOptions } from '../tls/index.ts';

/**
 * The options of {@link serve}. An unknown key or an invalid value causes an error that names the option.
 * @category Starting a server
 */
export interface ServeOptions<State = Record<string, unknown>> {
  /**
   * The address to listen on. Defaults to `'127.0.0.1'`. `'localhost'` binds both the IPv4 and the IPv6 loopback
   * address on one port.
   */
  readonly address?: string;
  /**
   * The port to listen on, or a range `[first, last]` to scan for a free port. Defaults to a free port that `fetch`
   * does not block.
   */
  readonly port?: number | readonly [first: number, last: number];
  /** The path of a Unix socket to listen on. Cannot be combined with `address` or `port`. */
  readonly socketPath?: string;
  /** The size of the listen backlog. Defaults to the maximum that the OS allows. */
  readonly backlog?: number;
  /**
   * The maximum number of open connections, including idle ones. Further connections are closed immediately. Unlimited
   * by default.
   */
  readonly maxconn?: number;
  /**
   * Closes a connection that has transferred no bytes for this duration, at any stage, even during a scripted delay.
   * Disabled by default.
   */
  readonly timeout?: Duration;
  /**
   * Closes a connection after the server has waited this long for the client. It never interrupts a scripted delay, a
   * hang or a held request. Defaults to `timeout` if that is set, and otherwise to `'60s'`. May be `Infinity`.
   */
  readonly idleTimeout?: Duration;
  /** If false, the server closes the connection after each response. Defaults to true. */
  readonly keepAlive?: boolean;
  /** A delay before every reply. Defaults to 0. */
  readonly latency?: Duration;
  /**
   * With `'test'`, the server's delays and its `Date` header use the global timers and `Date`, so fake timers control
   * them. Certificates, and the timeouts of waits and of `close()`, always use real time. `'test'` cannot be combined
   * with `forked`. Defaults to `'real'`.
   */
  readonly clock?: 'real' | 'test';
  /** Removes the proxy environment variables, such as `HTTP_PROXY`, while any server is open. Defaults to true. */
  readonly disableProxy?: boolean;
  /** Serves HTTPS in addition to HTTP, on the same port. */
  readonly https?: boolean | HttpsOptions;
  /**
   * The hosts to capture: when this thread connects to one of them, it reaches this server, without a DNS lookup. A
   * host such as `'shop.test'` or `'*.shop.test'` is captured on every port, unless it ends in `:port`. A loopback host
   * without a port is captured only on ports 80 and 443. `'*'` matches every host except loopback. Implies
   * `https: { trust: true }`.
   */
  readonly capture?:
    | string
    | readonly string[]
    | {
        /** The host or hosts to capture. */
        readonly hosts: string | readonly string[];
        /**
         * The effect on connections to `hosts` after `close()`. With `'refuse'` (the default), they fail. With
         * `'release'`, they reach the real hosts.
         */
        readonly afterClose?: 'refuse' | 'release';
      };
  /**
   * Serves HTTP/2 in addition to HTTP/1, on the same port: h2 through ALPN, and h2c with prior knowledge. An object
   * specifies the HTTP/2 settings.
   */
  readonly http2?:
    | boolean
    | {
        /** The maximum number of streams that a client may have open on one connection. Unlimited by default. */
        readonly maxConcurrentStreams?: number;
        /** The initial flow-control window for uploads, in bytes. Defaults to 65,535. With 0, every upload stalls. */
        readonly initialWindowSize?: number;
      };
  /**
   * Handles the requests that match no route: a function, or the path or URL of a module whose default export is that
   * function.
   */
  readonly handler?: Handler<State> | string | URL;
  /**
   * A Node request listener, such as an Express app, that receives every request that matches no route or interception.
   * It persists across `reset()`, and replaces the fixed routes. Cannot be combined with `forward`, `handler`,
   * `directory`, `httpbin` or `fallback`.
   */
  readonly listener?: Reply['listener'];
  /**
   * A real backend that receives every request that matches no route or interception. It persists across `reset()`, and
   * replaces the fixed routes. Cannot be combined with `listener`, `handler`, `directory`, `httpbin` or `fallback`.
   */
  readonly forward?: Reply['forward'];
  /**
   * The value that handlers receive as `context.state`. With `forked`, handlers receive a copy, and their changes are
   * copied back to this object.
   */
  readonly state?: State;
  /** Runs the server in a worker thread, for clients that block the test's thread. */
  readonly forked?: boolean;
  /** A directory to serve files from: a path, `true` for a new temporary directory, or an options object. */
  readonly directory?: boolean | string | URL | DirectoryOptions;
  /** Serves httpbin's routes, which take precedence over the fixed routes. */
  readonly httpbin?: boolean;
  /**
   * Whether to serve the fixed routes, such as `/echo` and `/status/200`. Defaults to true, except with `strict`,
   * `capture` or `explore`.
   */
  readonly fixedRoutes?: boolean;
  /**
   * Makes `reset()` and `close()` throw for every problem that `verify()` reports. The server is still reset or closed
   * first.
   */
  readonly strict?: boolean;
  /** The reply to a request that nothing else answers. Defaults to a 404 that lists the request and the routes. */
  readonly fallback?: Answer;
  /** Headers to add to every reply. A `null` value removes a default header, such as `Server` or `Date`. */
  readonly headers?: ReplyHeaders;
  /** Answers CORS preflight requests, and allows any origin to read any response, with credentials. */
  readonly cors?: boolean;
  /** Writes an access log in Combined Log Format: `true` for stderr, a file path to append to, or a writable stream. */
  readonly log?:
    | boolean
    | string
    | URL
    | {
        /** Called with each log line, including its newline. */
        write(line: string): unknown;
      };
  /** Request size limits, in bytes. */
  readonly limits?: {
    /** The maximum size of a request head. A larger head is rejected with 431. Defaults to 256 KiB. */
    readonly head?: number;
    /**
     * The maximum size of a request body. A larger body is rejected with 413. It also limits the decompressed size in
     * `text()`, `json()` and `form()`. Defaults to 256 MiB.
     */
    readonly body?: number;
  };
  /** Limits the size of the journal. The oldest requests are dropped first, and the newest request is always kept. */
  readonly history?: {
    /** The maximum number of requests. Defaults to 10,000. */
    readonly requests?: number;
    /** The maximum total size of the request heads, response heads, request bodies and trailers. Defaults to 64 MiB. */
    readonly bytes?: number;
    /**
     * With `'throw'`, old bodies are dropped first, and reading a dropped body or an incomplete list throws. With
     * `'drop'`, whole requests are dropped silently. Defaults to `'drop'` if `history` is set, and otherwise to
     * `'throw'`.
     */
    readonly overflow?: 'throw' | 'drop';
  };
  /** Allows the process to exit while the server is open. */
  readonly unref?: boolean;
  /** Closes the server when the signal is aborted. */
  readonly signal?: AbortSignal;
}
