// Encodes and signs X.509 certificates according to RFC 5280.
import type { KeyObject } from 'node:crypto';
import { now } from '../../platform/clock.ts';
import { loadModule } from '../../platform/load.ts';
import * as der from './der.ts';
import { toIpAddressBytes } from '../host-name.ts';
import { encodePem } from '../pem.ts';

/** The subject or the issuer of a certificate. */
export interface CertificateEntity {
  readonly commonName: string;
  readonly privateKey: KeyObject;
  /** The SubjectPublicKeyInfo, as DER. */
  readonly publicKey: Buffer;
}

/** The usage, names, validity period and serial number of a certificate. */
export interface CertificateProfile {
  readonly usage: 'authority' | 'server' | 'client';
  /** Canonical host names and IP addresses. */
  readonly hosts: readonly string[];
  /** The start and end of the validity period, in days from the current time. */
  readonly validityDays: readonly [from: number, to: number];
  /** Default: a random serial number. */
  readonly serial?: Uint8Array;
}

const OID = {
  commonName: '2.5.4.3',
  subjectKeyIdentifier: '2.5.29.14',
  keyUsage: '2.5.29.15',
  subjectAltName: '2.5.29.17',
  basicConstraints: '2.5.29.19',
  authorityKeyIdentifier: '2.5.29.35',
  extendedKeyUsage: '2.5.29.37',
  server: '1.3.6.1.5.5.7.3.1',
  client: '1.3.6.1.5.5.7.3.2',
  ecdsaWithSha256: '1.2.840.10045.4.3.2',
  rsaWithSha256: '1.2.840.113549.1.1.11',
} as const;

const KEY_USAGE_BITS = { digitalSignature: 0x80, keyEncipherment: 0x20, keyCertSign: 0x04, crlSign: 0x02 };
const VERSION_3 = Uint8Array.of(2);
const ASN1_NULL = Uint8Array.of(5, 0);
const MS_PER_DAY = 86_400_000;

/** Creates an entity for an existing `privateKey`, and derives its public key. */
export function createCertificateEntity(commonName: string, privateKey: KeyObject): CertificateEntity {
  const publicKey = loadModule('node:crypto')
    .createPublicKey(privateKey)
    .export({ type: 'spki', format: 'der' });
  return { commonName, privateKey, publicKey };
}

/** Creates an entity with a new key pair: P-256, or 2048-bit RSA. */
export function generateCertificateEntity(
  commonName: string,
  keyType: 'ec' | 'rsa' = 'ec',
): CertificateEntity {
  const { generateKeyPairSync } = loadModule('node:crypto');
  const { privateKey } =
    keyType === 'ec'
      ? generateKeyPairSync('ec', { namedCurve: 'P-256' })
      : generateKeyPairSync('rsa', { modulusLength: 2048 });
  return createCertificateEntity(commonName, privateKey);
}

/** Returns the private key as PKCS #8 PEM. */
export function exportPrivateKey({ privateKey }: CertificateEntity): string {
  return privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
}

/** Returns a PEM certificate, which is self-signed if `subject` is `issuer`. */
export function createCertificate(
  subject: CertificateEntity,
  profile: CertificateProfile,
  issuer: CertificateEntity,
): string {
  const certificate = createSignedDer(issuer, (algorithm) => [
    der.createExplicitTag(0, der.createInteger(VERSION_3)),
    der.createInteger(profile.serial ?? toSerialNumber(loadModule('node:crypto').randomBytes(16))),
    algorithm,
    createDistinguishedName(issuer),
    der.createSequence(...profile.validityDays.map(createTimeFromNow)),
    createDistinguishedName(subject),
    der.decodeValue(subject.publicKey),
    der.createExplicitTag(3, der.createSequence(...createExtensions(subject, profile, issuer))),
  ]);
  return encodePem('CERTIFICATE', certificate);
}

/**
 * Returns a certificate or revocation list as DER: the result of `createFields`, signed with the key of `issuer`.
 * `createFields` must include its `algorithm` argument among the fields.
 */
