// Behavior on which correct clients differ. One choice gets a `pass`, and the other a `note`.
import { formatCallOutcome } from '../format-outcome.ts';
import {
  toAdvisoryRule,
  createBodyRule,
  createFinding,
  MUST_REJECT,
  hasReturnedBody,
  createSkipFinding,
  addExemption,
} from '../rules.ts';
import { type AuditAttempt, DEFAULT_BODY, type AuditRule, type Scenario } from '../scenario.ts';

/** The first 17 of the 31 bytes of `DEFAULT_BODY` compressed with gzip. */
const TRUNCATED_GZIP = Buffer.from('1f8b0800000000000003cb48cdc9c95728', 'hex');

function hasRequestedGzip({ requests }: AuditAttempt): boolean {
  return requests.some(({ headers }) =>
    /\bgzip\b(?!\s*;\s*q=0(?!\.\d*[1-9]))/i.test(headers['accept-encoding'] ?? ''),
  );
}

const MUST_DECODE_GZIP: AuditRule = addExemption(
  (attempt) =>
    !hasRequestedGzip(attempt) &&
    !hasReturnedBody(attempt, DEFAULT_BODY) && {
      verdict: 'note',
      observed: `does not request gzip; ${formatCallOutcome(attempt)}`,
    },
  createBodyRule(DEFAULT_BODY),
);

/** The scenarios of the `policy` group. */
export const POLICY_SCENARIOS: readonly Scenario[] = [
  {
    name: 'server-error',
    reason:
      'A caller that receives only the body cannot distinguish an error page from a success (RFC 9110, 15.6).',
    reply: { status: 500, body: 'error page' },
    rule: toAdvisoryRule(MUST_REJECT),
  },
  {
    name: 'gzip',
    reason: 'Requesting gzip is optional, but a client that requests it must decode it (RFC 9110, 12.5.3).',
    reply: { body: DEFAULT_BODY, encoding: 'gzip' },
    rule: MUST_DECODE_GZIP,
  },
  {
    name: 'cut-gzip',
    reason:
      'The message is complete, but its gzip stream is truncated. Many clients return what they could decode.',
    reply: { headers: { 'Content-Encoding': 'gzip' }, body: TRUNCATED_GZIP },
    rule: addExemption(
      (attempt) => !hasRequestedGzip(attempt) && createSkipFinding('does not request gzip'),
      toAdvisoryRule(MUST_REJECT),
    ),
  },
  {
    name: 'reset-ends-body',
    reason:
      'A body with no length that ends in a reset is incomplete (RFC 9112, 8), but some servers also reset after a complete body.',
    reply: {
      raw: 'HTTP/1.1 200 OK\r\nConnection: close\r\n\r\nhello',
      // Without the delay, Node reports the reset as a normal close if it has not yet read the preceding bytes.
      fault: { at: 'end', effect: 'reset', delay: '200ms' },
    },
    rule: toAdvisoryRule(MUST_REJECT),
  },
  {
    name: 'reset-after-reply',
    reason: 'The response is complete before the reset, though a reset can discard unread bytes.',
    reply: { body: DEFAULT_BODY, fault: { at: 'end', effect: 'reset', delay: '200ms' } },
    rule: addExemption(
      (attempt) =>
        attempt.outcome.kind === 'rejected' && { ...createFinding('note', attempt), needsRetry: true },
      createBodyRule(DEFAULT_BODY),
    ),
  },
];
