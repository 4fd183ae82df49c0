// Parses the host and port from a proxy's URL, and from a request to a proxy. Each result is normalized.
import { URL } from 'node:url';
import { normalizeTarget, type ConnectTarget } from './hosts.ts';

const DEFAULT_PORTS: Readonly<Record<string, number>> = {
  'http:': 80,
  'ws:': 80,
  'https:': 443,
  'wss:': 443,
};
const DEFAULT_SOCKS_PORT = 1080;

/**
 * Matches a request line whose target is in authority form or absolute form (RFC 9112, section 3.2), and captures the
 * authority or the origin.
 */
const REQUEST_LINE = /^(?:CONNECT (\S+)|[\w-]+ ((?:http|ws)s?:\/\/[^\s/?#]+))/i;

/**
 * The first bytes of a SOCKS 5 request for a domain name: the version, the CONNECT command, a reserved byte and the
 * address type (RFC 1928, section 4).
 */
const SOCKS5_NAME_REQUEST = '\x05\x01\x00\x03';

/** Parses the host and port of the URL `text`, whose scheme defaults to `http:`. Returns undefined if it is invalid. */
export function parseUrlTarget(text: string): ConnectTarget | undefined {
  const url = URL.parse(text.includes('://') ? text : `http://${text}`);
  if (!url) return undefined;
  const port = url.port === '' ? (DEFAULT_PORTS[url.protocol] ?? DEFAULT_SOCKS_PORT) : Number(url.port);
  return normalizeTarget({ host: url.hostname, port });
}

/** Parses the target of an HTTP or SOCKS 5 proxy request. `text` is one write, decoded as Latin-1. */
export function parseRequestTarget(text: string): ConnectTarget | undefined {
  if (text.startsWith(SOCKS5_NAME_REQUEST)) {
    // A length byte precedes the name, and the port is the last two bytes.
    const port = Buffer.from(text.slice(-2), 'latin1').readUInt16BE();
    return normalizeTarget({ host: text.slice(SOCKS5_NAME_REQUEST.length + 1, -2), port });
  }
  const [, authority, origin] = REQUEST_LINE.exec(text) ?? [];
  const url = authority ?? origin;
  return url === undefined ? undefined : parseUrlTarget(url);
}

/** Whether `text` is exactly the head of a CONNECT request. */
export function isConnectHead(text: string): boolean {
  return text.startsWith('CONNECT ') && text.endsWith('\r\n\r\n');
}
