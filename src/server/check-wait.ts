// Validates the arguments of `nextRequest()` and `nextExchange()`.
import { checkDuration } from '../model/duration.ts';
import { checkAbortSignal, checkKeys, checkBoolean, checkOptional } from '../model/validation.ts';
import { matchRequest } from '../model/pattern/match.ts';
import { compilePattern, assertNoBodyPart } from '../model/pattern/pattern.ts';
import { NO_PARAMS } from '../model/request/recorded-request.ts';
import type { HandlerErrors } from './journal/handler-errors.ts';
import type { WaitCriteria } from './journal/wait-queue.ts';

const DEFAULT_WAIT_TIMEOUT_MS = 3000;

/**
 * Validates the arguments, and returns the wait's criteria. If `pattern` later throws while it is matched against a
 * request, the error is added to `errors`, and that request does not match.
 */
export function checkWaitArguments(
  { method, callee }: Pick<WaitCriteria, 'method' | 'callee'>,
  pattern: unknown,
  options: unknown,
  errors: HandlerErrors,
): WaitCriteria {
  const keys = method === 'nextRequest' ? ['timeout', 'signal', 'early'] : ['timeout', 'signal'];
  const rawOptions = checkKeys(`the options of ${method}()`, options, keys);
  const matcher = checkOptional(pattern, compilePattern);
  const isEarly = checkBoolean('early', rawOptions.early, false);
  if (matcher && isEarly) assertNoBodyPart(matcher, 'early: true');
  return {
    method,
    callee,
    matcher,
    timeoutMs:
      checkOptional(rawOptions.timeout, (value) => checkDuration('timeout', value)) ??
      DEFAULT_WAIT_TIMEOUT_MS,
    signal: checkOptional(rawOptions.signal, (value) => checkAbortSignal('signal', value)),
    isEarly,
    matchRequest(request) {
      try {
        return matcher ? matchRequest(matcher, request) : NO_PARAMS;
      } catch (error) {
        errors.add(
          error,
          `This error was thrown by the pattern of ${method}(), at ${request.method} ${request.target}.`,
        );
        return undefined;
      }
    },
  };
}
