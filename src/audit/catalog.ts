import type { Scenario } from './scenario.ts';
import { BREAKAGE_SCENARIOS } from './scenarios/breakage.ts';
import { CERTIFICATE_SCENARIOS } from './scenarios/certificates.ts';
import { CONDUCT_SCENARIOS } from './scenarios/conduct.ts';
import { DELIVERY_SCENARIOS } from './scenarios/delivery.ts';
import { POLICY_SCENARIOS } from './scenarios/policy.ts';
import { STALL_SCENARIOS } from './scenarios/stalls.ts';
import { SWEEP_SCENARIOS } from './scenarios/sweeps.ts';

/** The scenarios by group name, in report order. */
export const SCENARIO_GROUPS: ReadonlyMap<string, readonly Scenario[]> = new Map([
  ['delivery', DELIVERY_SCENARIOS],
  ['breakage', BREAKAGE_SCENARIOS],
  ['certificates', CERTIFICATE_SCENARIOS],
  ['stalls', STALL_SCENARIOS],
  ['conduct', CONDUCT_SCENARIOS],
  ['policy', POLICY_SCENARIOS],
  ['sweeps', SWEEP_SCENARIOS],
]);

/** All scenarios, in report order. */
export const SCENARIOS: readonly Scenario[] = [...SCENARIO_GROUPS.values()].flat();
