// Canonicalizes and matches the host names and IP addresses in a certificate.
import { isIPv4, isIPv6 } from 'node:net';
import { domainToASCII, URL } from 'node:url';

const DNS_NAME = /^(\*\.)?([a-z0-9_-]{1,63}\.)*[a-z0-9_-]{1,63}$/;
const MAX_DNS_NAME_LENGTH = 253;

/** Returns the canonical form of a host name or IP address, or `undefined` if `host` is neither. */
export function canonicalizeHost(host: string): string | undefined {
  const address = host.replace(/^\[(.*)\]$/, '$1');
  if (isIPv4(address)) return address;
  // Test for a colon first, because the RegExp of `isIPv6` takes milliseconds to compile, which would slow startup.
  if (address.includes(':') && isIPv6(address))
    return new URL(`http://[${address.replace(/%.*/, '')}]`).hostname.slice(1, -1);
  // Reject URL delimiters and whitespace, because `domainToASCII` parses `host` as part of a URL, and would silently
  // drop text.
  if (/[/\\?#\s]/.test(host)) return undefined;
  const name = (/^[!-~]*$/.test(host) ? host.toLowerCase() : domainToASCII(host)).replace(/\.$/, '');
  return name.length <= MAX_DNS_NAME_LENGTH && DNS_NAME.test(name) ? name : undefined;
}

/** Whether a certificate for `hosts` is valid for `host`. All names must be canonical. */
export function isHostCovered(hosts: readonly string[], host: string): boolean {
  if (hosts.includes(host)) return true;
  // Match a wildcard only if the parent domain has at least two labels, because clients reject a wildcard such as
  // `*.test`.
  const parentDomain = /^[^.]+(\..+\..+)$/.exec(host)?.[1];
  return parentDomain !== undefined && !isIPv4(host) && hosts.includes(`*${parentDomain}`);
}

/** Returns the 4 or 16 bytes of a canonical IP address, or `undefined` for a host name. */
export function toIpAddressBytes(host: string): Buffer | undefined {
  if (isIPv4(host)) return Buffer.from(host.split('.').map(Number));
  if (!host.includes(':')) return undefined;
  const [leadingGroups = [], trailingGroups = []] = host
    .split('::')
    .map((half) => half.split(':').filter(Boolean));
  const groups = [
    ...leadingGroups,
    ...Array<string>(8 - leadingGroups.length - trailingGroups.length).fill(''),
    ...trailingGroups,
  ];
  return Buffer.from(groups.map((group) => group.padStart(4, '0')).join(''), 'hex');
}
