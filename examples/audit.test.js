// One call of audit() tests a client against every scenario.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { audit } from 'http-sparring/audit';

/** The code under test. */
async function downloadBytes(url, { method, headers }) {
  const response = await fetch(url, { method, headers, signal: AbortSignal.timeout(2000) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return new Uint8Array(await response.arrayBuffer());
}

test('downloadBytes passes the audit', async () => {
  // fetch itself rejects an unsolicited 100 Continue.
  const report = await audit(downloadBytes, { skip: 'unasked-continue' });
  assert.ok(report.ok, String(report));
});
