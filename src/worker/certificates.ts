// Serializes a client certificate for transfer between threads. A structured clone would drop its `x509`.
import type { EngineEvent } from '../model/event.ts';
import {
  createClientCertificateInfo,
  type ClientCertificateData,
  getClientCertificateData,
} from '../model/request/client-certificate.ts';
import type { ClientCertificateInfo, ConnectionInfo } from '../model/request/request.ts';

type CertificateConverter = (certificate: ClientCertificateInfo) => unknown;

const packCertificateData: CertificateConverter = getClientCertificateData;
const unpackCertificateData: CertificateConverter = (packed) =>
  createClientCertificateInfo(packed as unknown as ClientCertificateData);

/** Returns `event` with its client certificate replaced by plain data, or unchanged if it has no certificate. */
export function packCertificate(event: EngineEvent): EngineEvent {
  return convertEvent(event, packCertificateData);
}

/** Reverses `packCertificate`. */
export function unpackCertificate(event: EngineEvent): EngineEvent {
  return convertEvent(event, unpackCertificateData);
}

function convertEvent(event: EngineEvent, convert: CertificateConverter): EngineEvent {
  if ('connection' in event) return convertConnectionCertificate(event, convert);
  if (!('head' in event)) return event;
  const head = convertConnectionCertificate(event.head, convert);
  return head === event.head ? event : { ...event, head };
}

function convertConnectionCertificate<Holder extends { readonly connection: ConnectionInfo }>(
  holder: Holder,
  convert: CertificateConverter,
): Holder {
  const { tls } = holder.connection;
  if (!tls?.clientCertificate) return holder;
  const converted = Object.freeze({ ...tls, clientCertificate: convert(tls.clientCertificate) });
  return { ...holder, connection: { ...holder.connection, tls: converted } };
}
