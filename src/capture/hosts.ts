// Validates the hosts of the `capture` option, and matches connection targets against them.
import { createArgumentError } from '../model/validation.ts';
import { toArray } from '../model/values.ts';
import { canonicalizeHost } from '../tls/host-name.ts';
import { isLoopbackHost } from '../platform/loopback.ts';

/** One host of `capture`. */
export interface CapturedHost {
  /** A host name, an IP address, `*.name` or `*`, in canonical form. */
  readonly name: string;
  readonly port: number | undefined;
}

/** The host and port that a client passed to `connect`. */
export interface ConnectTarget {
  readonly host: string;
  readonly port: number;
}

const HOST_PATTERN = /^(\*\.)?(\[.*\]|[^:*]+|\*)(?::(\d+))?$/;
const HOST_REQUIREMENT =
  "a host such as 'shop.test', '*.shop.test', 'shop.test:8080' or '*', with no scheme or path";
const HTTP_PORTS = [80, 443];

/** Validates a host or an array of hosts. `optionName` is used in error messages. */
export function checkHosts(optionName: string, value: unknown): CapturedHost[] {
  const hosts = toArray(value);
  if (hosts.length === 0) throw createArgumentError(optionName, 'a host, or an array of one or more', value);
  return hosts.map((host) => checkHost(Array.isArray(value) ? `Each of ${optionName}` : optionName, host));
}

function checkHost(optionName: string, value: unknown): CapturedHost {
  const [, wildcard = '', rawName = '', portText] =
    (typeof value === 'string' && HOST_PATTERN.exec(value)) || [];
  const name = rawName === '*' ? rawName : canonicalizeHost(rawName);
  if (name === undefined || (wildcard && /^\*$|:|^[\d.]+$/.test(name)))
    throw createArgumentError(optionName, HOST_REQUIREMENT, value);
  const port = portText === undefined ? undefined : Number(portText);
  if (port === 0 || Number(port) > 65_535)
    throw createArgumentError(optionName, 'a host with a port from 1 to 65535', value);
  return { name: wildcard + name, port };
}

/** Formats a host in the syntax of the `capture` option. */
export function formatHostLabel({ name, port }: CapturedHost): string {
  return (name.includes(':') ? `[${name}]` : name) + (port === undefined ? '' : `:${port}`);
}

/** Formats a target as `host:port`, such as `shop.test:443` or `[::1]:80`. */
export function formatTarget({ host, port }: ConnectTarget): string {
  return formatHostLabel({ name: host, port });
}

/** Returns the target with its host in canonical form, which `getHostSpecificity` requires. */
export function normalizeTarget({ host, port }: ConnectTarget): ConnectTarget {
  return { host: canonicalizeHost(host) ?? host.toLowerCase(), port };
}

/**
 * Scores how specifically a captured host matches the normalized `target`, or returns 0 if it does not match. `name`
 * has more weight than `port`.
 */
export function getHostSpecificity({ name, port }: CapturedHost, target: ConnectTarget): number {
  // A captured loopback host without `port` matches only `HTTP_PORTS`, because the test's own servers and databases use
  // the other ports.
  const isPortMatch =
    port === undefined
      ? HTTP_PORTS.includes(target.port) || !isLoopbackHost(target.host)
      : port === target.port;
  if (!isPortMatch) return 0;
  const portScore = port === undefined ? 0 : 1;
  if (!name.startsWith('*')) return name === target.host ? 2 * (name.length + 1) + portScore : 0;
  // A wildcard is never longer than a name that it matches, so it scores lower than the exact name.
  const isWildcardMatch = name === '*' ? !isLoopbackHost(target.host) : target.host.endsWith(name.slice(1));
  return isWildcardMatch ? 2 * name.length + portScore : 0;
}
