/**
 * Tests how an HTTP client handles unusual, broken and stalled responses. Start with {@link audit}.
 * @module http-sparring/audit
 */
import { checkKeys, createArgumentError } from '../model/validation.ts';
import { type AuditOptions, checkAuditOptions } from './options.ts';
import type { AuditReport } from './report.ts';
import { runAudit } from './run.ts';

export type { AuditOptions } from './options.ts';
export type { AuditReport, AuditResult, Verdict } from './report.ts';

/**
 * The client under test. It requests `url`, and resolves with the complete body or rejects.
 * It is called concurrently, and must not block the thread.
 */
export type AuditClient = (
  url: string,
  options: {
    /** The certificate of the CA to trust, in PEM format. `fetch` and `https` in this process already trust it. */
    readonly ca: string;
    /** The request method. If the client ignores it, the scenarios that need a POST are skipped. */
    readonly method: 'GET' | 'POST';
    /** The request headers. If the client ignores them, the scenarios that need credentials are skipped. */
    readonly headers: Record<string, string>;
  },
) => Promise<string | Uint8Array | ArrayBuffer>;

/**
 * Runs `client` against unusual, broken and stalled responses. Scenarios run concurrently, each on its own server.
 * Resolves with the report regardless of the verdicts. Rejects only if an argument is invalid, which includes a
 * `client` that resolves with something other than a body.
 * @example
 * ```js
 * import { audit } from 'http-sparring/audit';
 *
 * const download = async (url) => (await fetch(url)).arrayBuffer();
 *
 * const report = await audit(download, { only: ['short-body', 'expired'] });
 * assert.ok(report.ok, String(report));
 * ```
 */
export async function audit(client: AuditClient, options: AuditOptions = {}): Promise<AuditReport> {
  if (typeof client !== 'function') {
    throw createArgumentError('client', 'a function from a URL to a promise of the body', client);
  }
  const settings = checkAuditOptions(
    checkKeys('the options of audit', options, ['deadline', 'only', 'skip']),
  );
  return runAudit(({ url, tls, method, headers }) => client(url, { ca: tls.ca, method, headers }), settings);
}
