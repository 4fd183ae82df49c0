// Certificates that each have exactly one defect. The client must reject all of them.
import type { CertificateDefect } from '../../index.ts';
import { MUST_REJECT } from '../rules.ts';
import { DEFAULT_BODY, type Scenario } from '../scenario.ts';

/**
 * Why a client must reject each defect. Excludes `'revoked'`, because clients are not required to check revocation, and
 * the audit provides no revocation list.
 */
const REASONS_BY_DEFECT: Record<Exclude<CertificateDefect, 'revoked'>, string> = {
  expired: 'The certificate is past its validity period (RFC 5280, 6.1.3).',
  'not-yet-valid': 'The certificate is not yet within its validity period (RFC 5280, 6.1.3).',
  'wrong-host': 'The certificate names another host (RFC 9110, 4.3.4).',
  'self-signed': 'No authority signed the certificate (RFC 5280, 6.1).',
  'untrusted-root': 'The chain ends at an authority that the client was not given (RFC 5280, 6.1).',
  'incomplete-chain': 'An intermediate is missing, so no path leads to the authority (RFC 5280, 6.1).',
  'wrong-usage': 'The certificate is not meant for servers (RFC 5280, 4.2.1.12).',
};

/** The scenarios of the `certificates` group. */
export const CERTIFICATE_SCENARIOS: readonly Scenario[] = Object.entries(REASONS_BY_DEFECT).map(
  ([defect, reason]) => ({
    name: defect,
    reason,
    options: { https: { defect: defect as CertificateDefect, trust: true } },
    reply: { body: DEFAULT_BODY },
    rule: MUST_REJECT,
  }),
);
