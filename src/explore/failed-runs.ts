// The runs that have failed, and the message about them.
import type { DisturbanceName } from '../model/disturbance/named.ts';
import { formatRunFailure } from './format-failure.ts';
import { toPositionalKey, compareRequestKeys, formatRequestKey } from './request-keys.ts';
import type { RunResult } from './run.ts';
import { formatTrace } from './trace.ts';
import { formatInjections, type Injection } from './injections.ts';

/** What the error of `explore` is made of. */
export interface SearchFailureReport {
  readonly message: string;
  readonly cause: unknown;
  readonly only: string;
}

type InjectionPlan = readonly Injection[];

/** Of the lines that list the other failures. */
const MAX_LISTED_GROUP_COUNT = 5;

/** The failures of one depth. Only the first is kept whole. */
export class FailedRuns {
  readonly #disturbanceNames: readonly DisturbanceName[];
  readonly #failedPlans: InjectionPlan[] = [];
  #firstFailure: { readonly injections: InjectionPlan; readonly result: RunResult } | undefined;

  /** `disturbanceNames` are in the order in which they are tried. */
  constructor(disturbanceNames: readonly DisturbanceName[]) {
    this.#disturbanceNames = disturbanceNames;
  }

  get count(): number {
    return this.#failedPlans.length;
  }

  addRun(plan: InjectionPlan, result: RunResult): void {
    const injections = plan.map((injection) => {
      const { key = injection.target } =
        result.observedRequests.find((observed) => observed.injection === injection) ?? {};
      return key.path === injection.target.path ? injection : { ...injection, target: toPositionalKey(key) };
    });
    this.#failedPlans.push(injections);
    // Paths that change may have been tried in any order, so "first" goes by what the requests turned out to be called.
    if (!this.#firstFailure || this.#comparePlans(injections, this.#firstFailure.injections) < 0)
      this.#firstFailure = { injections, result };
  }

  /** Undefined if none of these runs has failed. */
  createReport(runCount: number): SearchFailureReport | undefined {
    if (!this.#firstFailure) return undefined;
    const { injections, result } = this.#firstFailure;
    const only = formatInjections(injections);
    const wasInjected = result.observedRequests.some(({ injection }) => injection);
    const otherPlans = this.#failedPlans
      .filter((plan) => plan !== injections)
      .sort((a, b) => this.#comparePlans(a, b));
    const paragraphs = [
      `${this.count} of ${runCount} runs failed. The first:`,
      formatTrace(result.observedRequests),
      ...result.failures.map((failure) => formatRunFailure(failure, wasInjected)),
      ...(wasInjected ? [] : [NOT_INJECTED_HINT]),
      [`To replay only this run: { only: '${only}' }`, ...formatOtherFailures(otherPlans)].join('\n'),
    ];
    return { message: paragraphs.join('\n\n'), cause: result.failures[0]?.error, only };
  }

  #comparePlans(a: InjectionPlan, b: InjectionPlan): number {
    const getRank = ({ name }: Injection): number => this.#disturbanceNames.indexOf(name);
    const differences = a.map((injection, index) => {
      const other = b[index] ?? injection;
      return compareRequestKeys(injection.target, other.target) || getRank(injection) - getRank(other);
    });
    return differences.find((difference) => difference !== 0) ?? 0;
  }
}

const NOT_INJECTED_HINT =
  'No disturbance was injected in this run. If the test passes alone, an object created outside it has kept state from ' +
  'an earlier run.';

/** Runs that differ only in the name of their last disturbance share a line. */
function formatOtherFailures(otherPlans: readonly InjectionPlan[]): string[] {
  const entries = otherPlans.flatMap((injections) => {
    const last = injections.at(-1);
    if (!last) return [];
    const earlierDescriptions = injections
      .slice(0, -1)
      .map(({ target, name }) => `${formatRequestKey(target)} with ${name}`);
    return {
      prefix: [...earlierDescriptions, formatRequestKey(last.target)].join(', plus '),
      name: last.name,
    };
  });
  const listedGroups = [...Map.groupBy(entries, ({ prefix }) => prefix)].slice(0, MAX_LISTED_GROUP_COUNT);
  const lines = listedGroups.map(
    ([prefix, group]) => `${prefix} with ${joinWithAnd(group.map(({ name }) => name))}`,
  );
  const omittedCount = otherPlans.length - listedGroups.flatMap(([, group]) => group).length;
  if (omittedCount > 0) lines.push(`and ${omittedCount} more ${omittedCount > 1 ? 'runs' : 'run'}`);
  return lines.map((line, index) => (index === 0 ? 'Also failing: ' : '  ') + line);
}

function joinWithAnd(names: readonly string[]): string {
  return [names.slice(0, -1).join(', '), names.at(-1)].filter(Boolean).join(' and ');
}
