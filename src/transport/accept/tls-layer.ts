// The server's side of a TLS handshake.
import type { TLSSocket } from 'node:tls';
import { toClientCertificateInfo } from '../../model/request/client-certificate.ts';
import type { ClientCertificateInfo, TlsInfo } from '../../model/request/request.ts';
import type { TlsSettings } from '../../model/tls-settings.ts';
import { getErrorCode } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';
import { describeNonNodeRuntime } from '../../platform/native.ts';
import { getSecureContext } from '../../tls/context.ts';
import { getRevocationError } from '../../tls/issuing/revocation.ts';
import type { Connection } from '../connection/connection.ts';
import {
  INCOMPLETE_CLIENT_HELLO,
  describeHandshakeFailure,
  describeCertificateRejection,
  PLAIN_HTTP_REFUSED,
  getOpenSslReason,
  type TlsFailure,
} from './tls-failure.ts';

/**
 * The private API that `tls.Server` uses to verify a client's certificate. A standalone `TLSSocket` has no public
 * equivalent.
 */
interface TlsSocketInternals {
  readonly ssl: { verifyError(): Error | null };
}

/** Performs the TLS handshake on a connection whose `clientHello` has been read. Calls `onSecure` on success. */
export function startTls(
  connection: Connection,
  settingsAtAccept: TlsSettings,
  clientHello: Buffer,
  tunnelAuthority: string | undefined,
  onSecure: () => void,
): void {
  // Apply pending commands first, because the certificate may have been rotated since the connection was accepted.
  connection.server.eventSink.receiveCommands();
  const { http2, tls: settings = settingsAtAccept } = connection.server.settings;
  const socket = connection.addLayer(
    clientHello,
    (innerStream) =>
      new (loadModule('node:tls').TLSSocket)(innerStream, {
        isServer: true,
        secureContext: getSecureContext(settings, tunnelAuthority?.replace(/:\d+$/, '')),
        SNICallback: (name, callback) => callback(null, getSecureContext(settings, name)),
        ALPNProtocols: http2 ? ['h2', 'http/1.1', 'http/1.0'] : ['http/1.1', 'http/1.0'],
        requestCert: settings.clientAuth !== undefined,
        rejectUnauthorized: settings.clientAuth === 'require',
      }),
  );
  const onError = (error?: unknown): void =>
    failHandshake(connection, describeHandshakeFailure(error, settings));
  connection.consumer = { onData: () => undefined, onEnd: onError };
  // A `TLSSocket` created without a `tls.Server` emits OpenSSL errors as '_tlsError', and not always as 'error'.
  socket.on('_tlsError', onError).prependListener('error', onError).prependListener('close', onError);
  socket.once('secure', () => {
    // Start no session if the connection was dropped during the handshake: it is about to be destroyed.
    if (connection.closed) return;
    const certificate = settings.clientAuth && socket.getPeerX509Certificate();
    const certificateError =
      certificate &&
      ((socket as unknown as TlsSocketInternals).ssl.verifyError() ?? getRevocationError(certificate));
    const clientCertificate = certificate && toClientCertificateInfo(certificate, !certificateError);
    if (clientCertificate && certificateError && settings.clientAuth === 'require') {
      return failHandshake(
        connection,
        describeCertificateRejection(certificateError, clientCertificate.subject),
      );
    }
    // Set `authorizationError` as `tls.Server` does, which includes the case of a missing certificate.
    const authorizationError =
      settings.clientAuth &&
      (certificateError ?? (socket as unknown as TlsSocketInternals).ssl.verifyError());
    if (authorizationError) Reflect.set(socket, 'authorizationError', getErrorCode(authorizationError));
    socket.off('_tlsError', onError).off('error', onError).off('close', onError);
    socket.on('_tlsError', (error: unknown) => handlePostHandshakeError(connection, error));
    for (const event of ['end', 'pause'])
      socket.prependListener(event, () => abortOnLostReset(connection, socket));
    connection.info = Object.freeze({
      ...connection.info,
      tls: createTlsInfo(socket, clientHello, clientCertificate),
    });
    onSecure();
  });
}

