import { type Duration, checkDuration } from '../model/duration.ts';
import { createArgumentError } from '../model/validation.ts';
import { suggestSpelling } from '../model/spelling.ts';
import { toArray, formatValue } from '../model/values.ts';
import { SCENARIO_GROUPS, SCENARIOS } from './catalog.ts';
import type { Scenario } from './scenario.ts';

/** The options of {@link audit}. */
export interface AuditOptions {
  /**
   * How long the client may take, measured from its first connection. Set it well above the client's own timeout,
   * including retries. `'5s'` by default.
   */
  readonly deadline?: Duration;
  /** The names of the scenarios or groups to run. All by default. */
  readonly only?: string | readonly string[];
  /** The names of the scenarios or groups to exclude. Their verdict is `skip`. */
  readonly skip?: string | readonly string[];
}

/** The validated and normalized `AuditOptions`. */
export interface AuditSettings {
  readonly deadlineMs: number;
  /** The scenarios that `only` selects, in report order. Includes those that are also in `skippedScenarios`. */
  readonly selectedScenarios: readonly Scenario[];
  readonly skippedScenarios: ReadonlySet<Scenario>;
}

/** Validates and normalizes `options`. Error messages prepend `prefix` to option names, such as `--` for the CLI. */
export function checkAuditOptions(
  options: Partial<Record<keyof AuditOptions, unknown>>,
  prefix = '',
): AuditSettings {
  const deadlineMs = checkDuration(`${prefix}deadline`, options.deadline ?? '5s');
  if (deadlineMs === 0 || deadlineMs === Infinity) {
    throw createArgumentError(`${prefix}deadline`, 'above 0 and finite', options.deadline);
  }
  const included =
    options.only === undefined ? new Set(SCENARIOS) : selectScenarios(`${prefix}only`, options.only);
  const skippedScenarios = selectScenarios(`${prefix}skip`, options.skip);
  const selectedScenarios = SCENARIOS.filter((scenario) => included.has(scenario));
  if (selectedScenarios.every((scenario) => skippedScenarios.has(scenario))) {
    throw new TypeError(`${prefix}only and ${prefix}skip leave no scenario to run.`);
  }
  return { deadlineMs, selectedScenarios, skippedScenarios };
}

function selectScenarios(optionName: string, names: unknown): Set<Scenario> {
  return new Set(toArray(names).flatMap((name) => findScenarios(optionName, name)));
}

function findScenarios(optionName: string, name: unknown): readonly Scenario[] {
  if (typeof name !== 'string') throw createArgumentError(optionName, 'names of scenarios or groups', name);
  const matches = SCENARIO_GROUPS.get(name) ?? SCENARIOS.filter((scenario) => scenario.name === name);
  if (matches.length > 0) return matches;
  const groupNames = [...SCENARIO_GROUPS.keys()];
  const suggestion = suggestSpelling(name, [...groupNames, ...SCENARIOS.map((scenario) => scenario.name)]);
  const hint = suggestion
    ? `Did you mean ${suggestion}?`
    : `The groups are ${groupNames.join(', ')}; "http-sparring audit --help" lists their scenarios.`;
  throw new TypeError(`Unknown scenario ${formatValue(name)} in ${optionName}. ${hint}`);
}
