import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { audit } from 'http-sparring/audit';
import { SCENARIOS } from '../../src/audit/catalog.ts';
import { createNodeClient, getVerdicts } from './clients.ts';

test('a report with failures summarizes them, explains each, and only counts the passes', async () => {
  const report = await audit(createNodeClient({ acceptsPartialBody: true }), {
    only: ['short-body', 'chunked'],
  });
  const expected = `\
1 of 2 failed: short-body.

verdict  scenario    expected  observed
FAIL     short-body  an error  returned 'hello'

FAIL short-body
  A body shorter than its Content-Length is incomplete (RFC 9112, 8).
  Expected: an error
  Observed: returned 'hello'
  To reproduce:
    const server = await serve();
    server.route('/', { body: 'hello world', fault: { at: 'body', effect: 'close', bytes: 5 } });
    await client(server.url('/'), { method: 'GET', headers: {} });

1 pass, 1 fail, 0 note, 0 skip`;
  assert.equal(String(report), expected);
  assert.equal(inspect(report), expected);
  assert.deepEqual(JSON.parse(JSON.stringify(report)), { ok: false, results: report.results });
});

test('a report with no failure prints the full table', async () => {
  const expected = `\
verdict  scenario  expected       observed
pass     chunked   'hello world'  returned 'hello world'

1 pass, 0 fail, 0 note, 0 skip`;
  assert.equal(String(await audit(createNodeClient(), { only: 'chunked' })), expected);
});

test('a report in which no scenario ran is not ok, and its first line states that', async () => {
  const failedControlText = String(await audit(async () => 'wrong'));
  assert.match(
    failedControlText,
    /^Nothing was audited: the client did not pass plain, which the other scenarios require\.\n/,
  );
  assert.match(failedControlText, /^FAIL plain$/m);
  assert.doesNotMatch(failedControlText, /^skip/m);

  const clientWithoutHeaders = (url, options) => createNodeClient()(url, { ...options, headers: {} });
  const report = await audit(clientWithoutHeaders, { only: 'credentials-to-other-port' });
  const skippedText = String(report);
  assert.equal(report.ok, false);
  assert.match(skippedText, /^Nothing was audited: every scenario was skipped\.\n/);
  assert.match(skippedText, /^skip +credentials-to-other-port /m);
});

test('a control that the client skips is reported with its cause, and the report is not ok', async () => {
  const httpOnlyClient = async (url, options) => {
    if (url.startsWith('https:')) throw new Error('unsupported scheme');
    return createNodeClient()(url, options);
  };
  const report = await audit(httpOnlyClient, { only: 'expired' });
  assert.equal(report.ok, false);
  assert.match(String(report), /^Nothing was audited: the client did not pass good-certificate,/);
  assert.match(String(report), /^skip +good-certificate .* never connected; error: unsupported scheme$/m);
});

test('the summary counts the scenarios that could not run because a control failed', async () => {
  const wrongHttpsBodyClient = async (url, options) => {
    const body = await createNodeClient()(url, options);
    return url.startsWith('https:') ? 'wrong' : body;
  };
  const reportText = String(
    await audit(wrongHttpsBodyClient, { only: ['chunked', 'expired', 'wrong-host'] }),
  );
  assert.match(
    reportText,
    /^1 of 4 failed: good-certificate\. 2 could not run, because good-certificate did not pass\.\n/,
  );
  assert.match(
    String(await audit(wrongHttpsBodyClient, { only: 'expired' })),
    /^Nothing was audited: .* good-certificate/,
  );
});

test('only and skip accept scenarios and groups, and skip takes precedence', async () => {
  const report = await audit(createNodeClient(), {
    only: ['sweeps', 'garbage', 'chunked'],
    skip: ['sweeps', 'garbage'],
  });
  assert.deepEqual(getVerdicts(report), {
    chunked: 'pass',
    garbage: 'skip',
    'sweep-length': 'skip',
    'sweep-chunked': 'skip',
  });
});

test('fake timers do not stop an audit', async (t) => {
  t.mock.timers.enable();
  const report = await audit(createNodeClient(), { only: 'hang-in-body', deadline: '500ms' });
  assert.equal(report.results[0].observed, 'no result after 500ms');
});

test('an invalid argument is rejected with the rule and the value', async () => {
  const client = createNodeClient();
  for (const [options, message] of [
    [{ deadline: 0 }, /^deadline must be above 0 and finite, but was 0/],
    [{ deadline: Infinity }, /^deadline must be above 0 and finite/],
    [{ deadline: '5' }, /^deadline must be milliseconds .* but was '5'/],
    [{ dedline: '5s' }, /Did you mean deadline\?/],
    [{ only: 'short_body' }, /^Unknown scenario 'short_body' in only\. Did you mean short-body\?/],
    [{ skip: ['tls'] }, /^Unknown scenario 'tls' in skip\. The groups are delivery, /],
    [{ only: /body/ }, /^only must be names of scenarios or groups, but was \/body\//],
    [{ only: [] }, /leave no scenario/],
    [{ only: 'expired', skip: 'certificates' }, /leave no scenario/],
    [null, /must be an object/],
  ]) {
    await assert.rejects(audit(client, options), { message });
  }
  await assert.rejects(audit('curl'), { message: /^client must be a function .* but was 'curl'/ });
  await assert.rejects(audit(fetch), {
    message: /^The value that the client resolves with must be the body, .* Response/s,
  });
});

test('each scenario has a unique name, and docs/audit.md lists its name and reason', () => {
  const names = SCENARIOS.map(({ name }) => name);
  assert.equal(new Set(names).size, names.length);
  const manual = readFileSync(new URL('../../docs/audit.md', import.meta.url), 'utf8');
  const missing = SCENARIOS.filter(
    ({ name, reason }) => !manual.includes(`\`${name}\``) || !manual.includes(reason),
  );
  assert.deepEqual(
    missing.map(({ name }) => name),
    [],
  );
});
