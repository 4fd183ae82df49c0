// The types of a scenario: a fixture that configures the server, and a rule that evaluates the client's behavior.
import type { ConnectionFault, ReceivedRequest, Reply, ServeOptions } from '../index.ts';
import type { Verdict } from './report.ts';

/** The response body that most scenarios send, complete or truncated. */
export const DEFAULT_BODY = 'hello world';

/**
 * The server configuration, and the request that the client must send to `/`. It is plain data, so that it can be
 * printed as source code.
 */
export interface AuditFixture {
  readonly options?: ServeOptions;
  /** The fault to inject into every connection. */
  readonly connectionFault?: ConnectionFault;
  /** The reply for `/`. */
  readonly reply?: Reply;
  /** The replies for other paths, by path. */
  readonly routes?: Readonly<Record<string, Reply>>;
  /**
   * Makes `/` redirect to `/landing`: on a second server for `'port'`, and otherwise on the same server with the given
   * `host` or `scheme`.
   */
  readonly redirectTarget?: 'port' | { readonly host: string } | { readonly scheme: 'http' };
  readonly method?: 'POST';
  readonly headers?: Readonly<Record<string, string>>;
  /** Whether to wait for the client to close its socket after it has rejected. */
  readonly shouldAwaitSocketClose?: true;
}

/** The state of a client call when it settles or reaches the deadline. */
export type CallOutcome =
  | { readonly kind: 'resolved'; readonly value: unknown }
  | { readonly kind: 'rejected'; readonly error: unknown }
  | { readonly kind: 'timed-out'; readonly deadlineMs: number };

/** One call of the client: its outcome, and what the server received. */
export interface AuditAttempt {
  readonly outcome: CallOutcome;
  readonly requests: readonly ReceivedRequest[];
  readonly connectionCount: number;
  /** The number of requests whose exchange was still open when the attempt ended. */
  readonly openRequestCount: number;
}

/** A verdict and the observed behavior that supports it. */
export interface AuditFinding {
  readonly verdict: Verdict;
  readonly observed: string;
  /**
   * Set if machine load could have caused the verdict. The scenario then runs again, and the second finding is
   * reported.
   */
  readonly needsRetry?: boolean;
  /** The fixture that reproduces the finding, if it differs from the scenario's. */
  readonly fixture?: AuditFixture;
}

/** The expected behavior of a client, and the function that evaluates an attempt against it. */
export interface AuditRule {
  readonly expected: string;
  readonly evaluate: (attempt: AuditAttempt) => AuditFinding;
}

/** A fixture and its rule. Each scenario produces one `AuditResult`. */
export interface Scenario extends AuditFixture {
  readonly name: string;
  /** The rationale for `rule`, with the RFC section if there is one. */
  readonly reason: string;
  readonly rule: AuditRule;
  /**
   * A complete raw response. If set, the scenario runs once per byte offset, with the response truncated at that
   * offset.
   */
  readonly sweepResponse?: string;
}
