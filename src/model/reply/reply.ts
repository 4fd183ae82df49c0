import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Duplex, Readable } from 'node:stream';
import type { WebSocket } from 'ws';
import type { Fault } from '../disturbance/fault.ts';
import type { Duration } from '../duration.ts';
import type { ReplyHeaders } from '../headers.ts';
import type { ReceivedRequest } from '../request/request.ts';
import type { ForwardOptions } from './backend.ts';

/**
 * Items that are sent as they are produced: an iterable, an async iterable, a stream or an Observable.
 * @category Answering
 */
export type Sequence<Item> =
  | Iterable<Item>
  | AsyncIterable<Item>
  | {
      /** As on a web `ReadableStream`, which TypeScript's `dom` library may not declare as iterable. */
      getReader(): {
        /** Resolves with the next item. */
        read(): Promise<{
          /** Whether the stream has ended. */
          done: boolean;
          /** The item, unless `done` is true. */
          value?: Item | undefined;
        }>;
        /** Called when the reply has ended. */
        cancel(): Promise<void>;
      };
    }
  | {
      /** As on an RxJS Observable. */
      subscribe(observer: { next(item: Item): void; error(error: unknown): void; complete(): void }): {
        /** Called when the reply has ended. */
        unsubscribe(): void;
      };
    };

/**
 * One event of a `text/event-stream`.
 * @category Answering
 */
export interface ServerSentEvent {
  /** Text, which may have several lines. Any other value is sent as JSON. Without `data`, a client fires no event. */
  readonly data?: unknown;
  /** The event's type. */
  readonly event?: string;
  /** The value that the client sends back as `Last-Event-ID`. */
  readonly id?: string | number;
  /** How long the client should wait before it reconnects. */
  readonly retry?: Duration;
  /** Text that a client ignores, such as a heartbeat. It may have several lines. */
  readonly comment?: string;
}

/**
 * A Content-Encoding that the server can apply.
 * @category Answering
 */
export type Encoding = 'gzip' | 'deflate' | 'br' | 'zstd';

/**
 * A 1xx response, sent before the final response.
 * @category Answering
 */
export interface Informational {
  /** From 100 to 199, but not 101. */
  readonly status: number;
  /** The headers of the 1xx response. */
  readonly headers?: ReplyHeaders;
}

/**
 * How a directory without an index file is listed.
 * @category Answering
 */
export interface ListingOptions {
  /** Whether to list names that start with a dot. False by default. `dotfiles` decides whether they are served. */
  readonly hidden?: boolean;
  /** Whether to list symbolic links that stay inside the root. True by default. */
  readonly symlinks?: boolean;
  /** Lists only the names for which it returns true. */
  readonly filter?: (name: string) => boolean;
}

/**
 * A directory to serve. It is read on each request and never modified.
 * @category Answering
 */
export interface DirectoryOptions {
  /** The directory's path. In the options of `serve`, omit it to get a new temporary directory. */
  readonly path?: string | URL;
  /** The files to serve for a directory's URL, in order of preference. `index.html` and `index.htm` by default. */
  readonly index?: string | readonly string[] | false;
  /** Whether a directory without an index file is listed (the default) or gets 403. */
  readonly listing?: boolean | ListingOptions;
  /** Whether to serve files and directories whose names start with a dot. False by default: only `.well-known` is served. */
  readonly dotfiles?: boolean;
  /** The charset declared for text types; false for none. `'utf-8'` by default. */
  readonly charset?: string | false;
  /** MIME types by extension, or the path of a mime.types file. They override the built-in types. */
  readonly mimeTypes?: Readonly<Record<string, string>> | string | URL;
  /** Addresses and CIDR ranges. When given, other clients get 403. */
  readonly allow?: string | readonly string[];
  /** Addresses and CIDR ranges that get 403, even if they match `allow`. */
  readonly deny?: string | readonly string[];
  /** Replies that replace the plain-text error responses, by status. */
  readonly errorPages?: Readonly<Record<number, Reply | string>>;
}

/**
 * The response to send, and how to send it. A reply has at most one kind of content.
 * @category Answering
 */
