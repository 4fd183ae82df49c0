// The certificate revocation list, or CRL (RFC 5280, section 5).
import type { X509Certificate } from 'node:crypto';
import {
  createAuthorityKeyIdentifier,
  createExtension,
  createDistinguishedName,
  createSignedDer,
  createTimeFromNow,
  type CertificateEntity,
} from './certificate.ts';
import * as der from './der.ts';
import { encodePem } from '../pem.ts';

/**
 * Every revoked certificate has this serial number, so a CRL that a client already has also covers certificates that
 * are issued later, on any thread. It is longer than a random serial number, so it cannot collide with one.
 */
export const REVOKED_SERIAL = Buffer.from('revoked certificate');

const VERSION_2 = Uint8Array.of(1);
const CRL_NUMBER_OID = '2.5.29.20';
/**
 * The CRL's validity period, in days from the current time. It starts in the past like a leaf certificate's, and ends
 * with a CA's.
 */
const [THIS_UPDATE_DAYS, NEXT_UPDATE_DAYS] = [-27, 335];

/** Returns the CRL of `issuer` as PEM. */
export function createRevocationList(issuer: CertificateEntity): string {
  const revokedEntry = der.createSequence(
    der.createInteger(REVOKED_SERIAL),
    createTimeFromNow(THIS_UPDATE_DAYS),
  );
  const crlNumber = createExtension(CRL_NUMBER_OID, der.createInteger(Uint8Array.of(1)));
  const list = createSignedDer(issuer, (algorithm) => [
    der.createInteger(VERSION_2),
    algorithm,
    createDistinguishedName(issuer),
    createTimeFromNow(THIS_UPDATE_DAYS),
    createTimeFromNow(NEXT_UPDATE_DAYS),
    der.createSequence(revokedEntry),
    der.createExplicitTag(0, der.createSequence(createAuthorityKeyIdentifier(issuer), crlNumber)),
  ]);
  return encodePem('X509 CRL', list);
}

/**
 * Returns OpenSSL's `CERT_REVOKED` error if `serialNumber` is `REVOKED_SERIAL`. OpenSSL does not do this check itself:
 * given one CRL, it would require a CRL from every issuer, and report a missing CRL instead of a certificate's other
 * defects.
 */
export function getRevocationError({ serialNumber }: X509Certificate): Error | undefined {
  if (serialNumber.toLowerCase() !== REVOKED_SERIAL.toString('hex')) return undefined;
  return Object.assign(new Error('certificate revoked'), { code: 'CERT_REVOKED' });
}
