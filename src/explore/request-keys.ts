// How a request is known from one run to the next.
import { redactText } from '../model/redaction.ts';
import type { ReceivedRequest } from '../model/request/request.ts';

/** A request of one run. */
export interface RequestKey {
  readonly method: string;
  /** `ANY_PATH` for a request that is known by its position alone. */
  readonly path: string;
  /** Counts from 1, among the run's requests with this method and path. */
  readonly pathOrdinal: number;
  /** Counts from 1, among the run's requests with this method. It is 0 where it is not known. */
  readonly methodOrdinal: number;
}

/** As in a pattern. */
export const ANY_PATH = '*';

/** Of a method or a path. Requests that differ only after that are told apart by their counts. */
const MAX_KEY_TEXT_LENGTH = 120;

/** All but what can stand as it is in a terminal, in a JavaScript string and before a `#`. */
const UNSAFE_CHARACTERS = /[^!-~]|["#'\\`]|^\*$/g;

/** A segment that is likely to be an id. */
const ID_SEGMENT = /\/(?=[^/]*\d)[^/]{8}/;

/** A method or a path, short and safe to print. A second call changes nothing. */
export function toPrintableText(text: string): string {
  const escaped = redactText(text)
    .slice(0, MAX_KEY_TEXT_LENGTH + 1)
    .replace(
      UNSAFE_CHARACTERS,
      (character) => `%${character.charCodeAt(0).toString(16).toUpperCase().padStart(2, '0')}`,
    );
  return escaped.length > MAX_KEY_TEXT_LENGTH ? `${escaped.slice(0, MAX_KEY_TEXT_LENGTH)}...` : escaped;
}

/** Such as `POST /charges#1`. */
export function formatRequestKey({ method, path, pathOrdinal }: RequestKey): string {
  return `${method} ${path}#${pathOrdinal}`;
}

/** The name of a request whose path changes from run to run: `PUT *#2` is the second PUT. */
export function toPositionalKey(key: RequestKey): RequestKey {
  return { ...key, path: ANY_PATH, pathOrdinal: key.methodOrdinal };
}

/** By method, path and count. Unlike the order in which requests arrive, that never depends on a race. */
export function compareRequestKeys(a: RequestKey, b: RequestKey): number {
  const compareStrings = (left: string, right: string): number => (left < right ? -1 : Number(left > right));
  return (
    compareStrings(a.method, b.method) || compareStrings(a.path, b.path) || a.pathOrdinal - b.pathOrdinal
  );
}

/** The order in which requests are tried. Nobody knows yet whether a path changes, so a random one must not decide. */
export function compareSearchOrder(a: RequestKey, b: RequestKey): number {
  const toStableKey = (key: RequestKey): RequestKey =>
    ID_SEGMENT.test(key.path) ? toPositionalKey(key) : key;
  return compareRequestKeys(toStableKey(a), toStableKey(b));
}

/** Names the requests of one run as they come. */
export class RequestKeyGenerator {
  readonly #counts = new Map<string, number>();

  createKey(request: ReceivedRequest): RequestKey {
    const [method, path] = [toPrintableText(request.method), toPrintableText(request.path)];
    return {
      method,
      path,
      pathOrdinal: this.#incrementCount(`${method} ${path}`),
      methodOrdinal: this.#incrementCount(method),
    };
  }

  #incrementCount(counterKey: string): number {
    const count = (this.#counts.get(counterKey) ?? 0) + 1;
    this.#counts.set(counterKey, count);
    return count;
  }
}

/** In how many runs each method and path has come. One that changes each time never comes in two. */
export class PathStatistics {
  readonly #runCountsByPath = new Map<string, number>();

  /** Takes the requests of a run that has ended. */
  recordRun(keys: readonly RequestKey[]): void {
    for (const key of keys)
      if (key.pathOrdinal === 1)
        this.#runCountsByPath.set(formatMethodAndPath(key), this.#getRunCount(key) + 1);
  }

  isStablePath(key: RequestKey): boolean {
    return this.#getRunCount(key) > 1;
  }

  /** Whether `key`, of the run that is under way, is the request that was `target` in an earlier one. */
  isSameRequest(target: RequestKey, key: RequestKey): boolean {
    if (target.method !== key.method) return false;
    if (target.path === key.path) return target.pathOrdinal === key.pathOrdinal;
    return (
      target.methodOrdinal === key.methodOrdinal && !this.isStablePath(target) && this.#getRunCount(key) === 0
    );
  }

  #getRunCount(key: RequestKey): number {
    return this.#runCountsByPath.get(formatMethodAndPath(key)) ?? 0;
  }
}

function formatMethodAndPath({ method, path }: RequestKey): string {
  return `${method} ${path}`;
}