export function createSignedDer(
  issuer: CertificateEntity,
  createFields: (algorithm: der.Asn1Value) => der.Asn1Value[],
): Buffer {
  const algorithm = isRsa(issuer)
    ? der.createSequence(der.createObjectId(OID.rsaWithSha256), der.decodeValue(ASN1_NULL))
    : der.createSequence(der.createObjectId(OID.ecdsaWithSha256));
  const body = der.createSequence(...createFields(algorithm));
  const signature = loadModule('node:crypto').sign('sha256', der.encodeValue(body), issuer.privateKey);
  return der.encodeValue(der.createSequence(body, algorithm, der.createBitString(signature)));
}

/** Returns the ASN.1 time that is `dayCount` days from the current time. */
export function createTimeFromNow(dayCount: number): der.Asn1Value {
  return der.createTime(now() + dayCount * MS_PER_DAY);
}

/**
 * Converts `randomBytes` to a serial number by setting the first two bits to 01, so that the DER integer is positive
 * and needs no padding.
 */
export function toSerialNumber(randomBytes: Uint8Array): Uint8Array {
  return randomBytes.map((byte, index) => (index === 0 ? (byte & 0x3f) | 0x40 : byte));
}

function createExtensions(
  subject: CertificateEntity,
  { usage, hosts }: CertificateProfile,
  issuer: CertificateEntity,
): der.Asn1Value[] {
  const isAuthority = usage === 'authority';
  const extensions = [
    // A leaf's basic constraints are an empty sequence, because the `cA` flag defaults to false, and DER omits default
    // values.
    createExtension(
      OID.basicConstraints,
      isAuthority ? der.createSequence(der.createBoolean(true)) : der.createSequence(),
      true,
    ),
    createExtension(OID.keyUsage, createKeyUsage(subject, isAuthority), true),
    createExtension(OID.subjectKeyIdentifier, der.createOctetString(computeKeyIdentifier(subject))),
    createAuthorityKeyIdentifier(issuer),
  ];
  if (!isAuthority)
    extensions.push(
      createExtension(OID.extendedKeyUsage, der.createSequence(der.createObjectId(OID[usage]))),
    );
  if (hosts.length > 0)
    extensions.push(createExtension(OID.subjectAltName, der.createSequence(...hosts.map(createGeneralName))));
  return extensions;
}

/** Creates the extension that identifies the signing key. */
export function createAuthorityKeyIdentifier(issuer: CertificateEntity): der.Asn1Value {
  return createExtension(
    OID.authorityKeyIdentifier,
    der.createSequence(der.createImplicitTag(0, computeKeyIdentifier(issuer))),
  );
}

/** Creates an X.509 extension for a certificate or a revocation list. */
export function createExtension(id: string, value: der.Asn1Value, isCritical = false): der.Asn1Value {
  const criticalField = isCritical ? [der.createBoolean(true)] : [];
  return der.createSequence(
    der.createObjectId(id),
    ...criticalField,
    der.createOctetString(der.encodeValue(value)),
  );
}

function createKeyUsage(subject: CertificateEntity, isAuthority: boolean): der.Asn1Value {
  const { digitalSignature, keyEncipherment, keyCertSign, crlSign } = KEY_USAGE_BITS;
  const bits =
    digitalSignature | (isAuthority ? keyCertSign | crlSign : isRsa(subject) ? keyEncipherment : 0);
  // DER requires trailing zero bits to be declared as unused. `bits & -bits` is the lowest set bit, so its log2 is
  // their count.
  return der.createBitString(Uint8Array.of(bits), Math.log2(bits & -bits));
}

function createGeneralName(host: string): der.Asn1Value {
  const address = toIpAddressBytes(host);
  return address ? der.createImplicitTag(7, address) : der.createImplicitTag(2, Buffer.from(host));
}

/** Creates a distinguished name whose only attribute is `commonName`. */
export function createDistinguishedName({ commonName }: CertificateEntity): der.Asn1Value {
  return der.createSequence(
    der.createSet(der.createSequence(der.createObjectId(OID.commonName), der.createUtf8String(commonName))),
  );
}

function computeKeyIdentifier({ publicKey }: CertificateEntity): Buffer {
  return loadModule('node:crypto').createHash('sha256').update(publicKey).digest().subarray(0, 20);
}

function isRsa({ privateKey }: CertificateEntity): boolean {
  return privateKey.asymmetricKeyType === 'rsa';
}
