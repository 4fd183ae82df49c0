import { inspect } from 'node:util';

/**
 * The result of a scenario. `'fail'`: the behavior is incorrect for any client. `'note'`: the behavior is a policy
 * choice that is worth knowing. `'skip'`: the scenario was excluded, or the client did not meet its precondition.
 */
export type Verdict = 'pass' | 'fail' | 'note' | 'skip';

/** The result of one scenario. */
export interface AuditResult {
  /** The name of the scenario, as used in the options `only` and `skip`. */
  readonly name: string;
  /** The verdict on the client's behavior. */
  readonly verdict: Verdict;
  /** A short description of the behavior that passes. */
  readonly expected: string;
  /** A description of the client's actual behavior. */
  readonly observed: string;
  /** The rationale for `expected`, with the RFC section if there is one. */
  readonly reason: string;
  /**
   * Present if `verdict` is `fail`: JavaScript that reproduces the failure, given `serve` and `client`. For an audited
   * program, it is a command line.
   */
  readonly reproduce?: string;
}

/** The results of an audit. `console.log` prints them as a table. */
export interface AuditReport {
  /** True if no verdict is `fail` and at least one is not `skip`. */
  readonly ok: boolean;
  /** One result per scenario, always in the same order. */
  readonly results: readonly AuditResult[];
  /**
   * Formats the result table and the verdict counts. If a scenario failed, the text starts with a summary, omits the
   * passes, and explains each failure.
   */
  toString(): string;
}

const VERDICTS: readonly Verdict[] = ['pass', 'fail', 'note', 'skip'];

/**
 * Returns the `observed` text for a scenario that was skipped because its prerequisite, the control scenario
 * `controlName`, did not pass.
 */
export function formatControlSkipReason(controlName: string): string {
  return `needs ${controlName} to pass`;
}

/**
 * Creates the report, in which only `ok` and `results` are enumerable. `failedControlName` is the name of the control
 * scenario whose failure caused others to be skipped, if any.
 */
export function createAuditReport(results: readonly AuditResult[], failedControlName?: string): AuditReport {
  const toString = (): string => formatAuditReport(results, failedControlName);
  const verdicts = new Set(results.map(({ verdict }) => verdict));
  const ok = !verdicts.has('fail') && (verdicts.has('pass') || verdicts.has('note'));
  const report = { ok, results, toString };
  return Object.defineProperties(report, {
    toString: { enumerable: false },
    [inspect.custom]: { value: toString },
  });
}

/**
 * Formats the report as text. The summary is first and the verdict counts are last, because a test runner displays the
 * start of a long message, and a terminal displays the end.
 */
function formatAuditReport(results: readonly AuditResult[], failedControlName: string | undefined): string {
  const filterByVerdict = (expectedVerdict: Verdict): AuditResult[] =>
    results.filter(({ verdict }) => verdict === expectedVerdict);
  const failures = filterByVerdict('fail');
  const blockedResults = results.filter(
    ({ observed }) => failedControlName && observed === formatControlSkipReason(failedControlName),
  );
  const rows =
    failures.length === 0
      ? results
      : [
          ...failures,
          ...filterByVerdict('note'),
          ...filterByVerdict('skip').filter((result) => !blockedResults.includes(result)),
        ];
  const counts = VERDICTS.map((verdict) => `${filterByVerdict(verdict).length} ${verdict}`).join(', ');
  const summary = formatSummary(results, blockedResults.length, failedControlName);
  return [summary, formatResultTable(rows), ...failures.map(formatFailureDetails), counts]
    .filter(Boolean)
    .join('\n\n');
}

/**
 * Returns a line that lists the failed scenarios, or explains why nothing was audited. Returns an empty string if at
 * least one scenario ran and none failed.
 */
function formatSummary(
  results: readonly AuditResult[],
  blockedCount: number,
  failedControlName: string | undefined,
): string {
  if (results.every(({ name, verdict }) => verdict === 'skip' || name === failedControlName)) {
    return failedControlName
      ? `Nothing was audited: the client did not pass ${failedControlName}, which the other scenarios require.`
      : 'Nothing was audited: every scenario was skipped.';
  }
  const failedNames = results.filter(({ verdict }) => verdict === 'fail').map(({ name }) => name);
  if (failedNames.length === 0) return '';
  const blockedNote = failedControlName
    ? ` ${blockedCount} could not run, because ${failedControlName} did not pass.`
    : '';
  return `${failedNames.length} of ${results.length} failed: ${failedNames.join(', ')}.${blockedNote}`;
}

function formatResultTable(results: readonly AuditResult[]): string {
  const rows = [
    { verdict: 'verdict', name: 'scenario', expected: 'expected', observed: 'observed' },
    ...results.map((result) => ({ ...result, verdict: result.verdict === 'fail' ? 'FAIL' : result.verdict })),
  ];
  const columns = (['verdict', 'name', 'expected'] as const).map((key) => ({
    key,
    width: Math.max(...rows.map((row) => row[key].length)) + 2,
  }));
  return rows
    .map((row) => columns.map(({ key, width }) => row[key].padEnd(width)).join('') + row.observed)
    .join('\n');
}

function formatFailureDetails({ name, expected, observed, reason, reproduce = '' }: AuditResult): string {
  return [
    `FAIL ${name}`,
    `  ${reason}`,
    `  Expected: ${expected}`,
    `  Observed: ${observed}`,
    '  To reproduce:',
    reproduce.replace(/^/gm, '    '),
  ].join('\n');
}
