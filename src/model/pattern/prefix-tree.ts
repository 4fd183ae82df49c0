/** A trie keyed by path segments, so that the cost of a lookup is independent of the number of paths. */
export class PrefixTree<Bucket> {
  #children: Map<string, PrefixTree<Bucket>> | undefined;
  #bucket: Bucket | undefined;

  /** Returns the bucket at exactly this path, and creates it if it is missing. */
  getOrCreate(segments: readonly string[], createBucket: () => Bucket, depth = 0): Bucket {
    const segment = segments[depth];
    if (segment === undefined) return (this.#bucket ??= createBucket());
    let child = this.#children?.get(segment);
    if (!child) (this.#children ??= new Map()).set(segment, (child = new PrefixTree()));
    return child.getOrCreate(segments, createBucket, depth + 1);
  }

  /** Returns the buckets at this path and at each of its prefixes, shortest path first. */
  collectAlongPath(segments: readonly string[], buckets: Bucket[] = [], depth = 0): Bucket[] {
    if (this.#bucket !== undefined) buckets.push(this.#bucket);
    const segment = segments[depth];
    if (segment !== undefined) this.#children?.get(segment)?.collectAlongPath(segments, buckets, depth + 1);
    return buckets;
  }

  /** Removes the bucket at this path, and prunes the branches that become empty. */
  remove(segments: readonly string[], depth = 0): void {
    const segment = segments[depth];
    if (segment === undefined) return void (this.#bucket = undefined);
    const child = this.#children?.get(segment);
    if (!child) return;
    child.remove(segments, depth + 1);
    if (child.#bucket === undefined && !child.#children?.size) this.#children?.delete(segment);
  }
}
