// Converts a client certificate between the public `ClientCertificateInfo` and plain data.
import type { X509Certificate } from 'node:crypto';
import { loadModule } from '../../platform/load.ts';
import type { ClientCertificateInfo } from './request.ts';

/** The plain data from which a `ClientCertificateInfo` is created. */
export interface ClientCertificateData extends Omit<ClientCertificateInfo, 'x509'> {
  readonly pem: string;
}

const dataByInfo = new WeakMap<ClientCertificateInfo, ClientCertificateData>();

/** Converts a certificate that a client presented in a TLS handshake. */
export function toClientCertificateInfo(
  certificate: X509Certificate,
  authorized: boolean,
): ClientCertificateInfo {
  // `subject` is `undefined` for a certificate that has only subject alternative names.
  const subject = (certificate.subject as string | undefined) ?? '';
  const { fingerprint256 } = certificate;
  return createClientCertificateInfo({ subject, fingerprint256, authorized, pem: certificate.toString() });
}

/** Returns a frozen object whose `x509` is parsed on first access. */
export function createClientCertificateInfo(data: ClientCertificateData): ClientCertificateInfo {
  const { pem, ...fields } = data;
  let x509: X509Certificate | undefined;
  const info = {
    ...fields,
    get x509(): X509Certificate {
      return (x509 ??= new (loadModule('node:crypto').X509Certificate)(pem));
    },
  };
  dataByInfo.set(info, data);
  // `x509` is not enumerable, so that a test can compare the whole object with a literal.
  return Object.freeze(Object.defineProperty(info, 'x509', { enumerable: false }));
}

/** Returns the data from which `createClientCertificateInfo` created `info`. */
export function getClientCertificateData(info: ClientCertificateInfo): ClientCertificateData | undefined {
  return dataByInfo.get(info);
}
