// On Linux, Chromium reads the user's certificate authorities from an NSS database under HOME.
import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Creates a HOME directory in which Chromium trusts the CA certificate in `caFile`. The caller must remove it. */
export function trustingHome(caFile) {
  const home = mkdtempSync(join(tmpdir(), 'chromium-home-'));
  const database = join(home, '.pki', 'nssdb');
  mkdirSync(database, { recursive: true });
  const runCertutil = (...args) => execFileSync('certutil', ['-d', `sql:${database}`, ...args]);
  runCertutil('-N', '--empty-password');
  runCertutil('-A', '-t', 'C,,', '-n', 'http-sparring', '-i', caFile);
  return home;
}
