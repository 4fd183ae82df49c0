// The steps that modify an exchange, independently of its responder. A disturbance and a reply's own `delay`,
// `throttle`, `uploadThrottle`, `keepAlive` and `fault` all compile to these steps. They are plain data.
import { checkDuration } from '../duration.ts';
import type { Header } from '../headers.ts';
import { checkKeys, checkBoolean, checkInteger } from '../validation.ts';
import { EMPTY_ARRAY } from '../values.ts';
import {
  type Capabilities,
  type CheckedFault,
  checkFault,
  checkFaultSupported,
  type Fault,
  REFUSED_STREAM_CODE,
} from './fault.ts';

/**
 * The moments of an exchange, in order. At `'routing'`, the request body has arrived, and no responder has been called.
 * At `'reply'`, a responder has answered, and no byte of the answer has been sent. The others are the values of
 * `Fault.at`.
 */
const MOMENT_ORDER = ['upload', 'routing', 'reply', 'head', 'body', 'end'] as const;

/**
 * Waits for `delay` milliseconds. At `'routing'`, the request is handled afterwards even if the client has
 * disconnected.
 */
interface WaitStep {
  readonly at: 'routing' | 'reply';
  readonly action: 'wait';
  readonly delay: number;
}

/** Sends a short text response with `status` instead of the answer. At `'routing'`, no responder is called. */
interface ReplaceStep {
  readonly at: 'routing' | 'reply';
  readonly action: 'replace';
  readonly status: number;
}

/** Adds `headers`, which override the answer's headers of the same name. */
interface HeadersStep {
  readonly at: 'reply';
  readonly action: 'headers';
  readonly headers: readonly Header[];
}

/** Overrides the server's `keepAlive` option. */
interface KeepAliveStep {
  readonly at: 'reply';
  readonly action: 'keep-alive';
  readonly shouldKeepAlive: boolean;
}

/** Repeatedly transfers `bytes` bytes and then waits for `intervalMs`. */
export interface ThrottleStep {
  readonly at: 'upload' | 'body';
  readonly action: 'throttle';
  readonly bytes: number;
  readonly intervalMs: number;
}

interface Interruption {
  readonly at: Fault['at'];
  /**
   * How many bytes are transferred before the step, as in `Fault.bytes`. At `'body'`, `'part'` means a proper prefix of
   * the body, or of the head if there is no body.
   */
  readonly bytes?: number | 'part';
  /** If true, `mergeSteps` lets this step replace any pause or fault in `base`, not only a step of the same kind. */
  readonly isOverriding?: boolean;
}

/** Suspends the transfer of this exchange only. `delay` is in milliseconds, and may be `Infinity`. */
export interface PauseStep extends Interruption {
  readonly action: 'pause';
  readonly delay: number;
}

/** A fault with any effect except `'pause'`. */
export interface FaultStep extends Interruption, Pick<CheckedFault<Fault>, 'effect' | 'delay' | 'code'> {
  readonly action: 'fault';
  /** If true, the fault is changed for a browser, which would otherwise resend the request and hide the failure. */
  readonly preventsResend?: boolean;
}

/** One modification of an exchange: an `action`, performed at the moment `at`. */
export type DisturbanceStep =
  WaitStep | ReplaceStep | HeadersStep | KeepAliveStep | ThrottleStep | PauseStep | FaultStep;

/** Steps sorted by `MOMENT_ORDER`. */
export type DisturbanceSteps = readonly DisturbanceStep[];

/** The fields that a reply and a disturbance share, and that `compileSteps` reads. */
export const STEP_KEYS = ['delay', 'throttle', 'uploadThrottle', 'keepAlive', 'fault'] as const;

/** Validates the `STEP_KEYS` fields of `input`, and converts them to steps. */
export function compileSteps(input: Partial<Record<(typeof STEP_KEYS)[number], unknown>>): DisturbanceSteps {
  const { delay, throttle, uploadThrottle, keepAlive, fault } = input;
  const steps: DisturbanceStep[] = [];
  const delayMs = delay === undefined ? 0 : checkDuration('delay', delay);
  if (delayMs > 0) steps.push({ at: 'reply', action: 'wait', delay: delayMs });
  if (keepAlive !== undefined)
    steps.push({
      at: 'reply',
      action: 'keep-alive',
      shouldKeepAlive: checkBoolean('keepAlive', keepAlive, true),
    });
  if (uploadThrottle !== undefined) steps.push(checkThrottle('uploadThrottle', 'upload', uploadThrottle));
  if (throttle !== undefined) steps.push(checkThrottle('throttle', 'body', throttle));
  if (fault !== undefined) steps.push(toInterruptionStep(checkFault(fault)));
  return steps.length === 0 ? EMPTY_ARRAY : sortByMoment(steps);
}

