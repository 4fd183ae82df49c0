// The type and validation of the `disturbance` argument of `disturb()`.
import { checkHeaders } from '../headers.ts';
import { checkKeys, createArgumentError } from '../validation.ts';
import type { Reply } from '../reply/reply.ts';
import { suggestSpelling } from '../spelling.ts';
import { isPlainObject, formatValue, formatValueDeep } from '../values.ts';
import type { Capabilities } from './fault.ts';
import { DISTURBANCE_NAMES, type DisturbanceName, NAMED_DISTURBANCES } from './named.ts';
import {
  checkStepsSupported,
  compileSteps,
  isInterruption,
  STEP_KEYS,
  type DisturbanceSteps,
  addHeadersStep,
} from './steps.ts';

/**
 * A failure applied on top of whichever answer a request gets: a name, or a subset of a reply's fields. Its `delay` is
 * added to the answer's, its `headers` override the answer's headers of the same name, and any other field replaces the
 * answer's.
 * @category Causing failures
 */
export type Disturbance =
  DisturbanceName | Pick<Reply, 'delay' | 'throttle' | 'uploadThrottle' | 'fault' | 'keepAlive' | 'headers'>;

/** A validated disturbance, compiled to steps. */
export interface CheckedDisturbance {
  /** The disturbance's name in the timeline. */
  readonly label: string;
  readonly steps: DisturbanceSteps;
}

const DISTURBANCE_KEYS = [...STEP_KEYS, 'headers'] as const;
const UNKNOWN_KEY_HINT =
  'For a status or content of your own, use route(), which takes an array of answers to use in order. ' +
  'A fault goes in { fault: { at, effect } }. ';

/** Validates and compiles a disturbance. Throws if it is invalid, or needs more than the server's `capabilities`. */
export function checkDisturbance(value: unknown, capabilities: Capabilities): CheckedDisturbance {
  const steps =
    typeof value === 'string' ? getNamedSteps(value, capabilities) : compileDisturbanceObject(value);
  checkStepsSupported(steps, capabilities);
  return {
    label: typeof value === 'string' ? value : formatValueDeep(value),
    steps: steps.map((step) => (isInterruption(step) ? { ...step, isOverriding: true } : step)),
  };
}

/**
 * Returns `name`, or throws if it is not a `DisturbanceName`. `locationSuffix` follows the name in the error message,
 * and says which option contained it, as in `' (in disturbances)'`.
 */
export function checkDisturbanceName(name: string, locationSuffix = ''): DisturbanceName {
  if (Object.hasOwn(NAMED_DISTURBANCES, name)) return name as DisturbanceName;
  const suggestion = suggestSpelling(name, DISTURBANCE_NAMES);
  const advice = suggestion
    ? `Did you mean '${suggestion}'?`
    : `The names are ${DISTURBANCE_NAMES.join(', ')}.`;
  throw new TypeError(`There is no disturbance called ${formatValue(name)}${locationSuffix}. ${advice}`);
}

function getNamedSteps(name: string, { isUnixSocket }: Capabilities): DisturbanceSteps {
  return NAMED_DISTURBANCES[checkDisturbanceName(name)].map((step) =>
    isUnixSocket && step.action === 'fault' && step.effect === 'reset' ? { ...step, effect: 'close' } : step,
  );
}

function compileDisturbanceObject(value: unknown): DisturbanceSteps {
  if (!isPlainObject(value) || Object.values(value).every((field) => field === undefined))
    throw createArgumentError(
      'A disturbance',
      `a name such as 'lost-reply', or an object with any of ${DISTURBANCE_KEYS.join(', ')}`,
      value,
    );
  const input = checkKeys('the disturbance', value, DISTURBANCE_KEYS, UNKNOWN_KEY_HINT);
  return addHeadersStep(compileSteps(input), checkHeaders('headers', input.headers));
}
