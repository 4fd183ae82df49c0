// Detects a connection's protocol from its first bytes, so that one port can serve TLS, HTTP/1 and HTTP/2.
import { URL } from 'node:url';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import type { Connection, TunnelHandler } from '../connection/connection.ts';
import type { ExchangeContext } from '../exchange/open-exchange.ts';
import { Http1Session } from '../http1/session.ts';
import { Http2Session } from '../http2/session.ts';
import { injectConnectionFault } from './connection-fault.ts';
import { failIncompleteClientHello, refusePlainHttp, startTls } from './tls-layer.ts';

const TLS_HANDSHAKE_RECORD_TYPE = 0x16;
const TLS_RECORD_HEADER_BYTES = 5;
const HTTP2_PREFACE = 'PRI ';
const CONNECT_PREFIX = 'CONNECT ';

/**
 * Starts a session for the client's protocol on `connection`. `tunnelAuthority` is the target of a preceding CONNECT.
 */
export function detectProtocol(
  connection: Connection,
  answerExchange: ExchangeContext['answerExchange'],
  tunnelAuthority?: string,
  unreadData: Buffer = EMPTY_CONTENT.bytes,
): void {
  const { tls, http2 } = connection.server.settings;
  const startSession = (isHttp2: boolean, scheme: string, sessionAnswerExchange = answerExchange): void => {
    const authority =
      tunnelAuthority && URL.canParse(`http://${tunnelAuthority}`)
        ? tunnelAuthority
        : connection.server.authority;
    const context = { connection, origin: `${scheme}://${authority}`, answerExchange: sessionAnswerExchange };
    const enterTunnel: TunnelHandler = (innerConnection, innerAuthority, innerData) =>
      detectProtocol(innerConnection, answerExchange, innerAuthority, innerData);
    connection.consumer = new (isHttp2 ? Http2Session : Http1Session)(context, enterTunnel);
  };
  let receivedBytes: Buffer = EMPTY_CONTENT.bytes;
  const onData = (bytes: Buffer): void => {
    receivedBytes = receivedBytes.length === 0 ? bytes : Buffer.concat([receivedBytes, bytes]);
    if (tls && receivedBytes[0] === TLS_HANDSHAKE_RECORD_TYPE) {
      if (
        receivedBytes.length < TLS_RECORD_HEADER_BYTES ||
        receivedBytes.length < TLS_RECORD_HEADER_BYTES + receivedBytes.readUInt16BE(3)
      )
        return;
      if (connection.stream.readableEnded) return;
      const onSecure = (): void => startSession(connection.info.tls?.alpn === 'h2', 'https');
      const fault = connection.server.takeSocketFault('handshake');
      if (!fault) return startTls(connection, tls, receivedBytes, tunnelAuthority, onSecure);
      return injectConnectionFault(connection, fault, (laterBytes) =>
        startTls(connection, tls, Buffer.concat([receivedBytes, laterBytes]), tunnelAuthority, onSecure),
      );
    }
    if (tls?.clientAuth === 'require' && !connection.info.tls) return acceptOnlyConnect();
    const preface = http2 ? receivedBytes.toString('latin1', 0, HTTP2_PREFACE.length) : '?';
    if (preface !== HTTP2_PREFACE && HTTP2_PREFACE.startsWith(preface)) return;
    startSession(preface === HTTP2_PREFACE, 'http');
    connection.consumer.onData(receivedBytes);
  };
  // Handles plain text under `clientAuth: 'require'`. CONNECT is allowed, because a proxy client sends it in plain
  // text, and presents its certificate inside the tunnel.
  const acceptOnlyConnect = (): void => {
    const prefix = receivedBytes.toString('latin1', 0, CONNECT_PREFIX.length);
    if (!CONNECT_PREFIX.startsWith(prefix)) return refusePlainHttp(connection);
    if (prefix !== CONNECT_PREFIX) return;
    // Check the method of every request, because another request can follow a CONNECT that a route has denied.
    startSession(false, 'http', (exchange) =>
      exchange.head.method === 'CONNECT' ? answerExchange(exchange) : refusePlainHttp(connection),
    );
    connection.consumer.onData(receivedBytes);
  };
  const onEnd = (): void =>
    tls && receivedBytes[0] === TLS_HANDSHAKE_RECORD_TYPE
      ? failIncompleteClientHello(connection)
      : connection.handleClientClose();
  connection.consumer = { onData, onEnd };
  if (unreadData.length > 0) onData(unreadData);
}
