// The settings that the engine needs for TLS handshakes, as plain data.
import type { SecureVersion } from 'node:tls';

/**
 * A deliberate defect in the server's certificate.
 * @category TLS
 */
export type CertificateDefect =
  | 'expired'
  | 'not-yet-valid'
  | 'wrong-host'
  | 'self-signed'
  | 'untrusted-root'
  | 'incomplete-chain'
  | 'wrong-usage'
  | 'revoked';

/**
 * A certificate and its private key.
 * @category TLS
 */
export interface CertificateAndKey {
  /** The certificate as PEM, followed by the chain to send with it. */
  readonly cert: string;
  /** The private key as PEM. */
  readonly key: string;
}

/** The inputs for issuing another server certificate. */
export interface IssuerSettings {
  readonly authority: CertificateAndKey;
  readonly hosts: readonly string[];
  readonly keyType: 'ec' | 'rsa';
  readonly defect: CertificateDefect | undefined;
}

/** The server's TLS configuration. */
export interface TlsSettings {
  readonly identity: CertificateAndKey;
  /** The inputs for issuing further certificates. Undefined if the user supplied the certificate. */
  readonly issuer: IssuerSettings | undefined;
  readonly clientAuth: 'request' | 'require' | undefined;
  readonly clientAuthorities: readonly string[];
  readonly minVersion: SecureVersion | undefined;
  readonly maxVersion: SecureVersion | undefined;
  readonly ciphers: string | undefined;
}
