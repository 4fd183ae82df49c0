// Plans the runs that have one disturbance more than those before them.
import type { DisturbanceName } from '../model/disturbance/named.ts';
import { toPositionalKey, compareSearchOrder, type PathStatistics, type RequestKey } from './request-keys.ts';
import { formatInjections, type Injection } from './injections.ts';

/** A run that has passed, and whose disturbances have all struck. */
export interface ParentRun {
  readonly injections: readonly Injection[];
  /** The requests that may be disturbed too, and whether each came after all that were. */
  readonly undisturbedRequests: readonly {
    readonly target: RequestKey;
    readonly isAfterLastInjection: boolean;
  }[];
}

interface CandidatePlan {
  readonly plan: readonly Injection[];
  /** How many more parents must lead to it. */
  missingParentCount: number;
}

/**
 * Each combination once. It stops soon after it has more than `maxPlanCount`.
 *
 * Disturbing a later request leaves the run the same up to there. Disturbing an earlier one may keep the others from
 * coming, so it counts only if each of the requests still came when just the others were disturbed. That is so for
 * requests that race, in whichever order they arrived.
 */
export function planNextDepth(
  parents: readonly ParentRun[],
  disturbanceNames: readonly DisturbanceName[],
  pathStatistics: PathStatistics,
  maxPlanCount: number,
): (readonly Injection[])[] {
  const getInjectionKey = ({ target, name }: Injection): string =>
    formatInjections([
      { target: pathStatistics.isStablePath(target) ? target : toPositionalKey(target), name },
    ]);
  const candidates = new Map<string, CandidatePlan>();
  let planCount = 0;
  for (const { injections, undisturbedRequests } of parents) {
    if (planCount > maxPlanCount) break;
    const keys = injections.map(getInjectionKey);
    for (const { target, isAfterLastInjection } of undisturbedRequests.toSorted((a, b) =>
      compareSearchOrder(a.target, b.target),
    )) {
      for (const name of disturbanceNames) {
        const injection = { target, name };
        const key = [...keys, getInjectionKey(injection)].sort().join();
        const candidate = candidates.get(key) ?? {
          plan: [...injections, injection],
          missingParentCount: injections.length + 1,
        };
        if (candidate.missingParentCount === 0) continue;
        candidates.set(key, candidate);
        candidate.missingParentCount = isAfterLastInjection ? 0 : candidate.missingParentCount - 1;
        if (candidate.missingParentCount === 0) planCount++;
      }
    }
  }
  return [...candidates.values()]
    .filter(({ missingParentCount }) => missingParentCount === 0)
    .map(({ plan }) => plan);
}
