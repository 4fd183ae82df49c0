// Binds the server's address, and binds it again when the server goes back online.
import { type AddressInfo, createServer, type ListenOptions, type Server, type Socket } from 'node:net';
import type { EngineSettings } from '../../model/settings.ts';
import { getErrorCode, getErrorMessage } from '../../model/values.ts';
import { FullBacklog } from './full-backlog.ts';

/** The ports that the Fetch standard blocks. */
const FETCH_BLOCKED_PORTS = new Set([
  ...[1, 7, 9, 11, 13, 15, 17, 19, 20, 21, 22, 23, 25, 37, 42, 43, 53, 69, 77, 79, 87, 95, 101, 102, 103],
  ...[104, 109, 110, 111, 113, 115, 117, 119, 123, 135, 137, 139, 143, 161, 179, 389, 427, 465, 512, 513],
  ...[514, 515, 526, 530, 531, 532, 540, 548, 554, 556, 563, 587, 601, 636, 989, 990, 993, 995, 1719, 1720],
  ...[1723, 2049, 3659, 4045, 4190, 5060, 5061, 6000, 6566, 6665, 6666, 6667, 6668, 6669, 6679, 6697, 10080],
]);

/** How many ephemeral ports to try, to find one that is free on both loopback addresses and that fetch allows. */
const MAX_BIND_ATTEMPT_COUNT = 50;

/**
 * The default of the `backlog` option, which the kernel caps. Node's default of 511 drops connections in a burst, and
 * their clients retry only after 1 s.
 */
const DEFAULT_BACKLOG_LENGTH = 65_535;

/**
 * The longest `socketPath`. A `sockaddr_un` holds 108 bytes on Linux and 104 on other Unix systems, including the NUL.
 * It is checked here because Node's error does not name the limit.
 */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : process.platform === 'win32' ? 256 : 103;

/** The listening sockets of one server. */
export class ListeningSockets {
  /** The bound port. It is 0 before the first `startListening`, and for a Unix socket. */
  port = 0;
  readonly #settings: EngineSettings;
  readonly #onConnection: (socket: Socket) => void;
  #servers: Server[] = [];
  /** The most recently bound addresses. */
  #boundAddresses: readonly AddressInfo[] = [];
  #fullBacklog: FullBacklog | undefined;

  constructor(settings: EngineSettings, onConnection: (socket: Socket) => void) {
    this.#settings = settings;
    this.#onConnection = onConnection;
  }

  get isOpen(): boolean {
    return this.#servers.length > 0;
  }