/** Closes a connection whose client disconnected before its ClientHello was complete. */
export function failIncompleteClientHello(connection: Connection): void {
  failHandshake(connection, INCOMPLETE_CLIENT_HELLO);
}

/** Closes a connection that sent plain HTTP under `clientAuth: 'require'`. */
export function refusePlainHttp(connection: Connection): void {
  failHandshake(connection, PLAIN_HTTP_REFUSED);
}

/** Emits a 'tls-error' event, and closes the connection. */
function failHandshake(connection: Connection, { code, message, isEndedByClient }: TlsFailure): void {
  if (connection.closed) return;
  connection.server.eventSink.emit({ type: 'tls-error', connection: connection.info, code, message });
  connection.close(isEndedByClient ? 'client' : 'error', message, 'destroy');
}

/**
 * Closes the connection if `error` is from OpenSSL. After a corrupt record or an alert, OpenSSL stops reading, but Node
 * leaves the socket open.
 */
function handlePostHandshakeError(connection: Connection, error: unknown): void {
  if (!getErrorCode(error)?.startsWith('ERR_SSL_')) return;
  connection.close('error', `TLS failed after its handshake: ${getOpenSslReason(error)}.`, 'destroy');
}

/**
 * Aborts `connection` if the client sent a TCP reset that Node did not report. The first read of `remoteAddress` on
 * such a socket returns `undefined`.
 *
 * Node loses the error if the reset arrives just before the session tickets are written. It then emits a normal 'end'
 * and completes no later write, so HTTP/2 would pause the socket forever.
 */
function abortOnLostReset(connection: Connection, socket: TLSSocket): void {
  const hadRemoteAddress = connection.isOnTcp && !describeNonNodeRuntime();
  if (!hadRemoteAddress || socket.writableEnded || socket.remoteAddress !== undefined) return;
  connection.handleClientAbort(Object.assign(new Error('read ECONNRESET'), { code: 'ECONNRESET' }));
}

function createTlsInfo(
  socket: TLSSocket,
  clientHello: Buffer,
  clientCertificate: ClientCertificateInfo | undefined,
): TlsInfo {
  const resumed = socket.isSessionReused();
  const { servername } = socket as { servername?: string | false };
  return Object.freeze({
    protocol: socket.getProtocol() ?? 'unknown',
    cipher: socket.getCipher().name,
    servername: servername || (resumed ? parseServername(clientHello) : undefined),
    alpn: socket.alpnProtocol || undefined,
    resumed,
    ...(clientCertificate && { clientCertificate }),
  });
}

/** The record header, the handshake header, the version and the random bytes (RFC 8446 section 4.1.2). */
const CLIENT_HELLO_PREFIX_BYTES = 5 + 4 + 2 + 32;
const SERVER_NAME_EXTENSION_TYPE = 0;

/** Returns the SNI host name in `clientHello`. OpenSSL does not provide it when it resumes a TLS 1.2 session. */
function parseServername(clientHello: Buffer): string | undefined {
  try {
    const cipherSuitesOffset =
      CLIENT_HELLO_PREFIX_BYTES + 1 + clientHello.readUInt8(CLIENT_HELLO_PREFIX_BYTES);
    const compressionOffset = cipherSuitesOffset + 2 + clientHello.readUInt16BE(cipherSuitesOffset);
    const extensionsOffset = compressionOffset + 1 + clientHello.readUInt8(compressionOffset);
    const endOffset = extensionsOffset + 2 + clientHello.readUInt16BE(extensionsOffset);
    for (
      let offset = extensionsOffset + 2;
      offset < endOffset;
      offset += 4 + clientHello.readUInt16BE(offset + 2)
    ) {
      if (clientHello.readUInt16BE(offset) !== SERVER_NAME_EXTENSION_TYPE) continue;
      // Skip the extension's type and length, the list's length, and the name's type and length.
      return clientHello.toString('latin1', offset + 9, offset + 9 + clientHello.readUInt16BE(offset + 7));
    }
    return undefined;
  } catch {
    // A read was out of range, because the ClientHello continues in another TLS record.
    return undefined;
  }
}
