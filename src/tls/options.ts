// The type of the `https` option, and its validation.
import type { X509Certificate } from 'node:crypto';
import type { SecureVersion } from 'node:tls';
import type { URL } from 'node:url';
import {
  checkKeys,
  checkBoolean,
  createArgumentError,
  checkEnum,
  checkOptional,
  checkString,
} from '../model/validation.ts';
import type { CertificateDefect, IssuerSettings, TlsSettings } from '../model/tls-settings.ts';
import { toArray, formatValue } from '../model/values.ts';
import { loadModule } from '../platform/load.ts';
import { readAuthorities } from './credential-file.ts';
import { canonicalizeHost } from './host-name.ts';
import { type UserIdentity, readPemIdentity, readPfxIdentity } from './user-identity.ts';

/**
 * The options for serving HTTPS. Without `cert` or `pfx`, this process's certificate authority (CA) issues the
 * certificate.
 * @category TLS
 */
export interface HttpsOptions {
  /** Your own certificate with its chain, and optionally its key: PEM text, bytes (PEM or DER) or a path. */
  readonly cert?: string | Uint8Array | URL;
  /** The private key for `cert`: PEM text, bytes (PEM or DER) or a path. */
  readonly key?: string | Uint8Array | URL;
  /** Your own certificate and key as PKCS #12: bytes or a path. */
  readonly pfx?: string | Uint8Array | URL;
  /** Decrypts an encrypted `key` or `pfx`. */
  readonly passphrase?: string;
  /**
   * Host names, wildcards and IP addresses to include in the certificate, in addition to `localhost`, both loopback
   * addresses and `address`.
   */
  readonly hosts?: string | readonly string[];
  /** The type of the server's key: `'ec'` (P-256, the default) or `'rsa'` (2048 bits, slow to generate). */
  readonly keyType?: 'ec' | 'rsa';
  /** A single defect that makes the generated certificate invalid. */
  readonly defect?: CertificateDefect;
  /**
   * `'request'` requests a client certificate, but serves every client. `'require'` serves only clients with a valid
   * certificate, and rejects plain HTTP.
   */
  readonly clientAuth?: 'request' | 'require';
  /**
   * The CAs to accept for client certificates, instead of this process's CA: PEM text, bytes or a path, or an array of
   * them. They are also searched for the root of your own `cert`.
   */
  readonly ca?: string | Uint8Array | URL | readonly (string | Uint8Array | URL)[];
  /** The minimum TLS version. `'TLSv1'` and `'TLSv1.1'` are supported too. Default: Node's default. */
  readonly minVersion?: SecureVersion;
  /** The maximum TLS version. Default: Node's default. */
  readonly maxVersion?: SecureVersion;
  /** An OpenSSL cipher list, in the format of `node:tls`. */
  readonly ciphers?: string;
  /** Makes this process's `fetch` and `node:https` trust `server.tls.ca` until the server closes. Default: false. */
  readonly trust?: boolean;
}

/** The validated `https` option, with defaults applied and files read. */
export interface NormalizedHttpsOptions {
  readonly userIdentity: UserIdentity | undefined;
  readonly leafOptions: Omit<IssuerSettings, 'authority'>;
  readonly clientAuth: TlsSettings['clientAuth'];
  readonly ca: readonly X509Certificate[] | undefined;
  readonly protocol: Pick<TlsSettings, 'minVersion' | 'maxVersion' | 'ciphers'>;
  readonly trust: boolean;
}

/** All defects that a server certificate can have. */
export const CERTIFICATE_DEFECTS: readonly CertificateDefect[] = [
  'expired',
  'not-yet-valid',
  'wrong-host',
  'self-signed',
  'untrusted-root',
  'incomplete-chain',
  'wrong-usage',
  'revoked',
];

const USER_IDENTITY_KEYS = ['cert', 'key', 'pfx'] as const;
const ISSUING_KEYS = ['hosts', 'keyType', 'defect'] as const;
const PROTOCOL_KEYS = ['minVersion', 'maxVersion', 'ciphers'] as const;
const HTTPS_KEYS = [
  ...USER_IDENTITY_KEYS,
  'passphrase',
  ...ISSUING_KEYS,
  'clientAuth',
  'ca',
  ...PROTOCOL_KEYS,
  'trust',
] as const;
/** Oldest first. This is also their lexicographic order, so versions can be compared as strings. */
const TLS_VERSIONS: readonly SecureVersion[] = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];

type RawHttpsOptions = Partial<Record<(typeof HTTPS_KEYS)[number], unknown>>;

