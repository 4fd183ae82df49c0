// The registry of the hosts that this thread's servers capture or have captured, and the route lookup for a connection.
// Copies of this package share the registry, as Jest's test files share `node:net`.
import type { Socket } from 'node:net';
import { getProcessSingleton } from '../platform/native.ts';
import { isLoopbackHost } from '../platform/loopback.ts';
import {
  type CapturedHost,
  getHostSpecificity,
  formatTarget,
  formatHostLabel,
  normalizeTarget,
  type ConnectTarget,
} from './hosts.ts';

/** How connections to a captured host are handled after its server has closed. */
export type AfterClosePolicy = 'refuse' | 'release';

/** One server's entry in the registry. Every `target` parameter must be normalized. */
export interface CaptureRegistration {
  /** The captured hosts, as `formatHostLabel` formats them. */
  readonly hostLabels: readonly string[];
  /** The proxies in the environment variables when the server started, as `formatTarget` formats them. */
  readonly proxyLabels: readonly string[];
  /** The server's address and port. Undefined until it listens. */
  readonly destination: ConnectTarget | undefined;
  /**
   * Scores how specifically this server's hosts match `target`, or returns 0 if none matches. The registration with the
   * highest score gets the connection.
   */
  getSpecificity(target: ConnectTarget): number;
  /** Whether a host other than `'*'` matches `target`. */
  hasNamedHost(target: ConnectTarget): boolean;
  /** Simulates the DNS lookup of `host`. Calls `callback` when it finishes, with an error if it failed. */
  resolveHost(socket: Socket, host: string, callback: (error?: Error) => void): void;
  /** Called for each socket that is redirected to the server. */
  trackSocket(socket: Socket, target: ConnectTarget): void;
  /** Destroys the connections to targets that `other` matches more specifically. */
  closeOverriddenConnections(other: CaptureRegistration): Promise<void>;
}

/** A connection for the normalized `target` goes to the server of `registration`, or fails with `errorReason`. */
export type CaptureRoute =
  | {
      readonly target: ConnectTarget;
      readonly registration: CaptureRegistration;
      readonly destination: ConnectTarget;
    }
  | { readonly target: ConnectTarget; readonly registration?: undefined; readonly errorReason: string };

const STARTING_REASON = 'The server that captures this host is still starting. Await serve() first.';
const CLOSED_REASON =
  'The server that captured this host has closed, so http-sparring refuses the connection. ' +
  "To reach the real host after close(), use capture: { hosts, afterClose: 'release' }.";

const registry = getProcessSingleton('capture', {
  registrations: [] as readonly CaptureRegistration[],
  /** The hosts of closed servers by label, oldest first. The newest entry that matches a target applies. */
  closedHosts: new Map<string, { readonly host: CapturedHost; readonly afterClose: AfterClosePolicy }>(),
  closedProxyLabels: new Set<string>(),
});

/** Returns the registrations of this thread's open servers, oldest first. */
export function getRegistrations(): readonly CaptureRegistration[] {
  return registry.registrations;
}

export function addRegistration(registration: CaptureRegistration): void {
  registry.registrations = [...registry.registrations, registration];
}

/** Removes `registration`, and applies `afterClose` to later connections to `closedHosts`. */
export function removeRegistration(
  registration: CaptureRegistration,
  closedHosts: Iterable<CapturedHost>,
  afterClose: AfterClosePolicy,
): void {
  registry.registrations = registry.registrations.filter((other) => other !== registration);
  for (const label of registration.proxyLabels) registry.closedProxyLabels.add(label);
  for (const host of closedHosts) {
    if (isLoopbackHost(host.name)) continue;
    const label = formatHostLabel(host);
    registry.closedHosts.delete(label);
    registry.closedHosts.set(label, { host, afterClose });
  }
}

/** Whether any host is captured or refused. */
export function hasRoutes(): boolean {
  return (
    registry.registrations.length > 0 ||
    registry.closedHosts.values().some(({ afterClose }) => afterClose === 'refuse')
  );
}

/** Returns the route for the normalized `target`, or undefined if the connection must not be intercepted. */
export function findRoute(target: ConnectTarget): CaptureRoute | undefined {
  const matchingRegistrations = registry.registrations.filter(
    (registration) => registration.getSpecificity(target) > 0,
  );
  const [registration] = matchingRegistrations
    .filter(({ destination }) => destination)
    .sort((a, b) => b.getSpecificity(target) - a.getSpecificity(target));
  if (registration?.destination) return { target, registration, destination: registration.destination };
  if (matchingRegistrations.length > 0) return { target, errorReason: STARTING_REASON };
  if (isLoopbackHost(target.host)) return undefined;
  const newestMatch = [...registry.closedHosts.values()].findLast(
    ({ host }) => getHostSpecificity(host, target) > 0,
  );
  return newestMatch?.afterClose === 'refuse' ? { target, errorReason: CLOSED_REASON } : undefined;
}

/** Returns the route to the capturing server that itself listens on the normalized `target`. */
export function findOwnAddressRoute(target: ConnectTarget): CaptureRoute | undefined {
  const registration = registry.registrations.find(
    ({ destination }) =>
      destination?.port === target.port && [destination.host, 'localhost'].includes(target.host),
  );
  return registration?.destination && { target, registration, destination: registration.destination };
}

/** Whether the normalized `target` was in a proxy environment variable when a capturing server started. */
export function isKnownProxy(target: ConnectTarget): boolean {
  const label = formatTarget(target);
  return (
    registry.closedProxyLabels.has(label) ||
    registry.registrations.some((registration) => registration.proxyLabels.includes(label))
  );
}

/** Returns a proxy from the environment variables whose port is `port`. */
export function findProxyOnPort(port: number): ConnectTarget | undefined {
  const labels = [
    ...registry.registrations.flatMap(({ proxyLabels }) => proxyLabels),
    ...registry.closedProxyLabels,
  ];
  const suffix = `:${port}`;
  const host = labels.find((label) => label.endsWith(suffix))?.slice(0, -suffix.length);
  return host === undefined ? undefined : normalizeTarget({ host: host.replace(/^\[|\]$/g, ''), port });
}

/** Returns the route to the newest open server that started while `proxy` was in a proxy environment variable. */
export function findProxyReplacementRoute(proxy: ConnectTarget): CaptureRoute | undefined {
  const label = formatTarget(proxy);
  const registration = registry.registrations.findLast(
    (candidate) => candidate.destination && candidate.proxyLabels.includes(label),
  );
  return registration?.destination && { target: proxy, registration, destination: registration.destination };
}
