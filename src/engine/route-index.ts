// An index of routes in priority order. It is keyed by the leading literal segments of a route's path, and then by one
// literal field of its query.
import { types } from 'node:util';
import type { RouteSpec } from '../model/commands.ts';
import { matchRequest, matchHead } from '../model/pattern/match.ts';
import { type PathParams, getLiteralPrefix, getPathSegments } from '../model/pattern/path.ts';
import { PrefixTree } from '../model/pattern/prefix-tree.ts';
import { getQueryFields } from '../model/request/fields.ts';
import type { RecordedRequest } from '../model/request/recorded-request.ts';

/** A route that matches a request, with the `params` that its pattern captured. */
export interface RankedMatch<Item> {
  readonly route: RouteSpec<Item>;
  readonly params: PathParams;
  /** Routes with a higher rank are tried first. */
  readonly rank: number;
}

interface RouteNode<Item> {
  readonly route: RouteSpec<Item>;
  readonly rank: number;
  readonly queryKey: string;
  previous: RouteNode<Item> | undefined;
  next: RouteNode<Item> | undefined;
}

/**
 * A doubly linked list of the routes with one path prefix and query key, highest rank first. Removing thousands of
 * routes one by one from an array would be slow.
 */
interface RouteList<Item> {
  length: number;
  first?: RouteNode<Item> | undefined;
  /** The last node that was added with `isQueued`. Every new node is inserted after it. */
  lastQueued?: RouteNode<Item> | undefined;
}

/** The lists for one path prefix, by query key. No list is empty. */
type RouteBucket<Item> = Map<string, RouteList<Item>>;

/** The query key of a route whose query has no literal value. */
const ANY_QUERY = '';

/**
 * The ranks of queued routes count down from this value, and the others count up from 1. So queued routes outrank all
 * others.
 */
const QUEUED_BASE_RANK = Number.MAX_SAFE_INTEGER;

/**
 * Finds the first route that matches a request. Routes added with `isQueued` are tried first, oldest first. The others
 * follow, newest first.
 */
export class RouteIndex<Item> {
  readonly #nodesById = new Map<number, RouteNode<Item>>();
  readonly #bucketsByPath = new PrefixTree<RouteBucket<Item>>();
  #addedCount = 0;

  get size(): number {
    return this.#nodesById.size;
  }

  addRoute(route: RouteSpec<Item>, isQueued = false): void {
    const bucket = this.#bucketsByPath.getOrCreate(getLiteralPrefix(route.matcher.path), () => new Map());
    const queryKey = chooseQueryKey(route, bucket);
    const list = bucket.getOrInsert(queryKey, { length: 0 });
    list.length++;
    const previous = list.lastQueued;
    const rank = isQueued ? QUEUED_BASE_RANK - ++this.#addedCount : ++this.#addedCount;
    const node: RouteNode<Item> = {
      route,
      rank,
      queryKey,
      previous,
      next: previous ? previous.next : list.first,
    };
    linkNodes(list, node, node.next);
    linkNodes(list, previous, node);
    if (isQueued) list.lastQueued = node;
    this.#nodesById.set(route.id, node);
  }

  /** Removes the route with this `id`. Returns whether it was in the index. */
  removeRoute(id: number): boolean {
    const node = this.#nodesById.get(id);
    if (!node) return false;
    const prefix = getLiteralPrefix(node.route.matcher.path);
    const bucket = this.#bucketsByPath.getOrCreate(prefix, () => new Map());
    const list = bucket.getOrInsert(node.queryKey, { length: 0 });
    linkNodes(list, node.previous, node.next);
    if (list.lastQueued === node) list.lastQueued = node.previous;
    if (--list.length === 0) bucket.delete(node.queryKey);
    if (bucket.size === 0) this.#bucketsByPath.remove(prefix);
    return this.#nodesById.delete(id);
  }