  /** Binds the configured address, on the previous port if there was one. */
  async startListening(): Promise<void> {
    if (this.#servers.length > 0) return;
    checkNetworkPermission();
    if (this.#fullBacklog) {
      await this.#fullBacklog.waitForSynGap(this.port);
      await this.close();
    }
    const { socketPath: path } = this.#settings;
    if (path !== undefined) {
      if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return this.#bindAddress({ path });
      throw new RangeError(
        `socketPath must be at most ${MAX_SOCKET_PATH_BYTES} bytes long, but was ${path}.`,
      );
    }
    const requestedPort = this.port || this.#settings.port;
    if (typeof requestedPort === 'number' && requestedPort > 0)
      return void (this.port = await this.#bindAllAddresses(requestedPort));
    this.port = await this.#bindFirstUsablePort(
      ...(typeof requestedPort === 'number' ? ([0, MAX_BIND_ATTEMPT_COUNT] as const) : requestedPort),
    );
  }

  /** Stops listening immediately. Resolves when the accepted sockets have closed too. */
  async close(): Promise<void> {
    const closePromises = this.#servers
      .splice(0)
      .map((server) => new Promise((resolve) => server.close(resolve)));
    const portReleased = this.#fullBacklog?.releasePort();
    this.#fullBacklog = undefined;
    await Promise.all([...closePromises, portReleased]);
  }

  /** Stops listening, and makes connection attempts hang until the next `startListening` or `close`. */
  async blockConnections(): Promise<void> {
    if (this.#fullBacklog) return;
    const backlog = new FullBacklog();
    await backlog.blockPort(this.#boundAddresses, () => void this.close());
    this.#fullBacklog = backlog;
  }

  /**
   * Listens on the first port in the range that is free and that fetch allows. If `firstPort` is 0, the kernel chooses
   * each candidate, and `lastPort` only limits the number of attempts.
   */
  async #bindFirstUsablePort(firstPort: number, lastPort: number): Promise<number> {
    let accessError: unknown;
    let isAnyPortInUse = false;
    for (let candidate = firstPort; candidate <= lastPort; candidate++) {
      if (firstPort > 0 && FETCH_BLOCKED_PORTS.has(candidate)) continue;
      const port = await this.#bindAllAddresses(firstPort > 0 ? candidate : 0).catch((error: unknown) => {
        // On EACCES, try the next port: low ports need a privilege, and Windows reserves whole ranges of high ones.
        if (getErrorCode(error) === 'EACCES') accessError = error;
        else if (getErrorCode(error) === 'EADDRINUSE') isAnyPortInUse = true;
        else throw error;
      });
      if (port !== undefined && !FETCH_BLOCKED_PORTS.has(port)) return port;
      await this.close();
    }
    const code = accessError && !isAnyPortInUse ? 'EACCES' : 'EADDRINUSE';
    const range = firstPort > 0 ? ` from ${firstPort} to ${lastPort}` : '';
    const problem = `no port${range} on ${this.#settings.address} is both free and one that fetch accepts.`;
    const accessErrorText = accessError
      ? ` The OS denied access to ${isAnyPortInUse ? 'some of them' : 'them'}. ${getErrorMessage(accessError)}`
      : '';
    throw Object.assign(new Error(`${code}: ${problem}${accessErrorText}`), { code });
  }

  async #bindAllAddresses(requestedPort: number): Promise<number> {
    const { address } = this.#settings;
    await this.#bindAddress({ host: address === 'localhost' ? '127.0.0.1' : address, port: requestedPort });
    const port = this.#boundAddresses[0]?.port ?? 0;
    if (address !== 'localhost') return port;
    await this.#bindAddress({ host: '::1', port }).catch((error: unknown) => {
      // Ignore the error if there is no IPv6, as in many containers. There, localhost is only 127.0.0.1.
      if (getErrorCode(error) === 'EADDRNOTAVAIL' || getErrorCode(error) === 'EAFNOSUPPORT') return;
      void this.close();
      throw error;
    });
    return port;
  }

  #bindAddress(listenOptions: ListenOptions): Promise<void> {
    const { backlog = DEFAULT_BACKLOG_LENGTH, unref } = this.#settings;
    const server = createServer({ allowHalfOpen: true, noDelay: true }, this.#onConnection);
    if (unref) server.unref();
    return new Promise((resolve, reject) => {
      // Once listening has started, this listener ignores errors: each is a failed accept, which affects only one
      // client's connection.
      server.on('error', (cause) => {
        const endpoint = listenOptions.path ?? `port ${listenOptions.port} of ${listenOptions.host}`;
        const error = new Error(`Cannot listen on ${endpoint}: ${getErrorMessage(cause)}`, { cause });
        reject(Object.assign(error, { code: getErrorCode(cause) }));
      });
      // Without `exclusive`, the workers of a cluster would share one port.
      server.listen({ backlog, exclusive: true, ...listenOptions }, () => {
        this.#servers.push(server);
        this.#boundAddresses = this.#servers.map((boundServer) => boundServer.address() as AddressInfo);
        resolve();
      });
    });
  }
}

/**
 * Throws if Node's permission model denies network access. `server.listen({ host })` binds in a DNS callback, where the
 * denial would be an uncaught exception.
 */
function checkNetworkPermission(): void {
  const { permission } = process as Partial<NodeJS.Process>;
  if (permission?.has('net') !== false) return;
  const message = 'Cannot listen: this process runs with --permission, so it needs --allow-net.';
  throw Object.assign(new Error(message), { code: 'ERR_ACCESS_DENIED' });
}
