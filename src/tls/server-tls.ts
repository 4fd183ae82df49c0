// Implements `server.tls`, which provides the CA certificate for a client to trust, and issues client certificates.
import { checkKeys, checkEnum, checkOptional, checkString } from '../model/validation.ts';
import type { CertificateAndKey, CertificateDefect } from '../model/tls-settings.ts';
import { getAuthorityForDefect, issueLeafCertificate, getTrustedAuthority } from './issuing/authority.ts';
import { generateCertificateEntity } from './issuing/certificate.ts';
import { createRevocationList } from './issuing/revocation.ts';
import { CERTIFICATE_DEFECTS } from './options.ts';
import { type PemKind, removePemFile, writePemFile } from './pem.ts';
import type { ServedCertificate } from './served-certificate.ts';

/**
 * The options for issuing a client certificate.
 * @category TLS
 */
export interface ClientCertificateOptions {
  /** The subject's common name. Default: `'client'`. */
  readonly commonName?: string;
  /** A single defect that makes the certificate invalid. */
  readonly defect?: Exclude<CertificateDefect, 'wrong-host'>;
}

/**
 * The certificates and files that a client needs to connect to the server over TLS.
 * @category TLS
 */
export interface ServerTls {
  /** The certificate to trust, as PEM: this process's CA certificate, or the top of your own certificate's chain. */
  readonly ca: string;
  /** The path of a temporary file that contains `ca`. The file is written on first access, and removed on close. */
  readonly caFile: string;
  /** The CA's revocation list, as PEM. It covers every `'revoked'` certificate, including those issued later. */
  readonly crl: string;
  /** The path of a temporary file that contains `crl`. The file is written on first access, and removed on close. */
  readonly crlFile: string;
  /** The current certificate for `localhost`, as PEM. The certificates for other host names have the same key. */
  readonly cert: string;
  /** The environment variables that make a child process trust `caFile`. Spread them after `process.env`. */
  readonly env: {
    /** Read by Node. */
    readonly NODE_EXTRA_CA_CERTS: string;
    /** Read by curl. */
    readonly CURL_CA_BUNDLE: string;
    /** Read by OpenSSL, and so by Python's `ssl`. */
    readonly SSL_CERT_FILE: string;
    /** Read by Python's `requests`. */
    readonly REQUESTS_CA_BUNDLE: string;
    /** Read by git. */
    readonly GIT_SSL_CAINFO: string;
  };
  /** Issues a client certificate from this process's CA, which `clientAuth` accepts unless `https.ca` is set. */
  clientCertificate(options?: ClientCertificateOptions): Promise<CertificateAndKey>;
  /**
   * Serves a new key and certificate, starting with the next handshake. The certificate is valid unless `defect` is
   * set. Existing connections stay open, and earlier sessions cannot resume.
   */
  rotate(options?: { readonly defect?: CertificateDefect }): Promise<void>;
}

let cachedCrl: string | undefined;

/** Returns the `server.tls` object, and a `close` function that removes its temporary files. */
export function createServerTls(
  ca: string,
  servedCertificate: ServedCertificate,
): { publicApi: ServerTls; close: () => void } {
  const paths = new Map<PemKind, string>();
  let isClosed = false;
  const getOrWriteFile = (kind: PemKind, pem: string, propertyNames: string): string => {
    if (isClosed && !paths.has(kind))
      throw new Error(`server.tls has no ${propertyNames} once the server is closed.`);
    const path = paths.get(kind) ?? writePemFile(kind, pem);
    paths.set(kind, path);
    return path;
  };
  const publicApi: ServerTls = {
    ca,
    get caFile() {
      return getOrWriteFile('ca', ca, 'caFile or env');
    },
    get crl() {
      servedCertificate.assertGenerated('server.tls.crl applies to a generated certificate');
      return (cachedCrl ??= createRevocationList(getTrustedAuthority().entity));
    },
    get crlFile() {
      return getOrWriteFile('crl', publicApi.crl, 'crlFile');
    },
    get cert() {
      return servedCertificate.pem;
    },
    get env() {
      const file = publicApi.caFile;
      return {
        NODE_EXTRA_CA_CERTS: file,
        CURL_CA_BUNDLE: file,
        SSL_CERT_FILE: file,
        REQUESTS_CA_BUNDLE: file,
        GIT_SSL_CAINFO: file,
      };
    },
    clientCertificate: issueClientCertificate,
    rotate: (options: unknown = {}) =>
      new Promise((resolve) => {
        const { defect } = checkKeys("rotate()'s options", options, ['defect']);
        resolve(
          servedCertificate.rotate(
            checkOptional(defect, (value) => checkEnum('defect', value, CERTIFICATE_DEFECTS)),
          ),
        );
      }),
  };
  // Make these non-enumerable. Otherwise, spreading `server.tls` into a client's TLS options would set the client's own
  // `cert` and `crl`.
  for (const name of ['crl', 'crlFile', 'cert', 'rotate'])
    Object.defineProperty(publicApi, name, { enumerable: false });
  const close = (): void => {
    isClosed = true;
    for (const path of paths.values()) removePemFile(path);
  };
  return { publicApi, close };
}

function issueClientCertificate(options: unknown = {}): Promise<CertificateAndKey> {
  return new Promise((resolve) => {
    const checkedOptions = checkKeys("clientCertificate()'s options", options, ['commonName', 'defect']);
    const defects = CERTIFICATE_DEFECTS.filter((defect) => defect !== 'wrong-host');
    const defect = checkOptional(checkedOptions.defect, (value) => checkEnum('defect', value, defects));
    const subject = generateCertificateEntity(
      checkString('commonName', checkedOptions.commonName ?? 'client'),
    );
    resolve(
      issueLeafCertificate(subject, { usage: 'client', hosts: [], defect }, getAuthorityForDefect(defect)),
    );
  });
}