/** Validates the `https` option, which is `true` or an object, and reads the files that it refers to. */
export function normalizeHttpsOptions(https: unknown, address: string): NormalizedHttpsOptions {
  const options: RawHttpsOptions = https === true ? {} : checkKeys('https', https, HTTPS_KEYS);
  const userIdentity = checkUserIdentity(options);
  const clientAuth = checkOptional(options.clientAuth, (value) =>
    checkEnum('https.clientAuth', value, ['request', 'require'] as const),
  );
  if (options.ca !== undefined && !clientAuth && !userIdentity) {
    throw new TypeError(
      'https.ca lists the authorities for client certificates, so it needs https.clientAuth.',
    );
  }
  return {
    userIdentity,
    leafOptions: {
      hosts: checkHosts(options.hosts, address),
      keyType: checkEnum('https.keyType', options.keyType ?? 'ec', ['ec', 'rsa']),
      defect: checkOptional(options.defect, (value) => checkEnum('https.defect', value, CERTIFICATE_DEFECTS)),
    },
    clientAuth,
    ca: checkOptional(options.ca, (ca) => readAuthorities('https.ca', ca)),
    protocol: checkProtocol(options),
    trust: checkBoolean('https.trust', options.trust, false),
  };
}

function checkUserIdentity(options: RawHttpsOptions): UserIdentity | undefined {
  const { cert, key, pfx, passphrase } = options;
  if (passphrase !== undefined && typeof passphrase !== 'string') {
    throw new TypeError(`https.passphrase must be a string, but its type was ${typeof passphrase}.`);
  }
  const identityKey = USER_IDENTITY_KEYS.find((name) => options[name] !== undefined);
  if (!identityKey) {
    if (passphrase === undefined) return undefined;
    throw new TypeError('https.passphrase decrypts https.key or https.pfx, but neither was given.');
  }
  const conflictingKey = ISSUING_KEYS.find((name) => options[name] !== undefined);
  if (conflictingKey)
    throw new TypeError(
      `https.${conflictingKey} configures a generated certificate, so it cannot be combined with https.${identityKey}.`,
    );
  if (pfx === undefined) return readPemIdentity(cert, key, passphrase);
  if (identityKey === 'pfx') return readPfxIdentity(pfx, passphrase);
  throw new TypeError(
    `https.pfx contains a certificate and its key, so it cannot be combined with https.${identityKey}.`,
  );
}

function checkHosts(hosts: unknown, address: string): string[] {
  const extraHosts = toArray(hosts).map((host) => {
    const canonical = typeof host === 'string' ? canonicalizeHost(host) : undefined;
    if (canonical !== undefined) return canonical;
    throw createArgumentError(
      'Each of https.hosts',
      'a host name or an IP address, with no scheme or port',
      host,
    );
  });
  return [
    ...new Set(['localhost', '127.0.0.1', '::1', canonicalizeHost(address) ?? 'localhost', ...extraHosts]),
  ];
}

function checkProtocol(options: RawHttpsOptions): NormalizedHttpsOptions['protocol'] {
  const { DEFAULT_CIPHERS, DEFAULT_MIN_VERSION } = loadModule('node:tls');
  const maxVersion = checkOptional(options.maxVersion, (value) =>
    checkEnum('https.maxVersion', value, TLS_VERSIONS),
  );
  const minVersion =
    checkOptional(options.minVersion, (value) => checkEnum('https.minVersion', value, TLS_VERSIONS)) ??
    (maxVersion && maxVersion < DEFAULT_MIN_VERSION ? 'TLSv1' : undefined);
  if (minVersion && maxVersion && minVersion > maxVersion) {
    throw createArgumentError(
      'https.minVersion',
      `no newer than https.maxVersion, ${formatValue(maxVersion)}`,
      minVersion,
    );
  }
  const ciphers = checkOptional(options.ciphers, (value) => checkCiphers(value, maxVersion));
  if (!minVersion || minVersion >= 'TLSv1.2' || ciphers?.includes('@SECLEVEL=')) {
    return { minVersion, maxVersion, ciphers };
  }
  // TLS 1.0 and 1.1 sign with MD5 and SHA-1, which OpenSSL 3 allows only at security level 0.
  return { minVersion, maxVersion, ciphers: `${ciphers ?? DEFAULT_CIPHERS}:@SECLEVEL=0` };
}

function checkCiphers(value: unknown, maxVersion: SecureVersion | undefined): string {
  const ciphers = checkString('https.ciphers', value);
  try {
    loadModule('node:tls').createSecureContext({ ciphers, ca: [] });
  } catch {
    throw createArgumentError(
      'https.ciphers',
      "a list with a suite that OpenSSL supports, such as 'ECDHE-ECDSA-AES128-GCM-SHA256'",
      value,
    );
  }
  if (maxVersion && maxVersion < 'TLSv1.3' && ciphers.split(':').every((suite) => /^!?TLS_/.test(suite))) {
    throw createArgumentError(
      'https.ciphers',
      `a list with a suite for ${maxVersion}, not for TLSv1.3 alone`,
      value,
    );
  }
  return ciphers;
}
