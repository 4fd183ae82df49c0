// What a run is to do, and how the option `only` writes that.
import { checkDisturbanceName } from '../model/disturbance/disturbance.ts';
import type { DisturbanceName } from '../model/disturbance/named.ts';
import { createArgumentError } from '../model/validation.ts';
import { ANY_PATH, toPrintableText, type RequestKey, formatRequestKey } from './request-keys.ts';

/** One disturbance of one request. */
export interface Injection {
  readonly target: RequestKey;
  readonly name: DisturbanceName;
}

const INJECTION_PATTERN = /^(\S+) +(\S*)#([1-9]\d{0,8})=(\S+)$/;
const EXPECTED_FORMAT = "a run in the format that a failure prints, such as 'POST /charges#1=lost-reply'";

/** Such as `POST /charges#1=lost-reply, POST /charges#2=unavailable`. */
export function formatInjections(injections: readonly Injection[]): string {
  return injections.map(({ target, name }) => `${formatRequestKey(target)}=${name}`).join(', ');
}

/** Reads what `formatInjections` wrote. */
export function parseInjections(only: unknown): Injection[] {
  if (typeof only !== 'string') throw createArgumentError('only', EXPECTED_FORMAT, only);
  const injections = only
    .trim()
    .split(/(?<=#\d+=[\w-]+), */)
    .map((entry): Injection => {
      const [, method, path = '', ordinal, name = ''] = INJECTION_PATTERN.exec(entry) ?? [];
      if (method === undefined) throw createArgumentError('only', EXPECTED_FORMAT, only);
      if (path.includes('?')) throw createArgumentError('only', 'a run whose paths have no query', only);
      const isAnyPath = path === ANY_PATH;
      const target = {
        method: toPrintableText(method),
        path: isAnyPath ? path : toPrintableText(path),
        pathOrdinal: Number(ordinal),
        methodOrdinal: isAnyPath ? Number(ordinal) : 0,
      };
      return { target, name: checkDisturbanceName(name, ' (in only)') };
    });
  if (new Set(injections.map(({ target }) => formatRequestKey(target))).size < injections.length)
    throw createArgumentError('only', 'a run that disturbs each request at most once', only);
  return injections;
}
