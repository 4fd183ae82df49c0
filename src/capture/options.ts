// Checks the `capture` option.
import { checkKeys, checkEnum } from '../model/validation.ts';
import { isPlainObject } from '../model/values.ts';
import { type CapturedHost, checkHosts } from './hosts.ts';
import type { AfterClosePolicy } from './registry.ts';

/** The `capture` option, normalized to its object form. */
export interface CheckedCapture {
  readonly hosts: readonly CapturedHost[];
  readonly afterClose: AfterClosePolicy;
}

/** Validates and normalizes `capture`. An error names the option, the requirement and the value. */
export function checkCapture(capture: unknown): CheckedCapture {
  if (!isPlainObject(capture)) return { hosts: checkHosts('capture', capture), afterClose: 'refuse' };
  const { hosts, afterClose = 'refuse' } = checkKeys('capture', capture, ['hosts', 'afterClose']);
  return {
    hosts: checkHosts('capture.hosts', hosts),
    afterClose: checkEnum('capture.afterClose', afterClose, ['refuse', 'release']),
  };
}
