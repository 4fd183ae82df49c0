// Audits real clients, reproduces each failure on plain sockets, and checks the tables in docs/audit.md.
// With UPDATE_DOCS=1 it rewrites them. A client's verdicts are compared only if its version is the documented one.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { audit } from 'http-sparring/audit';
import { SCENARIO_GROUPS, SCENARIOS } from '../../src/audit/catalog.ts';
import { CLIENTS } from './audit-clients.ts';
import { PLAIN_SOCKET_CHECKS } from './audit-plain-sockets.ts';
import { readTable, IS_UPDATING_DOCS, writeTable } from '../support/doc-table.ts';

const PAGE = 'audit.md';
const CLI = fileURLToPath(new URL('../../dist/cli.js', import.meta.url));
/**
 * These scenarios can be a pass or a note, because whether the client detects the reset depends on how soon it reads.
 */
const RACY_SCENARIOS = ['reset-ends-body', 'reset-after-reply'];

function auditClient({ call, command }) {
  if (call) return audit(call);
  return new Promise((resolve, reject) => {
    execFile(process.execPath, [CLI, 'audit', '--json', '--', ...command], (error, stdout) =>
      stdout ? resolve(JSON.parse(stdout)) : reject(error),
    );
  });
}

const formatVerdictCell = (verdict) => (verdict === 'fail' ? '**fail**' : verdict);
const cellsByClient = new Map();

for (const client of CLIENTS) {
  test(`the audit verdicts of ${client.name} match docs/audit.md`, { concurrency: true }, async (t) => {
    const { results } = await auditClient(client);
    const cells = Object.fromEntries(results.map(({ name, verdict }) => [name, formatVerdictCell(verdict)]));
    for (const requiredScenario of [
      'plain',
      'good-certificate',
      'expired',
      'short-body',
      'hang-before-head',
    ]) {
      assert.equal(
        cells[requiredScenario],
        'pass',
        JSON.stringify(results.find(({ name }) => name === requiredScenario)),
      );
    }

    const documentedVersion = readTable(PAGE, 'clients').find((row) => row.Client === client.name)?.Version;
    const isDocumented = IS_UPDATING_DOCS || documentedVersion === client.version;
    if (!isDocumented)
      t.diagnostic(
        `Verdicts not compared: the documented version is ${documentedVersion}, but ${client.version} is installed.`,
      );
    const failures = results.filter(
      ({ name, verdict }) => verdict === 'fail' && (isDocumented || name in PLAIN_SOCKET_CHECKS),
    );
    let reproducedCount = 0;
    await Promise.all(
      failures.map(({ name, observed }) =>
        t.test(`${name} fails on plain sockets too`, async (t) => {
          assert.ok(name in PLAIN_SOCKET_CHECKS, `There is no plain-socket check for ${name}: ${observed}`);
          await PLAIN_SOCKET_CHECKS[name](t, client, observed);
          reproducedCount++;
        }),
      ),
    );
    if (reproducedCount === failures.length) cellsByClient.set(client.name, cells);

    if (IS_UPDATING_DOCS || !isDocumented) return;
    const rows = readTable(PAGE, 'verdicts');
    for (const { name, observed } of results.filter(({ name }) => !RACY_SCENARIOS.includes(name))) {
      const documentedCell = rows.find((row) => row.Scenario === `\`${name}\``)?.[client.name] ?? 'pass';
      assert.equal(
        cells[name],
        documentedCell,
        `${name} is ${cells[name]} (${observed}), but the table has ${documentedCell}`,
      );
    }
  });
}

if (IS_UPDATING_DOCS) {
  test('the tables are rewritten', async () => {
    assert.equal(
      cellsByClient.size,
      CLIENTS.length,
      'A failure that was not reproduced must not be documented.',
    );
    const clients = CLIENTS.map(({ name, version, settings }) => ({
      Client: name,
      Version: version,
      Settings: settings,
    }));
    await writeTable(PAGE, 'clients', clients);
    const verdicts = SCENARIOS.filter(({ name }) =>
      [...cellsByClient.values()].some((cells) => cells[name] !== 'pass'),
    ).map(({ name }) => ({
      Scenario: `\`${name}\``,
      ...Object.fromEntries([...cellsByClient].map(([client, cells]) => [client, cells[name]])),
    }));
    await writeTable(PAGE, 'verdicts', verdicts);
    for (const [group, scenarios] of SCENARIO_GROUPS) {
      await writeTable(
        PAGE,
        group,
        scenarios.map(({ name, reason }) => ({ Scenario: `\`${name}\``, Why: reason })),
      );
    }
  });
}
