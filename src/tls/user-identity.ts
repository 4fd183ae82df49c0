// Reads and validates a user-supplied certificate and key, puts the leaf first, and finds the root of the chain.
import type { KeyObject, X509Certificate } from 'node:crypto';
import type { CertificateAndKey } from '../model/tls-settings.ts';
import { getErrorCode, getErrorMessage } from '../model/values.ts';
import { loadModule } from '../platform/load.ts';
import { describeNonNodeRuntime } from '../platform/native.ts';
import {
  parseCertificates,
  type CredentialFile,
  hasPrivateKey,
  parsePrivateKey,
  createPassphraseError,
  readCredential,
} from './credential-file.ts';
import { parsePemBlocks } from './pem.ts';

/** A user-supplied server certificate with its key and chain. */
export interface UserIdentity {
  /** The option that supplied the certificate, for error messages. */
  readonly option: 'https.cert' | 'https.pfx';
  readonly identity: CertificateAndKey;
  readonly leaf: X509Certificate;
  readonly chain: readonly X509Certificate[];
}

/** The result of `crypto.parsePKCS12`. */
interface Pkcs12Contents {
  readonly privateKey: KeyObject | null;
  readonly certificate: X509Certificate | null;
  readonly additionalCertificates: X509Certificate[];
}

/** Declares `crypto.parsePKCS12`, which `@types/node` does not have yet. */
interface Pkcs12Parser {
  parsePKCS12(bundle: Buffer, options: { passphrase: string | undefined }): Pkcs12Contents;
}

/** Reads `https.cert` and `https.key`. Either option may contain both the certificate and the key. */
export function readPemIdentity(cert: unknown, key: unknown, passphrase: string | undefined): UserIdentity {
  const certFile = cert === undefined ? readCredential('https.key', key) : readCredential('https.cert', cert);
  const keyFile = cert === undefined || key === undefined ? certFile : readCredential('https.key', key);
  const certificates = parseCertificates(certFile);
  if (key === undefined && !hasPrivateKey(certFile)) {
    throw new TypeError(`${certFile.name} contains no private key, so https.key is needed.`);
  }
  const privateKey = parsePrivateKey(keyFile, passphrase);
  // The leaf is not always first in a bundle, so find the certificate that matches the key and has signed no other
  // certificate.
  const leaves = certificates.filter(
    (candidate) => !certificates.some((other) => hasIssuedCertificate(candidate, other)),
  );
  const leaf = leaves.find((candidate) => candidate.checkPrivateKey(privateKey));
  if (!leaf) {
    const subject = leaves[0]?.subject?.replaceAll('\n', ', ') ?? 'no subject';
    throw new Error(
      `The key in ${keyFile.name} does not match the certificate in ${certFile.name} (${subject}).`,
    );
  }
  return createIdentity(
    'https.cert',
    privateKey,
    leaf,
    certificates.filter((candidate) => candidate !== leaf),
  );
}

/** Reads `https.pfx`. */
export function readPfxIdentity(pfx: unknown, passphrase: string | undefined): UserIdentity {
  const file = readCredential('https.pfx', pfx);
  const { privateKey, certificate, additionalCertificates } = parsePkcs12File(file, passphrase);
  if (!privateKey || !certificate)
    throw new Error(
      `${file.name} must contain a private key and its certificate, but it has no ${privateKey ? 'such certificate' : 'private key'}.`,
    );
  return createIdentity('https.pfx', privateKey, certificate, additionalCertificates);
}

function parsePkcs12File(file: CredentialFile, passphrase: string | undefined): Pkcs12Contents {
  const runtime = describeNonNodeRuntime();
  if (runtime) throw new Error(`https.pfx needs Node, but this is ${runtime}. Use https.cert and https.key.`);
  try {
    return (loadModule('node:crypto') as unknown as Pkcs12Parser).parsePKCS12(file.bytes, { passphrase });
  } catch (cause) {
    if (getErrorMessage(cause).includes('mac verify failure')) throw createPassphraseError(file, passphrase);
    let reason = getErrorMessage(cause);
    if (parsePemBlocks(file.bytes).length > 0) reason = 'it is PEM, which goes in https.cert';
    else if (getErrorCode(cause) === 'ERR_CRYPTO_UNSUPPORTED_OPERATION') {
      reason = 'its cipher is one that OpenSSL 3 has deprecated, such as RC2. Export it again with AES';
    }
    throw new Error(`${file.name} cannot be read as PKCS #12: ${reason}.`, { cause });
  }
}

function createIdentity(
  option: UserIdentity['option'],
  privateKey: KeyObject,
  leaf: X509Certificate,
  chain: readonly X509Certificate[],
): UserIdentity {
  const key = privateKey.export({ type: 'pkcs8', format: 'pem' }).toString();
  return { option, identity: { cert: [leaf, ...chain].join(''), key }, leaf, chain };
}

/** Follows the chain from `certificate` through `issuers`, and returns the last certificate that it reaches. */
export function findTopOfChain(
  certificate: X509Certificate,
  issuers: readonly X509Certificate[],
): X509Certificate {
  const issuer = isSelfSigned(certificate)
    ? undefined
    : issuers.find((candidate) => hasIssuedCertificate(candidate, certificate));
  const remainingIssuers = issuers.filter((candidate) => candidate !== issuer);
  return issuer ? findTopOfChain(issuer, remainingIssuers) : certificate;
}

/** Whether `certificate` is its own issuer, and so is the root of a chain. */
export function isSelfSigned(certificate: X509Certificate): boolean {
  return certificate.subject === certificate.issuer && certificate.verify(certificate.publicKey);
}

function hasIssuedCertificate(issuer: X509Certificate, subject: X509Certificate): boolean {
  return !isSelfSigned(subject) && subject.issuer === issuer.subject && subject.verify(issuer.publicKey);
}
