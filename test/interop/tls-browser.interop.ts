// Chromium has its own certificate verifier, which is stricter than OpenSSL's.
import assert from 'node:assert/strict';
import { rmSync } from 'node:fs';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { chromium } from 'playwright-core';
import { trustingHome } from '../../examples/interop/trusting-home.js';
import { findChromium } from './find-chromium.ts';

const ERRORS_BY_DEFECT = {
  expired: 'ERR_CERT_DATE_INVALID',
  'not-yet-valid': 'ERR_CERT_DATE_INVALID',
  'wrong-host': 'ERR_CERT_COMMON_NAME_INVALID',
  'self-signed': 'ERR_CERT_AUTHORITY_INVALID',
  'untrusted-root': 'ERR_CERT_AUTHORITY_INVALID',
  'incomplete-chain': 'ERR_CERT_AUTHORITY_INVALID',
  'wrong-usage': 'ERR_CERT_INVALID',
};

test('Chromium accepts valid certificates, and rejects each defect', async (t) => {
  const HOME = await withServer({ https: true }, ({ tls }) => trustingHome(tls.caFile));
  const browser = await chromium.launch({
    executablePath: findChromium(),
    env: { ...process.env, HOME },
    args: [
      '--no-proxy-server',
      '--host-resolver-rules=MAP shop.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
    ],
  });
  t.after(async () => {
    await browser.close();
    rmSync(HOME, { recursive: true });
  });
  const loadPage = (https, host?) =>
    withServer({ https }, async (server) => {
      const page = await browser.newPage();
      return (await page.goto(server.url('/repeat/1/ok', { host }))).text();
    });

  assert.equal(await loadPage(true), 'ok');
  assert.equal(await loadPage(true, 'shop.test'), 'ok');
  assert.equal(await loadPage({ keyType: 'rsa' }), 'ok');
  // Chromium has no CRL that lists the certificate.
  assert.equal(await loadPage({ defect: 'revoked' }), 'ok');
  for (const [defect, code] of Object.entries(ERRORS_BY_DEFECT)) {
    await assert.rejects(loadPage({ defect }), new RegExp(`net::${code} `));
  }
});
