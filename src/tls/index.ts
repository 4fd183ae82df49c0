// Converts the `https` option to `TlsSettings` for the engine and `server.tls` for the test.
import type { TlsSettings } from '../model/tls-settings.ts';
import { getErrorMessage } from '../model/values.ts';
import { getSecureContext } from './context.ts';
import { getTrustedAuthority } from './issuing/authority.ts';
import { type NormalizedHttpsOptions, normalizeHttpsOptions } from './options.ts';
import { isSelfSigned, findTopOfChain } from './user-identity.ts';
import { ServedCertificate } from './served-certificate.ts';
import { createServerTls, type ServerTls } from './server-tls.ts';
import { addTrustedCertificate } from './trust/trust.ts';

export type { HttpsOptions } from './options.ts';
export type { ClientCertificateOptions, ServerTls } from './server-tls.ts';

/** The TLS settings, the `server.tls` object and the cleanup function of one server. */
export interface PreparedTls {
  readonly settings: TlsSettings;
  readonly publicApi: ServerTls;
  /** Removes the temporary files and reverts `https.trust`. Idempotent. */
  release(): void;
}

/**
 * Validates the `https` option and prepares the certificate. If this function throws, there is nothing to release.
 * Each `server.tls.rotate()` calls `applySettings` with the new settings.
 */
export function prepareTls(
  https: unknown,
  address: string,
  applySettings: (settings: TlsSettings) => void,
): PreparedTls {
  const options = normalizeHttpsOptions(https, address);
  const servedCertificate = new ServedCertificate(options, applySettings);
  const { settings } = servedCertificate;
  if (options.userIdentity || settings.ciphers !== undefined)
    checkOpenSslSupport(settings, options.userIdentity?.option ?? 'its certificate with https.ciphers');
  const { publicApi, close } = createServerTls(getTrustAnchor(options), servedCertificate);
  let removeTrust = options.trust ? addTrustedCertificate(publicApi.ca) : undefined;
  const release = (): void => {
    removeTrust?.();
    removeTrust = undefined;
    close();
  };
  return { settings, publicApi, release };
}

/**
 * Throws if OpenSSL rejects `settings`, for example because the key is too small. Creating the context here reports
 * that error before the first handshake.
 */
function checkOpenSslSupport(settings: TlsSettings, certificateDescription: string): void {
  try {
    getSecureContext(settings);
  } catch (cause) {
    throw new Error(`OpenSSL refuses to serve ${certificateDescription}: ${getErrorMessage(cause)}.`, {
      cause,
    });
  }
}

/** Returns the PEM certificate that a client has to trust. */
function getTrustAnchor({ userIdentity, ca = [], trust: shouldTrust }: NormalizedHttpsOptions): string {
  if (!userIdentity) return getTrustedAuthority().cert;
  const topCertificate = findTopOfChain(userIdentity.leaf, [...userIdentity.chain, ...ca]);
  if (shouldTrust && !isSelfSigned(topCertificate)) {
    throw new Error(
      `https.trust needs the root of your certificate, but its chain lacks the issuer ` +
        `${topCertificate.issuer.replaceAll('\n', ', ')}. Pass the rest of the chain as https.ca.`,
    );
  }
  return topCertificate.toString();
}
