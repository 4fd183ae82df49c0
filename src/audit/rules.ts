// Rules that several scenario groups share. A rule that only one group uses is in that group's file.
import { toBuffer } from '../model/reply/content.ts';
import { formatCallOutcome, formatReturnedValue } from './format-outcome.ts';
import type { Verdict } from './report.ts';
import type { AuditAttempt, AuditFinding, AuditRule } from './scenario.ts';

/** Creates a finding whose `observed` text is the outcome of the client call. */
export function createFinding(verdict: Verdict, attempt: AuditAttempt): AuditFinding {
  // Retry a failure only if the client rejected or missed the deadline. Machine load can cause either, but cannot cause
  // an incorrect body.
  const needsRetry = verdict === 'fail' && attempt.outcome.kind !== 'resolved';
  return { verdict, observed: formatCallOutcome(attempt), needsRetry };
}

/** Whether the client resolved with exactly `body`. `undefined` and `null` count as an empty body. */
export function hasReturnedBody({ outcome }: AuditAttempt, body: string | Buffer): boolean {
  return outcome.kind === 'resolved' && toBuffer(outcome.value ?? '')?.equals(Buffer.from(body)) === true;
}

/** Creates a rule that passes only if the client resolves with `body`. */
export function createBodyRule(body: string | Buffer): AuditRule {
  return {
    expected: formatReturnedValue(body),
    evaluate: (attempt) => createFinding(hasReturnedBody(attempt, body) ? 'pass' : 'fail', attempt),
  };
}

/** The client must reject. A client that is still retrying at the deadline gets a `note` instead of a `fail`. */
export const MUST_REJECT: AuditRule = {
  expected: 'an error',
  evaluate(attempt) {
    const tryCount = attempt.requests.length || attempt.connectionCount;
    if (attempt.outcome.kind === 'timed-out' && tryCount > 1) {
      return { verdict: 'note', observed: `still retrying at the deadline, after ${tryCount} attempts` };
    }
    return MUST_REJECT_BEFORE_DEADLINE.evaluate(attempt);
  },
};

/** The client must reject before the deadline, including any retries. */
export const MUST_REJECT_BEFORE_DEADLINE: AuditRule = {
  expected: 'an error before the deadline',
  evaluate: (attempt) => createFinding(attempt.outcome.kind === 'rejected' ? 'pass' : 'fail', attempt),
};

/** Wraps a rule so that a `fail` verdict becomes a `note`. */
export function toAdvisoryRule({ expected, evaluate: evaluateOriginal }: AuditRule): AuditRule {
  return {
    expected,
    evaluate(attempt) {
      const finding = evaluateOriginal(attempt);
      return finding.verdict === 'fail' ? { ...finding, verdict: 'note' } : finding;
    },
  };
}

/** Wraps a rule so that a finding returned by `findExemption` takes precedence over the rule's own. */
export function addExemption(
  findExemption: (attempt: AuditAttempt) => AuditFinding | false,
  { expected, evaluate }: AuditRule,
): AuditRule {
  return { expected, evaluate: (attempt) => findExemption(attempt) || evaluate(attempt) };
}

/** Creates a finding with the verdict `skip`. `observed` is the reason. */
export function createSkipFinding(observed: string): AuditFinding {
  return { verdict: 'skip', observed };
}
