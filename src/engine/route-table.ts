import type { RouteAnswer, RouteSpec } from '../model/commands.ts';
import { RouteIndex } from './route-index.ts';

const MAX_RECENTLY_EXHAUSTED_COUNT = 100;

/** A server's expectations, routes and interceptions, or its disturbances, with the use count of each. */
export class RouteTable<Item = RouteAnswer> {
  readonly active = new RouteIndex<Item>();
  /** Every expectation whose `times` is exhausted. An unmatched request may be an excess request for one of them. */
  readonly exhaustedExpectations = new RouteIndex<Item>();
  /**
   * The most recent routes of any kind whose `times` is exhausted, oldest first. Used to explain an unmatched request.
   */
  readonly recentlyExhausted: RouteSpec<Item>[] = [];
  readonly #useCounts = new Map<number, number>();

  addRoute(route: RouteSpec<Item>): void {
    this.active.addRoute(route, route.expectation !== undefined);
  }

  removeRoute(id: number): void {
    this.active.removeRoute(id);
    this.exhaustedExpectations.removeRoute(id);
    this.#useCounts.delete(id);
  }

  /**
   * Counts one use of `route`, and returns its next answer. Returns undefined for an interception, which has no
   * answers.
   */
  takeNextAnswer(route: RouteSpec<Item>): Item | undefined {
    const { id, answers, times } = route;
    // Fast path: most routes need no use count.
    if (times === Infinity && answers.length <= 1) return answers[0];
    const useCount = (this.#useCounts.get(id) ?? 0) + 1;
    this.#useCounts.set(id, useCount);
    if (useCount === times && this.active.removeRoute(id)) {
      if (route.expectation) this.exhaustedExpectations.addRoute(route);
      else this.#useCounts.delete(id);
      if (this.recentlyExhausted.push(route) > MAX_RECENTLY_EXHAUSTED_COUNT) this.recentlyExhausted.shift();
    }
    return answers[Math.min(useCount, answers.length) - 1];
  }

  /** Returns the pattern labels of up to `maxCount` active routes, oldest first. */
  listPatternLabels(maxCount = Infinity): string[] {
    return this.active.listRoutes(maxCount).map(({ matcher }) => matcher.label);
  }
}
