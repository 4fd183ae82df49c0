// Defines which problems fail a test. `POLICY` is the only source of that decision.

/** One row of `POLICY`. */
interface PolicyRule {
  /** Whether the problem fails `close()` and `reset()` without `strict`. */
  readonly default: boolean;
  /** Whether the problem fails `verify()`, and fails `close()` and `reset()` with `strict`. */
  readonly strict: boolean;
  /** Whether the problem is also reported in a disturbed run of `explore`, where the client may stop early. */
  readonly disturbed: boolean;
}

// prettier-ignore
const POLICY = {
  /** A request that matches an exhausted expectation, either fully or only in its method, host and path. */
  'extra-request':         { default: true,  strict: true, disturbed: true  },
  /** Any other request that received the default 404. */
  'unmatched-request':     { default: false, strict: true, disturbed: true  },
  'malformed-request':     { default: false, strict: true, disturbed: true  },
  /** A request received the default 404 or a fixed route's response, while a route was never used. */
  'mistyped-path':         { default: true,  strict: true, disturbed: false },
  'unmet-expectation':     { default: true,  strict: true, disturbed: false },
  /** A disturbance or a connection fault that was never injected, or an unused route that scripts a failure. */
  'uninjected-failure':    { default: true,  strict: true, disturbed: false },
  /** A route, a disturbance or a connection fault that has uses left. */
  'remaining-uses':        { default: false, strict: true, disturbed: false },
  'unsubscribed-intercept':{ default: false, strict: true, disturbed: false },
  'pending-late-request':  { default: false, strict: true, disturbed: false },
  'pending-wait':          { default: false, strict: true, disturbed: false },
} satisfies Record<string, PolicyRule>;

/** A key of `POLICY`. A problem can have several kinds, and is reported if the filter selects any of them. */
export type ProblemKind = keyof typeof POLICY;

/** Selects the kinds of problem to report. */
export type ProblemFilter = (kind: ProblemKind) => boolean;

/** Returns the filter for one `column` of `POLICY`. */
export function createProblemFilter(column: 'default' | 'strict', isDisturbedRun: boolean): ProblemFilter {
  return (kind) => POLICY[kind][column] && (!isDisturbedRun || POLICY[kind].disturbed);
}

/** Whether the problem is a request that has already been rejected, so that no later request can resolve it. */
export function isRejectedRequest(kind: ProblemKind): boolean {
  return kind === 'extra-request' || kind === 'unmatched-request' || kind === 'malformed-request';
}
