// Reads the state and queue sizes of both sockets of a TCP connection from Linux's /proc. Node does not expose them.
import type { Socket } from 'node:net';
import { formatEndpoint } from './addresses.ts';
import { loadModule } from './load.ts';

/** One socket's row in the kernel's TCP table. */
export interface SocketRow {
  /** The socket's address and port, and its peer's, in the format of `formatEndpoint`. */
  readonly localEndpoint: string;
  readonly remoteEndpoint: string;
  readonly isEstablished: boolean;
  readonly isConnecting: boolean;
  /** The bytes waiting to be sent or acknowledged. `receiveQueueBytes` counts the bytes waiting to be read. */
  readonly sendQueueBytes: number;
  readonly receiveQueueBytes: number;
  /** The time remaining on the socket's kernel timer. While `isConnecting`, that timer retransmits the SYN. */
  readonly timerMs: number;
}

/**
 * The rows of a connection's two sockets. `client` is undefined if the client is on another machine. Either row can be
 * undefined after a TCP reset.
 */
export interface ConnectionRows {
  readonly server: SocketRow | undefined;
  readonly client: SocketRow | undefined;
}

/**
 * Matches a table row in any state except TIME_WAIT (`06`). Captures the local and remote endpoints, the state, the
 * send and receive queue sizes, and the timer in hundredths of a second.
 */
const ROW_PATTERN = /(\w+:\w{4}) (\w+:\w{4}) (?!06)(\w\w) (\w+):(\w+) \w\w:(\w+)/;

/** The IPv4 and IPv6 tables. A client may use an IPv6 socket even to connect to an IPv4 address. */
const TABLE_PATHS = ['/proc/net/tcp', '/proc/net/tcp6'];

let currentRead: Promise<unknown> = Promise.resolve();
let nextRead: Promise<string> | undefined;

/**
 * Returns the rows of the connection of the server-side `socket`, from a read of the table that starts after this call.
 * Returns `undefined` if the OS has no such table.
 */
export async function findConnectionRows(socket: Socket): Promise<ConnectionRows | undefined> {
  const { localAddress, localPort, remoteAddress, remotePort } = socket;
  if (process.platform !== 'linux' || !localAddress || !localPort || !remoteAddress || !remotePort)
    return undefined;
  // A read takes milliseconds, so all calls made during one read share the next read.
  const table = await (currentRead = nextRead ??= currentRead.then(readSocketTable));
  if (!ROW_PATTERN.test(table)) return undefined;
  const rows = parseRowsWithPort(remotePort, table);
  const [server, client] = [
    formatEndpoint(localAddress, localPort),
    formatEndpoint(remoteAddress, remotePort),
  ];
  return { server: rows.get(`${server} ${client}`), client: rows.get(`${client} ${server}`) };
}

/**
 * Lists the connections from local clients to `port`, at any address and in any state except TIME_WAIT. Empty if the OS
 * has no table.
 */
export function listConnectionsToPort(port: number): (ConnectionRows & { readonly client: SocketRow })[] {
  if (process.platform !== 'linux' || port === 0) return [];
  const rows = parseRowsWithPort(port, TABLE_PATHS.map(readTableFileSync).join(''));
  return [...rows.values()]
    .filter(({ remoteEndpoint }) => remoteEndpoint.endsWith(` ${port}`))
    .map((client) => ({ client, server: rows.get(`${client.remoteEndpoint} ${client.localEndpoint}`) }));
}

async function readSocketTable(): Promise<string> {
  nextRead = undefined;
  let table = '';
  for (const path of TABLE_PATHS)
    table += await loadModule('node:fs')
      .promises.readFile(path, 'latin1')
      .catch(() => '');
  return table;
}

function readTableFileSync(path: string): string {
  try {
    return loadModule('node:fs').readFileSync(path, 'latin1');
  } catch {
    // The kernel has no IPv6 support, or the table is not readable.
    return '';
  }
}

/** Parses the rows whose local or remote port is `port`, into a map keyed by both endpoints. */
function parseRowsWithPort(port: number, table: string): Map<string, SocketRow> {
  const rows = new Map<string, SocketRow>();
  const portSuffix = `:${port.toString(16).toUpperCase().padStart(4, '0')} `;
  for (let index = table.indexOf(portSuffix); index >= 0; index = table.indexOf(portSuffix, index + 1)) {
    const [, local, remote, ...columns] =
      ROW_PATTERN.exec(table.slice(table.lastIndexOf('\n', index), table.indexOf('\n', index))) ?? [];
    if (!local || !remote) continue;
    const [localEndpoint, remoteEndpoint] = [parseProcEndpoint(local), parseProcEndpoint(remote)];
    const [state, sendQueueBytes = 0, receiveQueueBytes = 0, ticks = 0] = columns.map((hex) =>
      parseInt(hex, 16),
    );
    const row = {
      localEndpoint,
      remoteEndpoint,
      isEstablished: state === 1,
      isConnecting: state === 2,
      sendQueueBytes,
      receiveQueueBytes,
    };
    rows.set(`${localEndpoint} ${remoteEndpoint}`, { ...row, timerMs: ticks * 10 });
  }
  return rows;
}

/**
 * Converts a hexadecimal `address:port` from /proc to the format of `formatEndpoint`. The address consists of 32-bit
 * words, each in host byte order (see proc(5)).
 */
function parseProcEndpoint(text: string): string {
  const [digits = '', port = ''] = text.split(':');
  const words = Uint32Array.from(digits.match(/.{8}/g) ?? [], (word) => parseInt(word, 16));
  const bytes = Buffer.from(words.buffer);
  const address = bytes.length === 4 ? bytes.join('.') : bytes.toString('hex').replace(/.{4}(?!$)/g, '$&:');
  return formatEndpoint(address, parseInt(port, 16));
}
