// One server's captured hosts, and the client sockets that were redirected to it.
import type { Socket } from 'node:net';
import { toReachableAddress } from '../model/settings.ts';
import { formatValue } from '../model/values.ts';
import type { Clock } from '../platform/server-clock.ts';
import { waitForIoPoll } from '../platform/event-loop.ts';
import { installConnectPatch, removeUnusedPatch } from './connect-patch.ts';
import {
  type CapturedHost,
  getHostSpecificity,
  formatTarget,
  formatHostLabel,
  type ConnectTarget,
} from './hosts.ts';
import { StubResolver } from './stub-resolver.ts';
import type { CheckedCapture } from './options.ts';
import {
  addRegistration,
  type AfterClosePolicy,
  type CaptureRegistration,
  getRegistrations,
  removeRegistration,
} from './registry.ts';

/**
 * The maximum number of event-loop iterations to wait for a socket to close. A socket that is being read needs up to
 * four.
 */
const MAX_CLOSE_ITERATION_COUNT = 10;

/**
 * One server's entry in the capture registry. It reserves the server's hosts from construction until `unregister()`,
 * and redirects connections after `startCapture()`.
 */
export class ServerRegistration implements CaptureRegistration {
  readonly hostLabels: readonly string[];
  readonly proxyLabels: readonly string[];
  readonly resolver: StubResolver;
  destination: ConnectTarget | undefined;
  readonly #hosts: readonly CapturedHost[];
  readonly #afterClose: AfterClosePolicy;
  /** The hosts that clients have connected to through `'*'`, by label. */
  readonly #wildcardMatchedHosts = new Map<string, CapturedHost>();
  readonly #sockets = new Map<Socket, ConnectTarget>();

  /** Throws if another open server has registered one of `hosts`. */
  constructor({ hosts, afterClose }: CheckedCapture, proxies: readonly ConnectTarget[], clock: Clock) {
    this.resolver = new StubResolver(clock);
    this.#hosts = hosts;
    this.#afterClose = afterClose;
    this.hostLabels = hosts.map(formatHostLabel);
    this.proxyLabels = proxies.map(formatTarget);
    for (const { hostLabels, destination } of getRegistrations()) {
      const conflictingLabel = hostLabels.find((label) => this.hostLabels.includes(label));
      if (conflictingLabel === undefined) continue;
      const ownerState = destination ? `is open on port ${destination.port}` : 'is starting';
      throw new Error(
        `capture cannot register ${formatValue(conflictingLabel)}: another server has registered it, and ${ownerState}. ` +
          'Close that server first, or give one of the servers a more specific host.',
      );
    }
    addRegistration(this);
    installConnectPatch();
  }

  /** Starts redirecting connections to the server that listens on `address` and `port`. */
  async startCapture(address: string, port: number): Promise<void> {
    this.destination = { host: address === 'localhost' ? '127.0.0.1' : toReachableAddress(address), port };
    await Promise.all(getRegistrations().map((other) => other.closeOverriddenConnections(this)));
  }

  getSpecificity(target: ConnectTarget): number {
    return Math.max(...this.#hosts.map((host) => getHostSpecificity(host, target)));
  }

  hasNamedHost(target: ConnectTarget): boolean {
    return this.#hosts.some((host) => host.name !== '*' && getHostSpecificity(host, target) > 0);
  }

  resolveHost(socket: Socket, host: string, callback: (error?: Error) => void): void {
    this.resolver.resolveHost(socket, host, callback);
  }

  trackSocket(socket: Socket, target: ConnectTarget): void {
    if (!this.#sockets.has(socket)) socket.prependOnceListener('close', () => this.#sockets.delete(socket));
    this.#sockets.set(socket, target);
    // Keep a proxy out of `#wildcardMatchedHosts`, which are refused after `close()`. The proxy must stay usable, and
    // each request through it is checked by that request's host.
    if (this.proxyLabels.includes(formatTarget(target))) return;
    for (const host of this.#hosts) {
      if (host.name !== '*' || getHostSpecificity(host, target) === 0) continue;
      const matchedHost = { name: target.host, port: host.port };
      this.#wildcardMatchedHosts.set(formatHostLabel(matchedHost), matchedHost);
    }
  }

  /**
   * Destroys the connections to targets that `other` matches more specifically. Otherwise a client's pooled connection
   * would keep sending those requests to this server.
   */
  closeOverriddenConnections(other: CaptureRegistration): Promise<void> {
    return this.#destroySockets(
      (_socket, target) => other.getSpecificity(target) > this.getSpecificity(target),
    );
  }

  /**
   * Ends the clients' connections after the server has closed, so that no client pool reuses one for a later server
   * that captures the same host. Waits for clients to detect the close, and then destroys the remaining sockets, except
   * those with unread bytes: such a socket is in no pool, and its reader gets the end of the stream after those bytes.
   */
  async endConnections(): Promise<void> {
    await this.#waitForClose([...this.#sockets.keys()]);
    await this.#destroySockets((socket) => socket.readableLength === 0);
  }

  /** Releases the hosts, and applies `afterClose` to them if the server had started. */
  unregister(): void {
    const hosts =
      this.#afterClose === 'release'
        ? this.#hosts
        : [...this.#hosts.filter(({ name }) => name !== '*'), ...this.#wildcardMatchedHosts.values()];
    removeRegistration(this, this.destination ? hosts : [], this.#afterClose);
    removeUnusedPatch();
  }

  async #destroySockets(shouldDestroy: (socket: Socket, target: ConnectTarget) => boolean): Promise<void> {
    const sockets = [...this.#sockets].filter((entry) => shouldDestroy(...entry)).map(([socket]) => socket);
    for (const socket of sockets) socket.destroy();
    await this.#waitForClose(sockets);
  }

  /** Waits for each socket's 'close' event, on which a client's pool removes the socket. */
  async #waitForClose(sockets: readonly Socket[]): Promise<void> {
    const isOpen = (socket: Socket): boolean => this.#sockets.has(socket);
    for (let iteration = 0; iteration < MAX_CLOSE_ITERATION_COUNT && sockets.some(isOpen); iteration++)
      await waitForIoPoll();
  }
}
