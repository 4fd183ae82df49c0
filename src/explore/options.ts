// What `explore` takes and gives, and the check of its options.
import { checkDisturbanceName } from '../model/disturbance/disturbance.ts';
import { DISTURBANCE_NAMES, type DisturbanceName } from '../model/disturbance/named.ts';
import type { Duration } from '../model/duration.ts';
import {
  checkAbortSignal,
  checkKeys,
  checkLimit,
  createArgumentError,
  checkOptional,
} from '../model/validation.ts';
import { compilePattern, type Matcher, type Pattern } from '../model/pattern/pattern.ts';
import type { ReceivedRequest } from '../model/request/request.ts';
import { isPlainObject } from '../model/values.ts';
import { checkOptions } from '../server/check-options.ts';
import type { ServeOptions } from '../server/options.ts';
import { checkTimeLimit, type VirtualTimeLimit } from '../virtual-time/virtual-clock.ts';
import { parseInjections, type Injection } from './injections.ts';

/**
 * The options of {@link explore}.
 * @category Exploring
 */
export interface ExploreOptions<State = Record<string, unknown>> {
  /** The options of each run's server, over `{ idleTimeout: Infinity }`. It cannot be `forked`. */
  readonly server?: ServeOptions<State> & {
    /** Time cannot skip for a forked server. */
    readonly forked?: false;
  };
  /** The most disturbances in one run. 1 by default. */
  readonly depth?: number;
  /** Only the requests that match are disturbed. `'*'` by default. */
  readonly requests?: Pattern;
  /** The names to try. All ten by default. */
  readonly disturbances?: readonly DisturbanceName[];
  /** One run in place of the search, as a failure prints it: `'POST /charges#1=lost-reply'`. */
  readonly only?: string | undefined;
  /** A search that needs more runs is refused. 1000 by default; may be Infinity. */
  readonly maxRuns?: number;
  /** How much skipped time a run may take before it fails. `'10m'` by default; may be Infinity. */
  readonly limit?: Duration;
  /** Stops the search, which then rejects with the signal's reason. */
  readonly signal?: AbortSignal;
}

/**
 * One run of the test that {@link explore} was given.
 * @category Exploring
 */
export interface ExploreRun {
  /** Those that have struck so far, oldest first. While it is empty, the test may demand success. */
  readonly disturbances: readonly {
    /** The request that was struck. Its body is empty until all of it has arrived. */
    readonly request: ReceivedRequest;
    /** What struck it. */
    readonly name: DisturbanceName;
  }[];
}

/**
 * The result of a search in which no run failed.
 * @category Exploring
 */
export interface Exploration {
  /** How many times the test ran, with the undisturbed run. */
  readonly runs: number;
  /** In how many runs a planned disturbance never struck, because its request did not come. */
  readonly missed: number;
}

/** The options in their long form. */
export interface SearchSettings {
  readonly server: object;
  readonly depth: number;
  readonly requests: Matcher;
  readonly disturbances: readonly DisturbanceName[];
  readonly only: readonly Injection[] | undefined;
  readonly maxRuns: number;
  readonly limit: VirtualTimeLimit;
  readonly signal: AbortSignal | undefined;
}

const EXPLORE_OPTION_KEYS = [
  'server',
  'depth',
  'requests',
  'disturbances',
  'only',
  'maxRuns',
  'limit',
  'signal',
] as const;

/** Throws, naming the option, the rule and the value. */
export function checkExploreOptions(options: unknown): SearchSettings {
  const checkedOptions = checkKeys(
    'the options of explore()',
    options,
    EXPLORE_OPTION_KEYS,
    "The server's options go in server. ",
  );
  const {
    server = {},
    depth = 1,
    requests = '*',
    disturbances = DISTURBANCE_NAMES,
    maxRuns = 1000,
  } = checkedOptions;
  return {
    server: checkExploreServerOptions(server),
    depth: checkLimit('depth', depth),
    requests: compilePattern(requests),
    disturbances: checkDisturbanceNames(disturbances),
    only: checkOptional(checkedOptions.only, parseInjections),
    maxRuns: checkLimit('maxRuns', maxRuns),
    limit: checkTimeLimit(checkedOptions.limit),
    signal: checkOptional(checkedOptions.signal, (signal) => checkAbortSignal('signal', signal)),
  };
}

function checkExploreServerOptions(value: unknown): object {
  if (!isPlainObject(value))
    throw createArgumentError('server', 'an object with the options of serve()', value);
  const { idleTimeout = Infinity, fixedRoutes = false } = value;
  const options = { ...value, idleTimeout, fixedRoutes };
  if (checkOptions(options).forked)
    throw createArgumentError(
      'server.forked',
      'omitted, because a forked server does not support virtual time',
      true,
    );
  return options;
}

function checkDisturbanceNames(value: unknown): DisturbanceName[] {
  const names: unknown[] = Array.isArray(value) ? [...new Set(value)] : [];
  if (names.length === 0 || !names.every((name) => typeof name === 'string'))
    throw createArgumentError('disturbances', "an array of one or more names, such as ['lost-reply']", value);
  return names.map((name) => checkDisturbanceName(name, ' (in disturbances)'));
}
