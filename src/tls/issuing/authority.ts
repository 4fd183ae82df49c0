// This process's certificate authorities (CAs), whose keys exist only in memory, and the certificates they issue.
import type { CertificateAndKey, CertificateDefect } from '../../model/tls-settings.ts';
import { loadModule } from '../../platform/load.ts';
import {
  createCertificate,
  type CertificateProfile,
  exportPrivateKey,
  generateCertificateEntity,
  type CertificateEntity,
  createCertificateEntity,
} from './certificate.ts';
import { REVOKED_SERIAL } from './revocation.ts';

/** A CA certificate with its parsed signing key. */
export interface CertificateAuthority extends CertificateAndKey {
  readonly entity: CertificateEntity;
}

/**
 * A CA's validity period, in days from the current time. It starts in the past to allow for clients whose clock is
 * behind, and to contain the validity period of an expired leaf certificate.
 */
const AUTHORITY_VALIDITY_DAYS = [-30, 335] as const;

let trustedRoot: CertificateAuthority | undefined;
let untrustedRoot: CertificateAuthority | undefined;
let intermediateAuthority: CertificateAuthority | undefined;

/** Returns the root CA that clients should trust, and creates it on first use. */
export function getTrustedAuthority(): CertificateAuthority {
  return (trustedRoot ??= createAuthority('authority'));
}

/** Returns the CA that signs a certificate with `defect`. */
export function getAuthorityForDefect(defect: CertificateDefect | undefined): CertificateAuthority {
  if (defect === 'untrusted-root') return (untrustedRoot ??= createAuthority('untrusted authority'));
  if (defect === 'incomplete-chain')
    return (intermediateAuthority ??= createAuthority('intermediate', getTrustedAuthority()));
  return getTrustedAuthority();
}

/** Recreates a CA from its PEM certificate and key, which may come from another thread. */
export function restoreAuthority({ cert, key }: CertificateAndKey): CertificateAuthority {
  const { X509Certificate, createPrivateKey } = loadModule('node:crypto');
  const commonName = new X509Certificate(cert).subject.slice('CN='.length);
  return { cert, key, entity: createCertificateEntity(commonName, createPrivateKey(key)) };
}

function createAuthority(role: string, parent?: CertificateAuthority): CertificateAuthority {
  // Clients look up an issuer by name, so a random suffix distinguishes the CAs of different processes.
  const entity = generateCertificateEntity(
    `http-sparring ${role} ${loadModule('node:crypto').randomBytes(8).toString('hex')}`,
  );
  const cert = createCertificate(
    entity,
    { usage: 'authority', hosts: [], validityDays: AUTHORITY_VALIDITY_DAYS },
    parent?.entity ?? entity,
  );
  return { cert, key: exportPrivateKey(entity), entity };
}

/** The options for issuing a leaf certificate. */
export interface LeafOptions {
  readonly usage: 'server' | 'client';
  readonly hosts: readonly string[];
  readonly defect: CertificateDefect | undefined;
}

/** The common name of every server certificate. It is not a host name, so clients use the subject alternative names. */
export const SERVER_COMMON_NAME = 'http-sparring server';

/** The only name in a `wrong-host` certificate. RFC 6761 reserves `.invalid`, so it never resolves. */
const WRONG_HOST = 'wrong-host.invalid';

/**
 * Issues a certificate for `subject`. `authority` must be the CA that `getAuthorityForDefect` selects for
 * `options.defect`.
 */
export function issueLeafCertificate(
  subject: CertificateEntity,
  options: LeafOptions,
  authority: CertificateAuthority,
): CertificateAndKey {
  const leaf = createCertificate(
    subject,
    createLeafProfile(options),
    options.defect === 'self-signed' ? subject : authority.entity,
  );
  // For `'untrusted-root'`, append the root certificate, so that a client reports an untrusted chain instead of an
  // incomplete one.
  return {
    cert: options.defect === 'untrusted-root' ? leaf + authority.cert : leaf,
    key: exportPrivateKey(subject),
  };
}

function createLeafProfile({ usage, hosts, defect }: LeafOptions): CertificateProfile {
  // Every validity period lies within the CA's. Neither `notBefore` nor `notAfter` is within 7 days of the current
  // time.
  const validProfile: CertificateProfile = { usage, hosts, validityDays: [-28, 300] };
  switch (defect) {
    case 'expired':
      return { ...validProfile, validityDays: [-28, -7] };
    case 'not-yet-valid':
      return { ...validProfile, validityDays: [7, 300] };
    case 'wrong-host':
      return { ...validProfile, hosts: [WRONG_HOST] };
    case 'wrong-usage':
      return { ...validProfile, usage: usage === 'server' ? 'client' : 'server' };
    case 'revoked':
      return { ...validProfile, serial: REVOKED_SERIAL };
    default:
      return validProfile;
  }
}