  /**
   * Returns the first match among the routes whose rank is less than `rankLimit`. While the body is incomplete, a route
   * that is not `early` is matched on the head only, so call this again once the body has arrived. `matchOverride`
   * replaces the default matching. Errors from user code in a pattern propagate.
   */
  findMatch(
    request: RecordedRequest,
    rankLimit = Infinity,
    matchOverride?: typeof matchRequest,
  ): RankedMatch<Item> | undefined {
    if (this.#nodesById.size === 0) return undefined;
    const buckets = this.#bucketsByPath.collectAlongPath(getPathSegments(request.path));
    // `matchOverride` may ignore the query, so the query keys cannot narrow the search.
    const nodes = matchOverride
      ? collectNodesByRank(buckets)
      : mergeListsByRank(findListHeads(buckets, request));
    // Match strictly in rank order, so that a pattern's user function is never called for a request that an earlier
    // route matches.
    for (const { route, rank } of nodes) {
      if (rank >= rankLimit) continue;
      const params = (matchOverride ?? (request.complete || route.isEarly ? matchRequest : matchHead))(
        route.matcher,
        request,
      );
      if (params) return { route, params, rank };
    }
    return undefined;
  }

  /** Returns up to `maxCount` routes, oldest first. */
  listRoutes(maxCount: number): RouteSpec<Item>[] {
    const routes: RouteSpec<Item>[] = [];
    for (const { route } of this.#nodesById.values()) if (routes.push(route) >= maxCount) break;
    return routes;
  }

  /**
   * Returns up to `maxCount` routes whose literal path prefix is a prefix of `segments`: longest prefix first, and then
   * by rank.
   */
  listRoutesAlongPath(segments: readonly string[], maxCount: number): RouteSpec<Item>[] {
    const nodes = this.#bucketsByPath
      .collectAlongPath(segments)
      .reverse()
      .flatMap((bucket) => collectNodesByRank([bucket]));
    return nodes.slice(0, maxCount).map(({ route }) => route);
  }
}

function formatQueryKey(name: string, value: string): string {
  return `${name}=${value}`;
}

/**
 * Returns the key of the literal query field with the fewest routes in `bucket`: for `?limit=10&page=7`, typically
 * `page=7`.
 */
function chooseQueryKey<Item>({ matcher: { query } }: RouteSpec<Item>, bucket: RouteBucket<Item>): string {
  let best = { key: ANY_QUERY, length: Infinity };
  for (const [name, value] of types.isMap(query) ? query : []) {
    if (typeof value !== 'string') continue;
    const key = formatQueryKey(name, value);
    const length = bucket.get(key)?.length ?? 0;
    if (length < best.length) best = { key, length };
  }
  return best.key;
}

/** Returns the first node of each list whose query key matches the request. */
function findListHeads<Item>(
  buckets: readonly RouteBucket<Item>[],
  { target }: RecordedRequest,
): (RouteNode<Item> | undefined)[] {
  const heads = buckets.map((bucket) => bucket.get(ANY_QUERY)?.first);
  for (const bucket of buckets) {
    if (bucket.size === 1 && bucket.has(ANY_QUERY)) continue;
    // A query field may be repeated, so deduplicate the lists.
    const lists = new Set<RouteList<Item> | undefined>();
    for (const [name, values] of getQueryFields(target))
      for (const value of values) lists.add(bucket.get(formatQueryKey(name, value)));
    for (const list of lists) heads.push(list?.first);
  }
  return heads;
}

/**
 * Returns all nodes of `buckets`, highest rank first. It visits every route, so use it only to explain an unmatched
 * request.
 */
function collectNodesByRank<Item>(buckets: readonly RouteBucket<Item>[]): RouteNode<Item>[] {
  const nodes: RouteNode<Item>[] = [];
  for (const bucket of buckets)
    for (const { first } of bucket.values()) for (let node = first; node; node = node.next) nodes.push(node);
  return nodes.sort((a, b) => b.rank - a.rank);
}

function linkNodes<Item>(
  list: RouteList<Item>,
  previous: RouteNode<Item> | undefined,
  next: RouteNode<Item> | undefined,
): void {
  if (previous) previous.next = next;
  else list.first = next;
  if (next) next.previous = previous;
}

/** Yields the nodes of the lists that start at `heads`, highest rank first. */
function* mergeListsByRank<Item>(heads: (RouteNode<Item> | undefined)[]): Generator<RouteNode<Item>> {
  for (;;) {
    let index = 0;
    for (let otherIndex = 1; otherIndex < heads.length; otherIndex++)
      if ((heads[otherIndex]?.rank ?? 0) > (heads[index]?.rank ?? 0)) index = otherIndex;
    const node = heads[index];
    if (!node) return;
    heads[index] = node.next;
    yield node;
  }
}