/** Returns `steps` plus a `'headers'` step, unless `headers` is empty. */
export function addHeadersStep(steps: DisturbanceSteps, headers: readonly Header[]): DisturbanceSteps {
  return headers.length === 0 ? steps : sortByMoment([...steps, { at: 'reply', action: 'headers', headers }]);
}

/**
 * Merges two lists of steps. Waits are summed, headers are combined, and any other step in `overrides` replaces the
 * step of the same kind in `base`. A `'replace'` step removes all of `base` except its waits and upload steps.
 */
export function mergeSteps(base: DisturbanceSteps, overrides: DisturbanceSteps): DisturbanceSteps {
  if (overrides.length === 0) return base;
  const remainingSteps = base.filter(
    (step) => !overrides.some((override) => shouldReplaceStep(override, step)),
  );
  const addedSteps = overrides.map((step) =>
    step.action === 'wait'
      ? { ...step, delay: step.delay + (findStep(base, 'wait', step.at)?.delay ?? 0) }
      : step,
  );
  return sortByMoment([...remainingSteps, ...addedSteps]);
}

/** Returns the first step that has `action`, and that has the moment `at` if it is given. */
export function findStep<Action extends DisturbanceStep['action']>(
  steps: DisturbanceSteps,
  action: Action,
  at?: DisturbanceStep['at'],
): Extract<DisturbanceStep, { action: Action }> | undefined {
  for (const step of steps) {
    if (step.action === action && (at === undefined || step.at === at))
      return step as Extract<DisturbanceStep, { action: Action }>;
  }
  return undefined;
}

/** Whether the step is a pause or a fault. */
export function isInterruption(step: DisturbanceStep): step is PauseStep | FaultStep {
  return step.action === 'pause' || step.action === 'fault';
}

/**
 * Whether `steps` signal to an HTTP/2 client that its request was not processed. RFC 9113 section 8.7 lets the client
 * resend such a request, so no handler may run for it.
 */
export function isStreamRefused(steps: DisturbanceSteps): boolean {
  const fault = findStep(steps, 'fault');
  if (!fault || !(fault.at === 'upload' || (fault.at === 'head' && !fault.bytes))) return false;
  return fault.effect === 'goaway' || (fault.effect === 'reset-stream' && fault.code === REFUSED_STREAM_CODE);
}

/** Returns how many bytes of the upload or the response head are transferred before the step. */
export function getByteOffset({ bytes }: PauseStep | FaultStep): number {
  return typeof bytes === 'number' ? bytes : 0;
}

/** Throws if a server with these `capabilities` cannot inject one of the faults in `steps`. */
export function checkStepsSupported(steps: DisturbanceSteps, capabilities: Capabilities): void {
  for (const step of steps) if (step.action === 'fault') checkFaultSupported(step, capabilities);
}

function shouldReplaceStep(override: DisturbanceStep, base: DisturbanceStep): boolean {
  if (override.action === 'replace') return base.action !== 'wait' && base.at !== 'upload';
  if (isInterruption(override) && isInterruption(base) && override.isOverriding) return true;
  if (override.action !== base.action || override.action === 'headers') return false;
  if (override.action === 'wait') return override.at === base.at;
  return override.action === 'fault' || (override.at === 'upload') === (base.at === 'upload');
}

function sortByMoment(steps: DisturbanceStep[]): DisturbanceSteps {
  return steps.sort((a, b) => MOMENT_ORDER.indexOf(a.at) - MOMENT_ORDER.indexOf(b.at));
}

function toInterruptionStep(fault: CheckedFault<Fault>): PauseStep | FaultStep {
  const { at, effect, bytes, delay = 0 } = fault;
  return effect === 'pause' ? { at, action: 'pause', bytes, delay } : { ...fault, action: 'fault' };
}

function checkThrottle(name: string, at: ThrottleStep['at'], value: unknown): ThrottleStep {
  const { bytes, every } = checkKeys(name, value, ['bytes', 'every']);
  return {
    at,
    action: 'throttle',
    bytes: checkInteger(`${name}.bytes`, bytes, 1),
    intervalMs: checkDuration(`${name}.every`, every),
  };
}
