// Validates the arguments of `route()`, `expect()` and `disturb()`.
import { checkMountRoot } from '../responders/static-files/root.ts';
import type { RouteAnswer, RouteSpec } from '../model/commands.ts';
import { checkDisturbance, type CheckedDisturbance } from '../model/disturbance/disturbance.ts';
import type { Capabilities } from '../model/disturbance/fault.ts';
import { checkStepsSupported, findStep, isInterruption } from '../model/disturbance/steps.ts';
import {
  checkKeys,
  checkBoolean,
  checkLimit,
  createArgumentError,
  checkOptional,
} from '../model/validation.ts';
import {
  compileExactPattern,
  compilePattern,
  type Matcher,
  mayReadBody,
  assertNoBodyPart,
} from '../model/pattern/pattern.ts';
import { checkReply, describeUnreadBodyRequirement } from '../model/reply/check-reply.ts';
import type { CheckedReply } from '../model/reply/response-spec.ts';
import type { Handler } from '../model/reply/reply.ts';
import { readAuthorities } from '../tls/credential-file.ts';

const EXPECT_HINT = 'For the options optional and early, use route(). ';

/**
 * A validated route, expectation or disturbance that has no id yet. `verify()` requires it to match `expectedCount`
 * requests.
 */
export interface CheckedRoute<Item> extends Pick<
  RouteSpec<Item>,
  'matcher' | 'answers' | 'times' | 'isEarly'
> {
  readonly expectedCount: number;
}

/** Validates the arguments of `route()`. */
export function checkRoute(
  pattern: unknown,
  answer: unknown,
  options: unknown,
  capabilities: Capabilities,
): CheckedRoute<RouteAnswer> {
  const matcher = compilePattern(pattern);
  const rawOptions = checkKeys('the options of route()', options, ['times', 'early', 'optional']);
  const answers = checkAnswers('route()', matcher, answer, rawOptions.early, capabilities);
  const isOptional = checkBoolean('optional', rawOptions.optional, false);
  const times = checkOptional(rawOptions.times, (value) => checkLimit('times', value)) ?? Infinity;
  const expectedCount = isOptional ? 0 : times === Infinity ? answers.length : times;
  return { matcher, answers, times, isEarly: answers.some(({ isEarly }) => isEarly), expectedCount };
}

/** Validates the arguments of `expect()`. */
export function checkExpect(
  pattern: unknown,
  answer: unknown,
  options: unknown,
  capabilities: Capabilities,
): CheckedRoute<RouteAnswer> {
  const matcher = compileExactPattern(pattern);
  const rawOptions = checkKeys('the options of expect()', options, ['times'], EXPECT_HINT);
  const answers = checkAnswers('expect()', matcher, answer, undefined, capabilities);
  const times = checkRequestCount(answer, rawOptions.times);
  const expectedCount = times === Infinity ? 1 : times;
  return { matcher, answers, times, isEarly: answers.some(({ isEarly }) => isEarly), expectedCount };
}

/**
 * Returns the number of requests that an expectation or a disturbance applies to: the length of `entries` if it is an
 * array, and otherwise `times`.
 */
function checkRequestCount(entries: unknown, times: unknown): number {
  if (!Array.isArray(entries)) return checkLimit('times', times === undefined ? 1 : times);
  if (times === undefined) return entries.length;
  throw createArgumentError('times', 'omitted with an array, which has one entry for each request', times);
}

function checkAnswers(
  methodName: string,
  matcher: Matcher,
  answer: unknown,
  early: unknown,
  capabilities: Capabilities,
): RouteAnswer[] {
  const rawAnswers: unknown[] = Array.isArray(answer) ? answer : [answer];
  if (rawAnswers.length === 0)
    throw new TypeError(`${methodName} needs at least one answer, but its array is empty.`);
  const sources = rawAnswers.map((rawAnswer) =>
    typeof rawAnswer === 'function'
      ? (rawAnswer as Handler<unknown>)
      : prepareReply(checkReply(rawAnswer), capabilities),
  );
  const earlyOption = checkOptional(early, (value) => checkBoolean('early', value, false));
  const earlyReasons = sources.map((source) =>
    typeof source === 'function' ? undefined : findFeatureRequiringEarly(source),
  );
  const earlyReason = earlyReasons.find((reason) => reason !== undefined);
  if (earlyReason && earlyOption === false)
    throw new TypeError(`Omit early: false, because ${earlyReason} requires an unread request body.`);
  if (earlyReason ?? earlyOption) assertNoBodyPart(matcher, earlyReason ?? 'early: true');
  // A forward streams the request body to the backend, unless `matcher` may need to read the body first.
  const isStreamedForward = (source: RouteAnswer['source']): boolean =>
    typeof source !== 'function' && source.spec.content.kind === 'forward' && !mayReadBody(matcher);
  return sources.map((source, index) => ({
    source,
    isEarly: earlyOption ?? (earlyReasons[index] !== undefined || isStreamedForward(source)),
  }));
}

/** Validates the arguments of `disturb()`. */
export function checkDisturb(
  pattern: unknown,
  disturbance: unknown,
  options: unknown,
  capabilities: Capabilities,
): CheckedRoute<CheckedDisturbance | null> {
  const matcher = compilePattern(pattern);
  const rawOptions = checkKeys('the options of disturb()', options, ['times', 'optional']);
  const isArray = Array.isArray(disturbance);
  const answers = isArray
    ? Array.from(disturbance, (entry) => (entry === null ? null : checkDisturbance(entry, capabilities)))
    : [checkDisturbance(disturbance, capabilities)];
  const requiredCount = answers.findLastIndex((entry) => entry !== null) + 1;
  if (requiredCount === 0)
    throw createArgumentError('The array of disturb()', 'one with at least one disturbance', disturbance);
  const times = checkRequestCount(disturbance, rawOptions.times);
  const uploadStep = answers
    .flatMap((entry) => entry?.steps ?? [])
    .find((step) => step.at === 'upload' && !(isInterruption(step) && step.bytes === Infinity));
  if (uploadStep)
    assertNoBodyPart(matcher, uploadStep.action === 'throttle' ? 'an uploadThrottle' : "an 'upload' fault");
  const expectedCount = checkBoolean('optional', rawOptions.optional, false)
    ? 0
    : isArray || times === Infinity
      ? requiredCount
      : times;
  return {
    matcher,
    answers,
    times,
    isEarly: uploadStep !== undefined || !mayReadBody(matcher),
    expectedCount,
  };
}

/**
 * Returns `reply` with its `forward.ca` files loaded. Throws if its `directory` is invalid, or if it needs a capability
 * that the server lacks.
 */
export function prepareReply(reply: CheckedReply, capabilities: Capabilities): CheckedReply {
  const { spec, steps } = reply;
  const { content } = spec;
  checkStepsSupported(steps, capabilities);
  if (content.kind === 'directory') checkMountRoot(content.mount);
  if (content.kind !== 'forward' || content.backend.ca === undefined) return reply;
  const backend = { ...content.backend, ca: readAuthorities('forward.ca', content.backend.ca).map(String) };
  return { spec: { ...spec, content: { ...content, backend } }, steps };
}

/** Returns the name of a feature of `reply` that implies `early: true`, if it has one. */
function findFeatureRequiringEarly(reply: CheckedReply): string | undefined {
  const abortsUpload = findStep(reply.steps, 'fault', 'end')?.effect === 'reset-stream';
  return describeUnreadBodyRequirement(reply) ?? (abortsUpload ? "a 'reset-stream' at 'end'" : undefined);
}
