// Follows the requests of one run, and has the planned ones disturbed.
import type { DisturbanceName } from '../model/disturbance/named.ts';
import type { RunHooks } from '../server/run-hooks.ts';
import type { ExchangeRecord } from '../server/journal/exchange-record.ts';
import type { ExploreRun } from './options.ts';
import { type PathStatistics, type RequestKey, RequestKeyGenerator } from './request-keys.ts';
import type { Injection } from './injections.ts';

/** A request of the run. */
export interface ObservedRequest {
  readonly key: RequestKey;
  readonly record: ExchangeRecord;
  /** Whether it came before the test had ended. Only then is it worth disturbing. */
  readonly isInTest: boolean;
  /** The strike of the plan that has hit it. */
  injection?: Injection;
  /** Whether its exchange was still open when the run ended. */
  wasLeftOpen?: boolean;
}

/** The guide of one run's server. */
export class PlanInjector implements RunHooks {
  /** In the order of their heads. */
  readonly observedRequests: ObservedRequest[] = [];
  readonly isDisturbedRun: boolean;
  isInTest = true;
  readonly #disturbances: ExploreRun['disturbances'][number][] = [];
  /** What the test is given. */
  readonly run: ExploreRun = { disturbances: this.#disturbances };
  readonly #pendingInjections: Set<Injection>;
  readonly #assignedInjections = new Map<ExchangeRecord, readonly [ObservedRequest, Injection]>();
  readonly #keyGenerator = new RequestKeyGenerator();
  readonly #pathStatistics: PathStatistics;
  readonly #onRequest: (requestCount: number) => void;

  /** `onRequest` hears how many requests have come. */
  constructor(
    plan: readonly Injection[],
    pathStatistics: PathStatistics,
    onRequest: (requestCount: number) => void,
  ) {
    this.isDisturbedRun = plan.length > 0;
    this.#pendingInjections = new Set(plan);
    this.#pathStatistics = pathStatistics;
    this.#onRequest = onRequest;
  }

  selectDisturbance(record: ExchangeRecord): DisturbanceName | undefined {
    const observed = { key: this.#keyGenerator.createKey(record.request), record, isInTest: this.isInTest };
    this.#onRequest(this.observedRequests.push(observed));
    const injection = [...this.#pendingInjections].find(({ target }) =>
      this.#pathStatistics.isSameRequest(target, observed.key),
    );
    if (!injection) return undefined;
    this.#pendingInjections.delete(injection);
    this.#assignedInjections.set(record, [observed, injection]);
    return injection.name;
  }

  onDisturbanceInjected(record: ExchangeRecord): void {
    const [observed, injection] = this.#assignedInjections.get(record) ?? [];
    if (!observed || !injection) return;
    observed.injection = injection;
    this.#disturbances.push({
      get request() {
        return record.request;
      },
      name: injection.name,
    });
  }
}
