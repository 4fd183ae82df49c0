// Creates and caches the `SecureContext` objects for a `TlsSettings`, on the engine's thread.
import type { SecureContext } from 'node:tls';
import type { IssuerSettings, TlsSettings } from '../model/tls-settings.ts';
import { loadModule } from '../platform/load.ts';
import { canonicalizeHost, isHostCovered } from './host-name.ts';
import { issueLeafCertificate, restoreAuthority, SERVER_COMMON_NAME } from './issuing/authority.ts';
import { createCertificateEntity } from './issuing/certificate.ts';
import { LruCache } from './lru-cache.ts';

interface SecureContextSet {
  readonly defaultContext: SecureContext;
  readonly byHost: LruCache<SecureContext>;
}

const contextsByValue = new LruCache<SecureContextSet>(32);
const contextsByReference = new WeakMap<TlsSettings, SecureContextSet>();

/**
 * Returns the context for `serverName`, which comes from SNI or CONNECT. If the default certificate does not cover that
 * name, issues a certificate with the same key and defect. Servers with equal settings share contexts.
 */
export function getSecureContext(settings: TlsSettings, serverName?: string): SecureContext {
  const { defaultContext, byHost } = getContextSet(settings);
  const { issuer, identity } = settings;
  if (serverName === undefined || !issuer || issuer.defect === 'wrong-host' || !('key' in identity))
    return defaultContext;
  const host = canonicalizeHost(serverName);
  if (host === undefined || isHostCovered(issuer.hosts, host)) return defaultContext;
  return byHost.getOrCreate(host, () =>
    createContext({ ...settings, identity: issueHostCertificate(host, identity.key, issuer) }),
  );
}

function getContextSet(settings: TlsSettings): SecureContextSet {
  let contexts = contextsByReference.get(settings);
  if (!contexts) {
    const createContextSet = (): SecureContextSet => ({
      defaultContext: createContext(settings),
      byHost: new LruCache(128),
    });
    contextsByReference.set(
      settings,
      (contexts = contextsByValue.getOrCreate(JSON.stringify(settings), createContextSet)),
    );
  }
  return contexts;
}

function issueHostCertificate(
  host: string,
  key: string,
  { authority, hosts, defect }: IssuerSettings,
): TlsSettings['identity'] {
  const subject = createCertificateEntity(
    SERVER_COMMON_NAME,
    loadModule('node:crypto').createPrivateKey(key),
  );
  return issueLeafCertificate(
    subject,
    { usage: 'server', hosts: [host, ...hosts], defect },
    restoreAuthority(authority),
  );
}

function createContext({
  identity,
  clientAuthorities,
  minVersion,
  maxVersion,
  ciphers,
}: TlsSettings): SecureContext {
  return loadModule('node:tls').createSecureContext({
    ...identity,
    // Pass `ca` even if it is empty. Otherwise Node would accept client certificates that the public roots signed.
    ca: [...clientAuthorities],
    minVersion,
    maxVersion,
    ciphers,
    honorCipherOrder: true,
    // Without DH parameters, OpenSSL skips the DHE suites in `ciphers`.
    dhparam: ciphers === undefined ? undefined : 'auto',
    // Without `sessionIdContext`, OpenSSL cannot resume a session in which the server requested a client certificate.
    sessionIdContext: 'http-sparring',
  });
}
