// Runs an audit: first the control scenarios, which check that the client can fetch an ordinary response, then the
// others concurrently, then one retry of each scenario whose finding has `needsRetry`.
import { withServer } from '../index.ts';
import { toBuffer } from '../model/reply/content.ts';
import { createArgumentError } from '../model/validation.ts';
import { loadModule } from '../platform/load.ts';
import { runAttempt, type AuditContext } from './attempt.ts';
import { SCENARIOS } from './catalog.ts';
import { formatCallOutcome } from './format-outcome.ts';
import { ConcurrencyLimit } from './concurrency-limit.ts';
import type { AuditSettings } from './options.ts';
import { type AuditReport, type AuditResult, formatControlSkipReason, createAuditReport } from './report.ts';
import { createSkipFinding } from './rules.ts';
import type { AuditFinding, Scenario, AuditFixture } from './scenario.ts';
import { TLS_CONTROL, PLAIN_CONTROL } from './scenarios/delivery.ts';
import { formatFixtureSource } from './fixture.ts';
import { runSweep } from './scenarios/sweeps.ts';

/** Lets a caller observe results, abort the audit, and format reproductions. */
export interface AuditHooks {
  /** Formats `AuditResult.reproduce` for a failure. The default generates JavaScript. */
  readonly formatReproduction?: (scenario: string, fixture: AuditFixture) => string;
  readonly onResult?: (result: AuditResult) => void;
  readonly signal?: AbortSignal;
}

/** Audits `client`. If `signal` aborts, rejects with its reason. */
export function runAudit(
  client: AuditContext['client'],
  { deadlineMs, selectedScenarios, skippedScenarios }: AuditSettings,
  { onResult, signal, formatReproduction = (_, fixture) => formatFixtureSource(fixture) }: AuditHooks = {},
): Promise<AuditReport> {
  // This server receives no requests. It keeps the CA trusted, and the CA file on disk, for the whole audit.
  return withServer({ https: { trust: true } }, async ({ tls }) => {
    const concurrencyLimit = new ConcurrencyLimit(
      Math.min(loadModule('node:os').availableParallelism() + 2, 8),
    );
    const context = { client, tls, deadlineMs, concurrencyLimit, signal };
    const results = new Map<Scenario, AuditResult>();
    const recordFinding = (scenario: Scenario, finding: AuditFinding): void => {
      const result = toAuditResult(scenario, finding, formatReproduction);
      if (selectedScenarios.includes(scenario) && !results.has(scenario)) onResult?.(result);
      results.set(scenario, result);
    };
    const getPendingScenarios = (): Scenario[] =>
      selectedScenarios.filter((scenario) => !results.has(scenario));

    for (const scenario of selectedScenarios)
      if (skippedScenarios.has(scenario))
        recordFinding(scenario, createSkipFinding('excluded by the skip option'));
    let failedControlName: string | undefined;
    for (const control of [PLAIN_CONTROL, TLS_CONTROL]) {
      const dependentScenarios = getPendingScenarios().filter(
        ({ options }) => control === PLAIN_CONTROL || options?.https,
      );
      if (dependentScenarios.length === 0) continue;
      const finding = await retryIfNeeded(control, await runScenario(control, context), context);
      // Report a control that did not pass even if it was not selected, because it explains the skipped scenarios.
      if (dependentScenarios.includes(control) || finding.verdict !== 'pass') recordFinding(control, finding);
      if (finding.verdict === 'pass') continue;
      for (const scenario of dependentScenarios.filter((other) => other !== control)) {
        failedControlName = control.name;
        recordFinding(scenario, createSkipFinding(formatControlSkipReason(control.name)));
      }
    }

    const findingsToRetry = new Map<Scenario, AuditFinding>();
    await runConcurrently(getPendingScenarios(), async (scenario) => {
      const finding = await runScenario(scenario, context);
      if (finding.needsRetry) findingsToRetry.set(scenario, finding);
      else recordFinding(scenario, finding);
    });
    // Retry the sweep scenarios last. They call the client once per byte offset, which would slow down the other
    // retries.
    for (const isSweepBatch of [false, true]) {
      const batch = [...findingsToRetry].filter(
        ([scenario]) => (scenario.sweepResponse !== undefined) === isSweepBatch,
      );
      await runConcurrently(batch, async ([scenario, firstFinding]) =>
        recordFinding(scenario, await retryIfNeeded(scenario, firstFinding, context)),
      );
    }
    return createAuditReport(
      SCENARIOS.flatMap((scenario) => results.get(scenario) ?? []),
      failedControlName,
    );
  });
}

function runScenario(scenario: Scenario, context: AuditContext): Promise<AuditFinding> {
  const evaluateFixture = async (fixture: AuditFixture): Promise<AuditFinding> => {
    const attempt = await runAttempt(fixture, context);
    const { outcome, connectionCount } = attempt;
    if (scenario === PLAIN_CONTROL && outcome.kind === 'resolved' && !toBuffer(outcome.value)) {
      throw createArgumentError(
        'The value that the client resolves with',
        'the body, as a string or a Uint8Array',
        outcome.value,
      );
    }
    if (connectionCount > 0) {
      const finding = scenario.rule.evaluate(attempt);
      // Retry a `skip` if the client did not resolve, because it may have timed out before it met the scenario's
      // precondition.
      return finding.verdict === 'skip' && outcome.kind !== 'resolved'
        ? { ...finding, needsRetry: true }
        : finding;
    }
    const observed = `never connected; ${formatCallOutcome(attempt)}`;
    return { verdict: scenario === PLAIN_CONTROL ? 'fail' : 'skip', observed, needsRetry: true };
  };
  return scenario.sweepResponse === undefined
    ? evaluateFixture(scenario)
    : runSweep(scenario.sweepResponse, evaluateFixture);
}

async function retryIfNeeded(
  scenario: Scenario,
  firstFinding: AuditFinding,
  context: AuditContext,
): Promise<AuditFinding> {
  if (!firstFinding.needsRetry) return firstFinding;
  const secondFinding = await runScenario(scenario, context);
  if (secondFinding.verdict === firstFinding.verdict) return secondFinding;
  return {
    ...secondFinding,
    observed: `${secondFinding.observed} (on retry; first attempt: ${firstFinding.observed})`,
  };
}

/**
 * Runs `task` for all items. Unlike `Promise.all`, rejects only after every task has settled, so that no server
 * outlives the audit.
 */
async function runConcurrently<Item>(
  items: readonly Item[],
  task: (item: Item) => Promise<void>,
): Promise<void> {
  const promises = items.map(task);
  await Promise.allSettled(promises);
  await Promise.all(promises);
}

function toAuditResult(
  scenario: Scenario,
  { verdict, observed, fixture = scenario }: AuditFinding,
  formatReproduction: Required<AuditHooks>['formatReproduction'],
): AuditResult {
  const { name, reason, rule } = scenario;
  const result = { name, verdict, expected: rule.expected, observed, reason };
  return verdict === 'fail' ? { ...result, reproduce: formatReproduction(name, fixture) } : result;
}
