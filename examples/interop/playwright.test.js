// Chromium under Playwright trusts the server, and still verifies it.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { rmSync } from 'node:fs';
import { test } from 'node:test';
import { serve } from 'http-sparring';
import { chromium } from 'playwright-core';
import { trustingHome } from './trusting-home.js';

// The system's Chromium, with DNS lookups disabled.
const options = {
  executablePath: execFileSync('which', ['chromium'], { encoding: 'utf8' }).trim(),
  args: ['--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
};

async function loadPageText(browser, url) {
  const page = await browser.newPage();
  return (await page.goto(url)).text();
}

test('Chromium accepts a valid certificate, and rejects an expired one', async (t) => {
  const server = await serve({ https: true });
  t.after(server.close);
  const HOME = trustingHome(server.tls.caFile);
  const browser = await chromium.launch({ ...options, env: { ...process.env, HOME } });
  t.after(() => browser.close().then(() => rmSync(HOME, { recursive: true })));

  assert.equal(await loadPageText(browser, server.url('/repeat/2/x')), 'xx');
  await server.tls.rotate({ defect: 'expired' });
  await assert.rejects(loadPageText(browser, server.uri), /ERR_CERT_DATE_INVALID/);
});

test('Chromium rejects the certificate without the HOME from trustingHome()', async (t) => {
  const server = await serve({ https: true });
  t.after(server.close);
  const browser = await chromium.launch(options);
  t.after(() => browser.close());

  await assert.rejects(loadPageText(browser, server.uri), /ERR_CERT_AUTHORITY_INVALID/);
  assert.equal(server.requests.length, 0);
});