export interface Reply {
  /** 200 by default. If it is given, conditional and `Range` headers in the request are ignored. */
  readonly status?: number;
  /** The reason phrase. HTTP/2 has none. */
  readonly statusText?: string;
  /** The response headers. They are sent as given, even an incorrect Content-Length. */
  readonly headers?: ReplyHeaders;
  /** Content: text (as UTF-8), bytes, or a sequence of them. Backpressure is applied if the sequence supports it. */
  readonly body?: string | Uint8Array | ArrayBuffer | Sequence<string | Uint8Array>;
  /** Content: this value as `application/json`. */
  readonly json?: unknown;
  /** Content: this text as `text/html`. */
  readonly html?: string;
  /** Content: a `text/event-stream`. */
  readonly sse?: Sequence<ServerSentEvent>;
  /** Content: one file, with validators and ranges. */
  readonly file?: string | URL;
  /** Content: a file in this directory, selected by the pattern's final `*`, or otherwise by the request path. */
  readonly directory?: string | URL | DirectoryOptions;
  /** Content: a redirect (302, or `status`) to this location. */
  readonly redirect?: string | URL;
  /** Content: the response that a request for this other path would get. */
  readonly rewrite?: string;
  /** Content: the response of the backend at this URL. Bodies are streamed in both directions, and are not decoded. */
  readonly forward?: string | URL | ForwardOptions;
  /** Content: the whole response, sent byte for byte. By default the connection then closes. HTTP/1 only. */
  readonly raw?: string | Uint8Array | Sequence<string | Uint8Array>;
  /** Content: the response of a Node request listener, such as an Express app, which receives the request unread. */
  readonly listener?: (request: IncomingMessage, response: ServerResponse) => unknown;
  /** Content: a WebSocket, which echoes messages or is passed to this function. */
  readonly websocket?: 'echo' | ((socket: WebSocket, request: ReceivedRequest) => unknown);
  /** Content: a 101 response, after which this function has exclusive use of the connection's byte stream. */
  readonly upgrade?: (socket: Duplex, request: ReceivedRequest) => unknown;
  /** Compresses the body, regardless of `Accept-Encoding`. Several encodings are applied in order. */
  readonly encoding?: Encoding | readonly Encoding[];
  /** 1xx responses to send first, before any `delay`. */
  readonly informational?: number | Informational | readonly (number | Informational)[];
  /** Fields to send after the body. */
  readonly trailers?: ReplyHeaders;
  /** The delay before the response head is sent. */
  readonly delay?: Duration;
  /** Sends the body in chunks, with a delay between them. */
  readonly throttle?: {
    /** The size of each chunk. */
    readonly bytes: number;
    /** The delay between two chunks. */
    readonly every: Duration;
  };
  /** Reads the request body at this rate, and then sends the reply. The body must not have been read yet. */
  readonly uploadThrottle?: {
    /** The size of each chunk. */
    readonly bytes: number;
    /** The delay between two chunks. */
    readonly every: Duration;
  };
  /**
   * Whether the connection stays open afterwards. Overrides the server's `keepAlive` option. With `raw`, false by
   * default.
   */
  readonly keepAlive?: boolean;
  /** A failure to inject during the exchange. */
  readonly fault?: Fault;
}

/**
 * A reply, a body alone, or a Fetch `Response`.
 * @category Answering
 */
export type Answer = Reply | string | Uint8Array | Response;

/**
 * The second argument of a handler.
 * @category Answering
 */
export interface HandlerContext<State> {
  /** The server's `state` option. With `forked`, this is the worker's copy, and changes to it are copied back. */
  readonly state: State;
  /** Aborts when the exchange ends early: the client disconnected, or the server closed the connection. */
  readonly signal: AbortSignal;
  /** The request body as a stream. In an `early` route, reading it sends `100 Continue` if the client expects that. */
  readonly body: Readable;
}

/**
 * Answers a request. Returning `undefined` or `false` passes the request on. If the handler throws, the client gets a
 * 500 and the error is reported to the test.
 * @category Answering
 */
export type Handler<State = unknown> = (
  request: ReceivedRequest,
  context: HandlerContext<State>,
) =>
  Answer | undefined | false | Promise<Answer | undefined | false> | Promise<void> | ReturnType<() => void>;
