// Conditional requests (RFC 9110, section 13). The section numbers in this file refer to that RFC.
import { findHeader, type Header, createHeader, mergeHeaders } from '../../model/headers.ts';
import type { Payload, ResponseSpec } from '../../model/reply/response-spec.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { now } from '../../platform/clock.ts';
import { FileErrorResponse } from './error-response.ts';

interface CacheValidators {
  readonly etag: string | undefined;
  readonly lastModifiedMs: number | undefined;
}

/** Headers without values, which remove these `Content-*` headers from a 304 (section 15.4.5). */
const CONTENT_HEADER_REMOVALS = ['Type', 'Length', 'Encoding', 'Language', 'Range'].map((name) =>
  createHeader(`Content-${name}`),
);

/** These methods select no representation, so their preconditions are ignored (section 13.2.1). */
const UNCONDITIONAL_METHODS = ['CONNECT', 'OPTIONS', 'TRACE'];

export function isGetOrHead({ method }: RecordedRequest): boolean {
  return method === 'GET' || method === 'HEAD';
}

/**
 * Returns a 304 if `spec` has no explicit status and the client's cached copy is current. Otherwise returns `spec`.
 * Never returns a 412, because the handler has already processed the request.
 */
export function applyCacheValidation(
  spec: ResponseSpec<Payload>,
  request: RecordedRequest,
): ResponseSpec<Payload> {
  if (spec.status !== undefined) return spec;
  const response = evaluatePreconditions(spec, request);
  return response === undefined || response instanceof FileErrorResponse ? spec : response;
}

/**
 * Evaluates the request's preconditions in the order of section 13.2.2. Returns the 304 or 412 that replaces `spec`, if
 * any.
 */
export function evaluatePreconditions(
  spec: ResponseSpec<Payload>,
  request: RecordedRequest,
): ResponseSpec<Payload> | FileErrorResponse | undefined {
  if (UNCONDITIONAL_METHODS.includes(request.method)) return undefined;
  const { etag, lastModifiedMs } = getCacheValidators(spec.headers);
  const { 'if-match': ifMatch, 'if-none-match': ifNoneMatch } = request.headers;
  const isModifiedSince = (headerName: string): boolean | undefined => {
    const date = parseHttpDate(request.headers[headerName]);
    return date === undefined || lastModifiedMs === undefined ? undefined : lastModifiedMs > date;
  };
  if (ifMatch !== undefined) {
    if (!matchesEntityTagList(ifMatch, etag, isStrongMatch)) return createPreconditionFailure('If-Match');
  } else if (isModifiedSince('if-unmodified-since')) {
    return createPreconditionFailure('If-Unmodified-Since');
  }
  if (ifNoneMatch !== undefined) {
    if (!matchesEntityTagList(ifNoneMatch, etag, isWeakMatch)) return undefined;
    return isGetOrHead(request) ? toNotModifiedResponse(spec) : createPreconditionFailure('If-None-Match');
  }
  return isGetOrHead(request) && isModifiedSince('if-modified-since') === false
    ? toNotModifiedResponse(spec)
    : undefined;
}

/** Whether `If-Range` is absent, or matches the `ETag` or `Last-Modified` in `headers`. */
export function isIfRangeSatisfied(headers: readonly Header[], request: RecordedRequest): boolean {
  const condition = request.headers['if-range'];
  if (condition === undefined) return true;
  const { etag, lastModifiedMs } = getCacheValidators(headers);
  const date = parseHttpDate(condition);
  return date === undefined ? etag !== undefined && isStrongMatch(condition, etag) : date === lastModifiedMs;
}

function getCacheValidators(headers: readonly Header[]): CacheValidators {
  return {
    etag: findHeader(headers, 'etag')?.values[0]?.trim(),
    lastModifiedMs: parseHttpDate(findHeader(headers, 'last-modified')?.values[0]),
  };
}

function matchesEntityTagList(value: string, etag: string | undefined, isMatch: typeof isWeakMatch): boolean {
  if (value === '*') return true;
  // Match tags instead of splitting at commas, because a quoted tag may contain one. Also accept an unquoted tag: it is
  // invalid, but handlers set such tags and clients send them back.
  const candidates = value.match(/(?:W\/)?"[^"]*"|[^\s,]+/g) ?? [];
  return etag !== undefined && candidates.some((candidate) => isMatch(candidate, etag));
}

function isStrongMatch(left: string, right: string): boolean {
  return left === right && !left.startsWith('W/');
}

function isWeakMatch(left: string, right: string): boolean {
  return left.replace(/^W\//, '') === right.replace(/^W\//, '');
}

function createPreconditionFailure(headerName: string): FileErrorResponse {
  return new FileErrorResponse(412, `The ${headerName} precondition failed.`);
}

/**
 * Converts `spec` to a 304. Keeps `content`, although it is not sent, so that the transport releases a body stream, as
 * for a HEAD request.
 */
function toNotModifiedResponse(spec: ResponseSpec<Payload>): ResponseSpec<Payload> {
  const headers = mergeHeaders(spec.headers, CONTENT_HEADER_REMOVALS);
  return {
    ...spec,
    status: 304,
    statusText: undefined,
    headers,
    contentType: undefined,
    encoding: [],
    trailers: [],
  };
}

const MONTHS = ['Jan', 'Feb', 'Mar', 'Apr', 'May', 'Jun', 'Jul', 'Aug', 'Sep', 'Oct', 'Nov', 'Dec'];
const MONTH_PATTERN = `(?<month>${MONTHS.join('|')})`;
const TIME_PATTERN = '(?<hour>[01]\\d|2[0-3]):(?<minute>[0-5]\\d):(?<second>[0-5]\\d|60)';
const HTTP_DATE_FORMATS = [
  `^\\w{3}, (?<day>\\d\\d) ${MONTH_PATTERN} (?<year>\\d{4}) ${TIME_PATTERN} GMT$`,
  `^\\w{6,9}, (?<day>\\d\\d)-${MONTH_PATTERN}-(?<year>\\d\\d) ${TIME_PATTERN} GMT$`,
  `^\\w{3} ${MONTH_PATTERN} (?<day>[ \\d]\\d) ${TIME_PATTERN} (?<year>\\d{4})$`,
].map((format) => new RegExp(format));

/** Parses an HTTP date (section 5.6.7) into epoch milliseconds. `Date.parse` would accept many invalid dates. */
function parseHttpDate(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const parts = HTTP_DATE_FORMATS.map((format) => format.exec(text)?.groups).find(Boolean);
  if (parts === undefined) return undefined;
  const { year = '', month = '', day, hour, minute, second } = parts;
  const midnightMs = Date.UTC(toFullYear(year), MONTHS.indexOf(month), Number(day));
  if (new Date(midnightMs).getUTCDate() !== Number(day)) return undefined;
  return midnightMs + ((Number(hour) * 60 + Number(minute)) * 60 + Number(second)) * 1000;
}

/** Expands a two-digit year to the latest year that ends in `digits` and is at most 50 years in the future. */
function toFullYear(digits: string): number {
  if (digits.length > 2) return Number(digits);
  const maxYear = new Date(now()).getUTCFullYear() + 50;
  return maxYear - ((maxYear - Number(digits)) % 100);
}
