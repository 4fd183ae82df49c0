// Handles unmatched requests: emits the events that `verify()` checks, and builds the default 404 with its explanation.
import { isFixedRoute } from '../responders/fixed-routes/index.ts';
import type { RouteSpec } from '../model/commands.ts';
import { sanitizeLine } from '../model/escape.ts';
import type { UnmatchedKind } from '../model/event.ts';
import { createHeader } from '../model/headers.ts';
import { matchMethodHostAndPath } from '../model/pattern/match.ts';
import {
  MAX_CANDIDATE_COUNT,
  formatPatternName,
  findNearestMatch,
  WHERE_MISMATCH_MESSAGE,
} from '../model/pattern/nearest-match.ts';
import { getPathSegments } from '../model/pattern/path.ts';
import { getNonEmptySegments } from '../model/pattern/path-mismatch.ts';
import { createTextResponse, type ResponseSpec } from '../model/reply/response-spec.ts';
import { RecordedRequest } from '../model/request/recorded-request.ts';
import { PENDING_BODY, type HeadData } from '../model/request/request.ts';
import type { ServerContext } from '../transport/connection/server-context.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import type { RouteTable } from './route-table.ts';

const MAX_LISTED_COUNT = 50;

/** The result of routing a request that no responder answered. */
export interface RoutingAttempt {
  readonly routes: RouteTable;
  /** Descriptions of the responders that were tried and declined the request. */
  readonly declinedBy: readonly string[];
  /** An expectation that matches the request, but whose `times` is exhausted. */
  readonly exhaustedExpectation: RouteSpec | undefined;
}

/** Emits an 'unmatched' event, and returns the default 404 response. `request` has the target after any rewrite. */
export function reportUnmatchedRequest(
  { server, head }: OpenExchange,
  request: RecordedRequest,
  attempt: RoutingAttempt,
): ResponseSpec {
  const { routes, declinedBy, exhaustedExpectation } = attempt;
  const { fixedRoutes } = server.settings;
  const labels = routes.listPatternLabels(MAX_LISTED_COUNT);
  const { size } = routes.active;
  const declinedLines =
    declinedBy.length > 0
      ? [`Declined by: ${declinedBy.slice(-MAX_LISTED_COUNT).map(sanitizeLine).join('; ')}.`]
      : [];
  const { unmatchedKind, reasons } = explainUnmatched(request, attempt);
  if (!fixedRoutes && !exhaustedExpectation && isFixedRoute(request.path))
    reasons.push(
      'A fixed route has this path, but fixed routes are disabled. Enable them with fixedRoutes: true.',
    );
  const rewriteLines =
    head.target === request.target ? [] : [`It was rewritten to ${sanitizeLine(request.target)}.`];
  const explanation = [...rewriteLines, ...declinedLines, ...reasons];
  server.eventSink.emit({ type: 'unmatched', id: head.id, reasons: explanation, unmatchedKind });
  const lines = [
    `No route or handler answered ${sanitizeLine(`${request.method} ${request.target}`)}.`,
    ...declinedLines,
    labels.length > 0 ? 'The routes are:' : 'There are no routes.',
    ...labels.map((label) => `  ${sanitizeLine(label)}`),
    ...(size > labels.length ? [`  and ${size - labels.length} more`] : []),
    ...reasons,
    ...(fixedRoutes ? ['GET / lists the fixed routes.'] : []),
  ];
  return createTextResponse(404, lines.join('\n'), createHeader('X-Content-Type-Options', 'nosniff'));
}

/**
 * Emits an 'unmatched' event for a request that was too large or was interrupted, unless `fallback` or `catchAll` is
 * set, or its head matches a route, a reusable expectation or a fixed route. `cause` is a complete sentence. Errors
 * from user code in a pattern propagate.
 */
export function reportUnmatchedIncompleteRequest(
  server: ServerContext,
  head: HeadData,
  routes: RouteTable,
  cause: string,
): void {
  const { fallback, catchAll, fixedRoutes } = server.settings;
  if (fallback || catchAll || head.epoch !== server.epoch) return;
  const request = new RecordedRequest(head, PENDING_BODY);
  if (routes.active.findMatch(request)) return;
  const exhaustedExpectation = routes.exhaustedExpectations.findMatch(request)?.route;
  if (
    exhaustedExpectation
      ? exhaustedExpectation.expectation?.isReusable
      : fixedRoutes && isFixedRoute(request.path)
  )
    return;
  const { unmatchedKind, reasons } = explainUnmatched(request, {
    routes,
    declinedBy: [],
    exhaustedExpectation,
  });
  server.eventSink.emit({ type: 'unmatched', id: head.id, reasons: [cause, ...reasons], unmatchedKind });
}

function explainUnmatched(
  request: RecordedRequest,
  { routes, declinedBy, exhaustedExpectation }: RoutingAttempt,
): { unmatchedKind: UnmatchedKind; reasons: string[] } {
  if (exhaustedExpectation) {
    const { matcher, callSite, times } = exhaustedExpectation;
    const name = `${sanitizeLine(formatPatternName(matcher))} (${callSite.toString()})`;
    const countText = times === 1 ? 'one request' : `${times} requests`;
    return {
      unmatchedKind: 'excess',
      reasons: [`The expectation ${name} is exhausted: it expected ${countText}.`],
    };
  }
  const similarExpectation = routes.exhaustedExpectations.findMatch(
    request,
    Infinity,
    matchMethodHostAndPath,
  )?.route;
  const isVariant =
    similarExpectation !== undefined && !declinedBy.includes(similarExpectation.matcher.label);
  const exhaustedRoutes = [
    ...(isVariant ? [similarExpectation] : []),
    ...routes.recentlyExhausted.toReversed(),
  ];
  return {
    unmatchedKind: isVariant ? 'variant' : 'stray',
    reasons: describeNearestRoute(request, routes, exhaustedRoutes, declinedBy),
  };
}

function describeNearestRoute(
  request: RecordedRequest,
  routes: RouteTable,
  exhaustedRoutes: readonly RouteSpec[],
  declinedBy: readonly string[],
): string[] {
  const normalizedSegments = getNonEmptySegments(request.path);
  const paths = [
    getPathSegments(request.path),
    normalizedSegments,
    [...normalizedSegments, ''],
    normalizedSegments.map((segment) => segment.toLowerCase()),
  ];
  const candidates = new Set([
    ...paths.flatMap((segments) => routes.active.listRoutesAlongPath(segments, MAX_CANDIDATE_COUNT)),
    ...exhaustedRoutes,
    ...routes.active.listRoutes(MAX_CANDIDATE_COUNT),
  ]);
  const declinedLabels = new Set(declinedBy);
  const nearest = findNearestMatch(
    [...candidates]
      .filter(({ matcher }) => !declinedLabels.has(matcher.label))
      .map((route) => ({ route, matcher: route.matcher, request })),
  );
  if (!nearest) return [];
  const { matcher, callSite, times } = nearest.candidate.route;
  const { lines } = nearest;
  if (exhaustedRoutes.includes(nearest.candidate.route))
    lines.push(`It is exhausted: it had times: ${times}.`);
  else if (lines.length === 0 && matcher.where) lines.push(WHERE_MISMATCH_MESSAGE);
  return [
    `Nearest: ${sanitizeLine(formatPatternName(matcher))} (${callSite.toString()})`,
    ...lines.map((line) => `  ${sanitizeLine(line)}`),
  ];
}
