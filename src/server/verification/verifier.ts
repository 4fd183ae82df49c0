// Applies the verification policy to one server's journal.
import type { RunHooks } from '../run-hooks.ts';
import type { Journal } from '../journal/journal.ts';
import { createProblemFilter, isRejectedRequest, type ProblemFilter } from './policy.ts';

const TIMELINE_LINE_COUNT = 10;

const OPTIONAL_HINT = 'If a route, a disturbance or a fault may stay unused, give it { optional: true }.';

/**
 * Finds a journal's problems. Each `format` method returns the failure message, or undefined if there is no problem.
 */
export class Verifier {
  readonly #isStrict: boolean;
  readonly #hooks: RunHooks | undefined;

  constructor(isStrict: boolean, hooks: RunHooks | undefined) {
    this.#isStrict = isStrict;
    this.#hooks = hooks;
  }

  /** Whether a request that is still in flight could change the result of `formatFinalProblems`. */
  shouldDrainRequests({ verificationState }: Journal): boolean {
    if (this.#isStrict || verificationState.hasExpectations) return true;
    return !this.#hooks?.isDisturbedRun && verificationState.hasUnusedSetup;
  }

  /** Whether `formatFinalProblems` reports a problem that no later request can resolve. */
  hasRejectedRequest(journal: Journal): boolean {
    const isReported = this.#createFinalFilter(journal);
    return listProblems(journal, (kind) => isReported(kind) && isRejectedRequest(kind)).length > 0;
  }

  /** Formats every problem, for `verify()`. */
  formatAllProblems(journal: Journal): string | undefined {
    return formatProblems(journal, this.#createFilter('strict'));
  }

  /** Formats the problems that fail `reset()` and `close()`. */
  formatFinalProblems(journal: Journal): string | undefined {
    return formatProblems(journal, this.#createFinalFilter(journal));
  }

  /**
   * Formats the problems for a test that has already failed. Every rejected request is a possible cause, so it is
   * included even without `strict`.
   */
  formatDiagnosis(journal: Journal): string | undefined {
    const isReported = this.#createFinalFilter(journal);
    return formatProblems(journal, (kind) => isReported(kind) || isRejectedRequest(kind));
  }

  /** Returns the filter for `reset()` and `close()`. In a run of `explore`, any call of `expect()` implies `strict`. */
  #createFinalFilter({ verificationState }: Journal): ProblemFilter {
    const isStrict = this.#isStrict || (this.#hooks !== undefined && verificationState.hasExpectations);
    return this.#createFilter(isStrict ? 'strict' : 'default');
  }

  #createFilter(column: 'default' | 'strict'): ProblemFilter {
    return createProblemFilter(column, this.#hooks?.isDisturbedRun === true);
  }
}

function listProblems(journal: Journal, isReported: ProblemFilter): string[] {
  return [
    ...journal.verificationState.describeProblems(isReported, journal.requests),
    ...(isReported('pending-wait') ? journal.describePendingWaits() : []),
  ];
}

function formatProblems(journal: Journal, isReported: ProblemFilter): string | undefined {
  const problems = listProblems(journal, isReported);
  if (problems.length === 0) return undefined;
  // Add the hint only without `strict`, where it may not be obvious why an unused route fails the test.
  if (!isReported('remaining-uses') && journal.verificationState.hasOptionalProblem(isReported))
    problems.push(OPTIONAL_HINT);
  const events = journal.formatTimeline(TIMELINE_LINE_COUNT);
  const timeline =
    events.length > 0 ? ['The last events:', ...events].join('\n') : 'No client activity was recorded.';
  return [...problems, timeline].join('\n\n');
}
