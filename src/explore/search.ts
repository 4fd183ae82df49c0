// Goes through the runs, one depth after the other, and judges the whole.
import { isPreflight } from '../engine/cors.ts';
import { matchRequest } from '../model/pattern/match.ts';
import { createErrorWithStack, setErrorMessage } from '../platform/caller.ts';
import { DEFAULT_GRACE_PERIOD_MS } from '../virtual-time/virtual-clock.ts';
import { FailedRuns } from './failed-runs.ts';
import { type ParentRun, planNextDepth } from './next-depth.ts';
import type { Exploration, SearchSettings } from './options.ts';
import { formatRunFailure, isUncaughtFailure } from './format-failure.ts';
import {
  formatNeverInjectedMessage,
  formatNoRequestsMessage,
  formatTooManyRunsMessage,
} from './search-errors.ts';
import { PathStatistics, type RequestKey } from './request-keys.ts';
import type { ObservedRequest } from './plan-injector.ts';
import { ExploreRunner, type RunResult, SHORT_GRACE_PERIOD_MS, type ExploreTest } from './run.ts';
import type { Injection } from './injections.ts';

/** A disturbed run may have ten times the requests of the undisturbed one, and this many more. */
const EXTRA_REQUEST_COUNT = 5000;

/** What a disturbed run has hit. */
interface RunInjectionSummary {
  readonly plannedCount: number;
  /** For each hit, the paths that it took for one that changes. None if it was by the very path. */
  readonly positionalMatches: readonly (readonly RequestKey[])[];
}

/** One call of `explore`. */
export class DisturbanceSearch {
  readonly #settings: SearchSettings;
  readonly #callSite: Error;
  readonly #pathStatistics = new PathStatistics();
  readonly #runner: ExploreRunner;
  readonly #failedRuns: FailedRuns;
  readonly #injectionSummaries: RunInjectionSummary[] = [];
  #runCount = 0;
  #maxRequestCount = Infinity;

  /** `callSite` was made at the call, for its stack. */
  constructor(test: ExploreTest, settings: SearchSettings, callSite: Error) {
    this.#settings = settings;
    this.#callSite = callSite;
    this.#runner = new ExploreRunner(test, settings, this.#pathStatistics, callSite);
    this.#failedRuns = new FailedRuns(settings.disturbances);
  }

  async runSearch(): Promise<Exploration> {
    const { only } = this.#settings;
    const lastRequests = await (only ? this.#replayPlan(only) : this.#searchAllDepths());
    const counts = this.#injectionSummaries.map(({ plannedCount, positionalMatches }) => {
      // A path that has come again was not one that changes each time, so the request was another.
      const injectedCount = positionalMatches.filter(
        (keys) => !keys.some((key) => this.#pathStatistics.isStablePath(key)),
      ).length;
      return { plannedCount, injectedCount };
    });
    if (counts.every(({ injectedCount }) => injectedCount === 0))
      throw this.#createError(formatNeverInjectedMessage(only, lastRequests));
    return {
      runs: this.#runCount,
      missed: counts.filter(({ plannedCount, injectedCount }) => injectedCount < plannedCount).length,
    };
  }

  /** Resolves with the requests of the run. */
  async #replayPlan(plan: readonly Injection[]): Promise<readonly ObservedRequest[]> {
    const { observedRequests } = await this.#runDisturbedPlan(plan);
    this.#throwIfAnyRunFailed();
    return observedRequests;
  }

  /** Resolves with the requests of the last run. */
  async #searchAllDepths(): Promise<readonly ObservedRequest[]> {
    const { depth: maxDepth, disturbances, maxRuns, requests } = this.#settings;
    const undisturbedRun = await this.#runPlan([]);
    const [failure] = undisturbedRun.failures;
    if (failure && !isUncaughtFailure(failure)) throw failure.error;
    if (failure)
      throw this.#createError(`The undisturbed run failed. ${formatRunFailure(failure, false)}`, {
        cause: failure.error,
      });
    let { observedRequests } = undisturbedRun;
    this.#maxRequestCount = 10 * observedRequests.length + EXTRA_REQUEST_COUNT;
    let parents = [this.#createParentRun([], observedRequests)];
    for (let depth = 1; depth <= maxDepth && parents.length > 0; depth++) {
      const plans = planNextDepth(parents, disturbances, this.#pathStatistics, maxRuns - this.#runCount);
      if (depth === 1 && plans.length === 0)
        throw this.#createError(formatNoRequestsMessage(requests, observedRequests));
      if (this.#runCount + plans.length > maxRuns)
        throw this.#createError(
          formatTooManyRunsMessage({ depth, done: this.#runCount, planned: plans.length, maxRuns }),
        );
      parents = [];
      for (const plan of plans) {
        ({ observedRequests } = await this.#runDisturbedPlan(plan));
        const isFullyInjected = observedRequests.filter(({ injection }) => injection).length === plan.length;
        if (depth < maxDepth && isFullyInjected) parents.push(this.#createParentRun(plan, observedRequests));
      }
      this.#throwIfAnyRunFailed();
    }
    return observedRequests;
  }

  #runPlan(plan: readonly Injection[]): Promise<RunResult> {
    this.#runCount++;
    // Once a run has failed, the search will, and the other failures are only listed.
    const gracePeriodMs = this.#failedRuns.count === 0 ? DEFAULT_GRACE_PERIOD_MS : SHORT_GRACE_PERIOD_MS;
    return this.#runner.runPlan({ plan, gracePeriodMs, maxRequestCount: this.#maxRequestCount });
  }

  async #runDisturbedPlan(plan: readonly Injection[]): Promise<RunResult> {
    const result = await this.#runPlan(plan);
    const positionalMatches = result.observedRequests.flatMap(({ key, injection }) =>
      injection ? [injection.target.path === key.path ? [] : [injection.target, key]] : [],
    );
    this.#injectionSummaries.push({ plannedCount: plan.length, positionalMatches });
    if (result.failures.length > 0) this.#failedRuns.addRun(plan, result);
    return result;
  }

  #createParentRun(plan: readonly Injection[], observedRequests: readonly ObservedRequest[]): ParentRun {
    const lastInjectedIndex = observedRequests.findLastIndex(({ injection }) => injection);
    return {
      injections: plan.map((injection) => ({
        target:
          observedRequests.find((observed) => observed.injection === injection)?.key ?? injection.target,
        name: injection.name,
      })),
      undisturbedRequests: observedRequests.flatMap((observed, index) =>
        this.#canDisturb(observed)
          ? [{ target: observed.key, isAfterLastInjection: index > lastInjectedIndex }]
          : [],
      ),
    };
  }

  #canDisturb({ record: { request }, isInTest, injection }: ObservedRequest): boolean {
    const { requests } = this.#settings;
    if (injection || !isInTest || (requests.method !== 'OPTIONS' && isPreflight(request))) return false;
    return matchRequest(requests, request) !== undefined;
  }

  #throwIfAnyRunFailed(): void {
    const report = this.#failedRuns.createReport(this.#runCount);
    if (!report) return;
    const { message, cause, only } = report;
    throw Object.assign(this.#createError(message, { cause }), { only });
  }

  #createError(message: string, options?: ErrorOptions): Error {
    return setErrorMessage(createErrorWithStack(this.#callSite, options), message);
  }
}
