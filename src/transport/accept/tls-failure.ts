// Describes TLS handshake failures, with a hint at the setting to change.
import type { TlsSettings } from '../../model/tls-settings.ts';
import { getErrorCode, isObject, getErrorMessage, formatValue } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';

/** The cause of a failed handshake. */
export interface TlsFailure {
  readonly code: string;
  readonly message: string;
  /** Whether the client, rather than the server, ended the handshake. */
  readonly isEndedByClient: boolean;
}

/** The client disconnected before its ClientHello was complete. */
export const INCOMPLETE_CLIENT_HELLO: TlsFailure = {
  code: 'ECONNRESET',
  message: 'The client disconnected partway through its TLS ClientHello.',
  isEndedByClient: true,
};

/** The client sent plain HTTP although a client certificate is required. `code` is OpenSSL's code for this case. */
export const PLAIN_HTTP_REFUSED: TlsFailure = {
  code: 'ERR_SSL_HTTP_REQUEST',
  message: "The server refused plain HTTP, because https.clientAuth is 'require'. Use an https: URL.",
  isEndedByClient: false,
};

/** Describes a handshake `error`. An undefined `error` means that the client disconnected. */
export function describeHandshakeFailure(error: unknown, settings: TlsSettings): TlsFailure {
  const code = getErrorCode(error) ?? 'ECONNRESET';
  if (code === 'ECONNRESET' || code === 'EPIPE') {
    const message =
      'The client disconnected during the TLS handshake, as Node does when it refuses a certificate.';
    return { code, message: `${message} ${formatCertificateHint(settings)}`, isEndedByClient: true };
  }
  if (/_ALERT_.*(CERTIFICATE|UNKNOWN_CA)/.test(code)) {
    const message = `The client refused the server's certificate: ${getOpenSslReason(error)}.`;
    return { code, message: `${message} ${formatCertificateHint(settings)}`, isEndedByClient: true };
  }
  const isEndedByClient = code.includes('_ALERT_');
  const reason = describeNegotiationFailure(code, settings) ?? getOpenSslReason(error);
  return {
    code,
    message: `The ${isEndedByClient ? 'client' : 'server'} ended the TLS handshake: ${reason}.`,
    isEndedByClient,
  };
}

/** Describes why a client's certificate does not satisfy `clientAuth: 'require'`. */
export function describeCertificateRejection(error: Error, subject: string): TlsFailure {
  const subjectLine = subject.replaceAll('\n', ', ');
  return {
    code: getErrorCode(error) ?? 'UNSPECIFIED',
    // Remove the text after the semicolon, where Node's message recommends a flag that does not apply to a server.
    message: `The server refused the client's certificate (${subjectLine}): ${error.message.replace(/;.*/, '')}.`,
    isEndedByClient: false,
  };
}

/** Returns OpenSSL's `reason`, which omits the source file and line that `error.message` contains. */
export function getOpenSslReason(error: unknown): string {
  return isObject(error) && typeof error.reason === 'string' ? error.reason : getErrorMessage(error);
}

function formatCertificateHint({ issuer }: TlsSettings): string {
  return issuer?.defect
    ? `The certificate has the defect ${formatValue(issuer.defect)}.`
    : 'To be trusted, the server needs https.trust, or the client needs server.tls.ca.';
}

function describeNegotiationFailure(code: string, settings: TlsSettings): string | undefined {
  switch (code) {
    case 'ERR_SSL_UNSUPPORTED_PROTOCOL':
    case 'ERR_SSL_VERSION_TOO_LOW':
      return `they have no version in common, and the server accepts ${formatTlsVersionRange(settings)}`;
    case 'ERR_SSL_NO_SHARED_CIPHER':
      return settings.issuer?.keyType === 'ec'
        ? "they have no cipher suite in common that fits an EC key (RSA suites need https.keyType: 'rsa')"
        : "they have no cipher suite in common that fits the server's key";
    case 'ERR_SSL_NO_APPLICATION_PROTOCOL':
      return 'the client offered no ALPN protocol that the server supports (h2 needs the option http2)';
    case 'ERR_SSL_PEER_DID_NOT_RETURN_A_CERTIFICATE':
      return "the client sent no certificate, and https.clientAuth is 'require'";
    default:
      return undefined;
  }
}

function formatTlsVersionRange({ minVersion, maxVersion }: TlsSettings): string {
  const effectiveMinVersion = minVersion ?? loadModule('node:tls').DEFAULT_MIN_VERSION;
  const effectiveMaxVersion = maxVersion ?? loadModule('node:tls').DEFAULT_MAX_VERSION;
  return effectiveMinVersion === effectiveMaxVersion
    ? `only ${effectiveMinVersion}`
    : `${effectiveMinVersion} to ${effectiveMaxVersion}`;
}
