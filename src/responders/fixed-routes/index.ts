// The table of fixed routes, and the responder that dispatches requests to them.
import { escapeControls } from '../../model/escape.ts';
import { createHeader } from '../../model/headers.ts';
import { toBadRequestReply } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import type { Responder, ResponderContext } from '../../model/reply/responder.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { EMPTY_ARRAY } from '../../model/values.ts';
import {
  serveDownload,
  serveEcho,
  serveEchoBody,
  serveEchoHead,
  serveLargeBzip,
  serveLargeGzip,
  serveRepeat,
} from './bodies.ts';
import { serveCookie } from './cookie.ts';
import {
  serveCloseAfterHeaders,
  serveDelayedClose,
  serveEarlyFault,
  serveFault,
  serveNotFound,
  serveTimeout,
} from './failures.ts';
import type { FixedRouteInput, FixedRouteHandler } from './fixed-route.ts';
import { renderRequestPage } from './page.ts';
import { serveBasicAuth, serveRedirect, serveStatus } from './status.ts';
import { serveChunks, serveDelay, serveServerSentEvents } from './delays.ts';

/** The fixed routes. In `usage`, an uppercase path segment is a parameter. `GET /` lists each `usage` and `summary`. */
const FIXED_ROUTE_TABLE: readonly (readonly [usage: string, respond: FixedRouteHandler, summary: string])[] =
  [
    ['/', serveRouteIndex, 'this index'],
    ['/echo', serveEcho, 'the head and the body of the request'],
    ['/echo/head', serveEchoHead, 'the request line and headers, byte for byte'],
    ['/echo/body', serveEchoBody, 'the request body, byte for byte'],
    ['/echo/ws', () => ({ websocket: 'echo' }), 'a WebSocket that echoes'],
    ['/repeat/N/X', serveRepeat, 'X, N times'],
    ['/delay/N', serveDelay, 'the time of arrival, after N seconds'],
    ['/chunks', serveChunks, '5 chunks of 16 spaces, one a second; ?count=&size=&every='],
    ['/sse', serveServerSentEvents, '5 numbered events, one a second; ?count=&every='],
    ['/status/CODE', serveStatus, 'that status'],
    ['/redirect/REST', serveRedirect, 'a 302 to /REST'],
    ['/basic_auth/USER/PASSWORD', serveBasicAuth, 'a 401 unless those credentials are sent'],
    ['/cookie/N/TEMPLATE', serveCookie, 'sets N cookies'],
    ['/page', renderRequestPage, 'a page that displays the request and has a form'],
    ['/download/NAME', serveDownload, 'an attachment of that name'],
    ['/large/gzip/16M', serveLargeGzip, 'a short gzip body that expands to 16 MiB'],
    ['/large/bzip/16M', serveLargeBzip, 'a short bzip2 body that expands to 16 MiB'],
    ['/error/notfound/ANY', serveNotFound, 'a 404'],
    ['/error/timeout/N', serveTimeout, 'a 599, after N seconds'],
    ['/error/close/N', serveDelayedClose, 'a close with no bytes, after N seconds'],
    ['/error/after_headers', serveCloseAfterHeaders, 'a chunked 200 that is truncated after 2 chunks'],
    ['/fault/AT/EFFECT', serveFault, 'a 1 KiB reply with that fault; ?bytes=&delay=&code='],
  ];

interface FixedRouteEntry {
  /** The path up to the first parameter. */
  readonly pathPrefix: string;
  readonly hasParameters: boolean;
  readonly respond: FixedRouteHandler;
}

const ROUTES_BY_FIRST_SEGMENT = new Map<string, FixedRouteEntry[]>();
for (const [usage, respond] of FIXED_ROUTE_TABLE) {
  const pathPrefix = usage.replace(/(?:\/[A-Z]+)+$/, '');
  const siblings = ROUTES_BY_FIRST_SEGMENT.get(getFirstSegment(pathPrefix)) ?? [];
  ROUTES_BY_FIRST_SEGMENT.set(getFirstSegment(pathPrefix), [
    ...siblings,
    { pathPrefix, hasParameters: pathPrefix !== usage, respond },
  ]);
}

const EARLY_FAULT_PATH_PATTERN = /^\/fault\/(?:upload\/|end\/reset-stream$)/;

/** The responder that serves the fixed routes. */
export const fixedRoutesResponder: Responder = {
  headers: [createHeader('Cache-Control', 'no-store')],
  handleRequest(request, context) {
    const { path } = request;
    const entry = findFixedRoute(path);
    if (!entry) return undefined;
    try {
      const reply = entry.respond({
        request,
        context,
        parameterPath: path.slice(entry.pathPrefix.length + 1) || undefined,
      });
      return 'then' in reply ? reply.catch(toBadRequestReply) : reply;
    } catch (error) {
      return toBadRequestReply(error);
    }
  },
};

/** Whether `path` matches a fixed route. */
export function isFixedRoute(path: string): boolean {
  return findFixedRoute(path) !== undefined;
}

/**
 * Answers `/fault/upload/EFFECT` and `/fault/end/reset-stream`, whose faults must be set before the body is read.
 * Returns undefined for any other path.
 */
export function serveEarlyFixedRoute(request: RecordedRequest, context: ResponderContext): Reply | undefined {
  if (!EARLY_FAULT_PATH_PATTERN.test(request.path)) return undefined;
  try {
    return serveEarlyFault({ request, context, parameterPath: request.path.slice('/fault/'.length) });
  } catch (error) {
    return toBadRequestReply(error);
  }
}

function findFixedRoute(path: string): FixedRouteEntry | undefined {
  for (const entry of ROUTES_BY_FIRST_SEGMENT.get(getFirstSegment(path)) ?? EMPTY_ARRAY) {
    const { pathPrefix, hasParameters } = entry;
    if (
      path === pathPrefix ||
      (hasParameters && path[pathPrefix.length] === '/' && path.startsWith(pathPrefix))
    )
      return entry;
  }
  return undefined;
}

function getFirstSegment(path: string): string {
  const end = path.indexOf('/', 1);
  return end < 0 ? path : path.slice(0, end);
}

function serveRouteIndex({ context }: FixedRouteInput): Reply {
  const width = Math.max(...FIXED_ROUTE_TABLE.map(([usage]) => usage.length));
  const userRouteLines = context.listRoutePatterns().map((pattern) => `  ${escapeControls(pattern)}\n`);
  const fixedRouteLines = FIXED_ROUTE_TABLE.map(
    ([usage, , summary]) => `  ${usage.padEnd(width)}  ${summary}\n`,
  );
  const userRouteSection =
    userRouteLines.length > 0 ? `Your routes, newest first:\n${userRouteLines.join('')}\n` : '';
  return { body: `${userRouteSection}Fixed routes:\n${fixedRouteLines.join('')}` };
}
