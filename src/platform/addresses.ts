// Canonical forms of addresses and ports, so that the two sockets of a connection can be matched.
import { SocketAddress } from 'node:net';

/** Returns the shortest form of an IP address, and the IPv4 form of an IPv4-mapped one. A host name is unchanged. */
export function normalizeAddress(address: string): string {
  if (!address.includes(':')) return address;
  const canonical = new SocketAddress({ address: address.replace(/%.*/, ''), family: 'ipv6' }).address;
  return canonical.replace(/^::ffff:(?=\d+\.)/, '');
}

/** Returns the normalized `address` and `port` as one string for comparison, such as `127.0.0.1 8080`. */
export function formatEndpoint(address: string, port: number): string {
  return `${normalizeAddress(address)} ${port}`;
}
