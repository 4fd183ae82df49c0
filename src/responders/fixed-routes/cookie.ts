import { decodePercentBytes } from '../../model/escape.ts';
import { FIELD_TEXT } from '../../model/headers.ts';
import { createParameterError, splitAtSlash, parseIntegerParameter } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { formatHttpDate } from '../../platform/clock.ts';
import type { FixedRouteInput } from './fixed-route.ts';

const DEFAULT_TEMPLATE = 'test_cookie%n=true; expires=%date(+600); path=/';
// Limit the number and total size of the cookies, because a response head is not streamed and must fit in memory.
const MAX_COOKIE_COUNT = 10_000;
const MAX_TOTAL_COOKIE_BYTES = 64 * 1024 * 1024;
/** The last second of the year 9999. An HTTP date has four digits for the year. */
const MAX_HTTP_DATE_SECONDS = 253_402_300_799;

/** `/cookie/N/TEMPLATE`: sets N cookies. In TEMPLATE, `%n` is the cookie's number and `%date(…)` is an HTTP date. */
export function serveCookie({ request, parameterPath, context }: FixedRouteInput): Reply {
  const [countText = '1', template = DEFAULT_TEMPLATE] = splitAtSlash(parameterPath);
  const templateWithDates = decodeTemplate(template).replace(/%date\(([^()]*)\)/g, (_, timeText: string) =>
    formatTemplateDate(timeText, context.clock.getTimestamp(request.clockTime)),
  );
  // Substitute `%n` with `split` and `join` to save memory: V8's `replaceAll` returns a rope string that retains a node
  // for each match.
  const literals = templateWithDates.split('%n');
  const maxCookieLength = literals.join(
    '0'.repeat(Math.min(countText.length, String(MAX_COOKIE_COUNT).length)),
  ).length;
  const count = parseIntegerParameter(
    'N',
    countText,
    0,
    Math.min(MAX_COOKIE_COUNT, Math.floor(MAX_TOTAL_COOKIE_BYTES / maxCookieLength)),
  );
  const cookies = Array.from({ length: count }, (_, index) => literals.join(String(index + 1)));
  return {
    headers: count > 0 ? { 'Set-Cookie': cookies } : {},
    body: `${count} ${count === 1 ? 'cookie' : 'cookies'} set\n`,
  };
}

function decodeTemplate(template: string): string {
  // Clients send `%date(` unescaped. Escape its `%` first, so that `%da` is not decoded as a percent-encoded byte.
  const decoded = decodePercentBytes(template.replace(/%(?=date(?:\(|%28))/g, '%25')).toString('latin1');
  if (FIELD_TEXT.test(decoded)) return decoded;
  throw createParameterError('TEMPLATE', 'one line without control characters', decoded);
}

function formatTemplateDate(timeText: string, nowMs: number): string {
  const seconds = /^[+-]?\d+$/.test(timeText)
    ? Number(timeText) + (/^[+-]/.test(timeText) ? nowMs / 1000 : 0)
    : NaN;
  if (seconds >= 0 && seconds <= MAX_HTTP_DATE_SECONDS) return formatHttpDate(seconds * 1000);
  const rule = 'signed seconds from now, such as +600, or seconds since 1970, within the years 1970 to 9999';
  throw createParameterError('The time in %date()', rule, timeText);
}
