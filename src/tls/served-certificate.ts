// The certificate that one server presents, and its rotation.
import type {
  CertificateAndKey,
  CertificateDefect,
  IssuerSettings,
  TlsSettings,
} from '../model/tls-settings.ts';
import {
  getAuthorityForDefect,
  issueLeafCertificate,
  SERVER_COMMON_NAME,
  getTrustedAuthority,
} from './issuing/authority.ts';
import { generateCertificateEntity } from './issuing/certificate.ts';
import type { NormalizedHttpsOptions } from './options.ts';
import { parsePemBlocks } from './pem.ts';
import { LruCache } from './lru-cache.ts';

type ServerLeafOptions = NormalizedHttpsOptions['leafOptions'];

/** Caches certificates by their options, so that servers with equal options start with the same certificate. */
const initialLeafCache = new LruCache<CertificateAndKey>(64);

/** Stores a server's current TLS settings on the test's thread. */
export class ServedCertificate {
  readonly #options: NormalizedHttpsOptions;
  readonly #applySettings: (settings: TlsSettings) => void;
  #settings: TlsSettings;

  /** `applySettings` passes rotated settings to the engine. If it throws, the settings stay unchanged. */
  constructor(options: NormalizedHttpsOptions, applySettings: (settings: TlsSettings) => void) {
    const { userIdentity, leafOptions, clientAuth, ca, protocol } = options;
    this.#options = options;
    this.#applySettings = applySettings;
    // Like Node's TLS server, also accept client certificates from the CAs bundled in `pfx`.
    const bundledAuthorities = userIdentity?.option === 'https.pfx' ? userIdentity.chain : [];
    let identity = userIdentity?.identity;
    this.#settings = {
      // Issue the certificate on first access, because the `capture` option enables HTTPS even if no client ever uses
      // it.
      get identity() {
        return (identity ??= initialLeafCache.getOrCreate(JSON.stringify(leafOptions), () =>
          generateServerLeaf(leafOptions),
        ));
      },
      issuer: userIdentity ? undefined : createIssuerSettings(leafOptions),
      clientAuth,
      clientAuthorities: clientAuth
        ? [...(ca ?? [getTrustedAuthority().cert]), ...bundledAuthorities].map(String)
        : [],
      ...protocol,
    };
  }

  get settings(): TlsSettings {
    return this.#settings;
  }

  /** The leaf certificate, without its chain. */
  get pem(): string {
    return parsePemBlocks(Buffer.from(this.#settings.identity.cert))[0]?.text ?? '';
  }

  /**
   * Switches to a new key and certificate. Earlier TLS sessions cannot resume, because the new `SecureContext` has new
   * session ticket keys.
   */
  rotate(defect: CertificateDefect | undefined): void {
    this.assertGenerated('server.tls.rotate() replaces a generated certificate');
    const leafOptions = { ...this.#options.leafOptions, defect };
    const settings = {
      ...this.#settings,
      identity: generateServerLeaf(leafOptions),
      issuer: createIssuerSettings(leafOptions),
    };
    this.#applySettings(settings);
    this.#settings = settings;
  }

  /** Throws if the user supplied the certificate. `reason` states why a generated certificate is required. */
  assertGenerated(reason: string): void {
    const { userIdentity } = this.#options;
    if (userIdentity) throw new TypeError(`${reason}, so it cannot be combined with ${userIdentity.option}.`);
  }
}

function generateServerLeaf(leafOptions: ServerLeafOptions): CertificateAndKey {
  const subject = generateCertificateEntity(SERVER_COMMON_NAME, leafOptions.keyType);
  return issueLeafCertificate(
    subject,
    { ...leafOptions, usage: 'server' },
    getAuthorityForDefect(leafOptions.defect),
  );
}

function createIssuerSettings(leafOptions: ServerLeafOptions): IssuerSettings {
  const { cert, key } = getAuthorityForDefect(leafOptions.defect);
  return { ...leafOptions, authority: { cert, key } };
}
