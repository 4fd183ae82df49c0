// Responses that switch a connection to another protocol: an `upgrade` reply, and a successful CONNECT.
import { createHeader, type Header } from '../model/headers.ts';
import {
  EMPTY_RESPONSE,
  createTextResponse,
  type Payload,
  type ResponseSpec,
} from '../model/reply/response-spec.ts';
import type { Reply } from '../model/reply/reply.ts';
import type { ReceivedRequest } from '../model/request/request.ts';
import { handleReplyError } from '../transport/exchange/sender.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { PairedSocket } from './socket-pair.ts';
import { callGuarded, guardListeners } from './guard.ts';

/**
 * Passes the connection's byte stream to `onUpgrade`, and returns a 101 response. Returns a 426 if `request` offered no
 * upgrade.
 */
export function upgradeConnection(
  onUpgrade: NonNullable<Reply['upgrade']>,
  exchange: OpenExchange,
  request: ReceivedRequest,
): ResponseSpec<Payload> {
  const protocol = request.headers.upgrade?.split(',').find((offer) => offer.trim() !== '');
  if (!protocol || request.httpVersion !== '1.1') {
    return createTextResponse(
      426,
      'This path switches protocols. Request it over HTTP/1.1, with an Upgrade header.',
    );
  }
  const [userSocket, engineSocket] = attachSocketPair(exchange, true);
  const onError = (error: unknown): void => handleReplyError(exchange, error);
  guardListeners(userSocket.on('error', onError), onError);
  callGuarded(onError, onUpgrade, undefined, [userSocket, request]);
  return createSwitchingProtocolsResponse(engineSocket, [
    createHeader('Upgrade', protocol.trim()),
    createHeader('Connection', 'Upgrade'),
  ]);
}

/**
 * Creates a socket pair that receives the client's bytes. If `shouldRelayEnd` is true, the client's FIN ends the user's
 * socket.
 */
export function attachSocketPair(
  exchange: OpenExchange,
  shouldRelayEnd: boolean,
): [userSocket: PairedSocket, engineSocket: PairedSocket] {
  const [userSocket, engineSocket] = PairedSocket.createPair(exchange.connection);
  exchange.upgradeReceiver = (bytes, onWritten) => {
    if (bytes) engineSocket.write(bytes, onWritten);
    else if (shouldRelayEnd) engineSocket.end();
  };
  userSocket.on('close', () => userSocket.writableEnded || exchange.overrideOutcome('closed'));
  exchange.onReplyFinished(() => {
    engineSocket.destroy();
    // Let the user's socket read the client's last bytes. It closes on 'end', which requires flowing mode.
    userSocket.resume();
  });
  return [userSocket, engineSocket.on('error', () => undefined)];
}

/** Creates a 101 response whose content is every byte read from `engineSocket`. */
export function createSwitchingProtocolsResponse(
  engineSocket: PairedSocket,
  headers: Header[],
): ResponseSpec<Payload> {
  return { ...EMPTY_RESPONSE, status: 101, headers, content: { kind: 'stream', items: engineSocket } };
}

const CONNECTION_ESTABLISHED: ResponseSpec = { ...EMPTY_RESPONSE, statusText: 'Connection Established' };
const AUTHORITY_PATTERN = /^(?:\[[^\s[\]/]+\]|[^\s[\]/:?#@]+):(\d+)$/;

/**
 * Creates the response to a CONNECT that no route answered. RFC 9110 section 9.3.6 requires rejecting a target without
 * a valid port.
 */
export function createConnectResponse({ target }: ReceivedRequest): ResponseSpec {
  const port = Number(AUTHORITY_PATTERN.exec(target)?.[1]);
  if (port >= 1 && port <= 65_535) return CONNECTION_ESTABLISHED;
  return createTextResponse(
    400,
    `CONNECT needs a host and a port, such as shop.test:443, but its target was ${target}.`,
  );
}
