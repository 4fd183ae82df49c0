import { copyString } from '../../model/escape.ts';
import { isMethodMatch } from '../../model/pattern/match.ts';
import { matchPath } from '../../model/pattern/path.ts';
import type { Matcher } from '../../model/pattern/pattern.ts';
import { parsePath } from '../../model/request/recorded-request.ts';
import type { HeadData } from '../../model/request/request.ts';

const MAX_PATH_COUNT = 1000;
const MAX_KEY_LENGTH = 256;

/** A bounded set of the methods and paths of requests that were evicted before any wait consumed them. */
export class EvictedPaths {
  /** Each key is `METHOD path`. */
  readonly #keys = new Set<string>();
  #hasOverflowed = false;
  #lastHead: HeadData | undefined;

  add(head: HeadData): void {
    const lastHead = this.#lastHead;
    if (this.#hasOverflowed || (lastHead?.target === head.target && lastHead.method === head.method)) return;
    this.#lastHead = head;
    const key = `${head.method} ${parsePath(head.target)}`;
    if (this.#keys.has(key)) return;
    if (key.length > MAX_KEY_LENGTH || this.#keys.size === MAX_PATH_COUNT) this.#hasOverflowed = true;
    else this.#keys.add(copyString(key));
  }

  /** Whether `matcher` may match an evicted request. False positives are possible, but false negatives are not. */
  canMatch(matcher: Matcher | undefined): boolean {
    if (this.#hasOverflowed) return true;
    return this.#keys.values().some((key) => {
      if (!matcher) return true;
      const separatorIndex = key.indexOf(' ');
      if (!isMethodMatch(matcher, key.slice(0, separatorIndex))) return false;
      return (
        matcher.path === undefined || matchPath(matcher.path, key.slice(separatorIndex + 1)) !== undefined
      );
    });
  }
}
