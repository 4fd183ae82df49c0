// A short response, truncated at every byte offset. The client must never succeed with an incorrect body.
import { createFinding, MUST_REJECT, hasReturnedBody, createSkipFinding, addExemption } from '../rules.ts';
import {
  DEFAULT_BODY,
  type AuditFinding,
  type AuditRule,
  type Scenario,
  type AuditFixture,
} from '../scenario.ts';

// The client must reject, or return the complete body. The latter is valid because truncation within the final CRLFs of
// a chunked body loses no content.
const MUST_NOT_RETURN_PARTIAL_BODY: AuditRule = {
  ...addExemption(
    (attempt) => hasReturnedBody(attempt, DEFAULT_BODY) && createFinding('pass', attempt),
    MUST_REJECT,
  ),
  expected: 'no partial body',
};

/** The scenarios of the `sweeps` group. */
export const SWEEP_SCENARIOS: readonly Scenario[] = [
  {
    name: 'sweep-length',
    reason: 'Wherever a response with a length is cut, it is incomplete (RFC 9110, 6.1; RFC 9112, 8).',
    sweepResponse: `HTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\n${DEFAULT_BODY}`,
    rule: MUST_NOT_RETURN_PARTIAL_BODY,
  },
  {
    name: 'sweep-chunked',
    reason:
      'Wherever a chunked response is cut before its last chunk, it is incomplete (RFC 9110, 6.1; RFC 9112, 8).',
    sweepResponse:
      'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nhello\r\n6\r\n world\r\n0\r\n\r\n',
    rule: MUST_NOT_RETURN_PARTIAL_BODY,
  },
];

/**
 * Evaluates `response` truncated at each byte offset, and merges the findings into one that reports the first failing
 * offset.
 */
export async function runSweep(
  response: string,
  evaluateFixture: (fixture: AuditFixture) => Promise<AuditFinding>,
): Promise<AuditFinding> {
  const findings = await Promise.all(
    Array.from(response, async (_, offset) => {
      const fixture = { reply: { raw: response.slice(0, offset) } };
      return { ...(await evaluateFixture(fixture)), offset, fixture };
    }),
  );
  // Report a failure without `needsRetry` if there is one, even if a failure that machine load could have caused has a
  // lower offset.
  const failures = findings.filter(({ verdict }) => verdict === 'fail');
  const definiteFailures = failures.filter(({ needsRetry }) => !needsRetry);
  const worstFindings = [
    definiteFailures,
    failures,
    findings.filter(({ verdict }) => verdict === 'note'),
  ].find((group) => group.length > 0);
  const [first] = worstFindings ?? [];
  if (worstFindings && first) {
    const offsets = formatRanges(worstFindings.map(({ offset }) => offset));
    const observed = `cut at byte ${first.offset} of ${findings.length}: ${first.observed} (all such cuts: ${offsets})`;
    return { ...first, observed };
  }
  const skippedCount = findings.filter(({ verdict }) => verdict === 'skip').length;
  if (skippedCount > 0)
    return {
      ...createSkipFinding(`never connected for ${skippedCount} of ${findings.length} cuts`),
      needsRetry: true,
    };
  return { verdict: 'pass', observed: `no wrong bytes at any of ${findings.length} cuts` };
}

/** Formats ascending integers as ranges, such as `1-3, 7`. */
function formatRanges(numbers: readonly number[]): string {
  const starts = numbers.filter((number) => !numbers.includes(number - 1));
  const ends = numbers.filter((number) => !numbers.includes(number + 1));
  return starts.map((start, index) => (start === ends[index] ? start : `${start}-${ends[index]}`)).join(', ');
}
