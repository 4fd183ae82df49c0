// Whether a query of `dns.resolve*` is waiting for its answer. Node lists the look-ups of `dns.lookup`, but not these.
// Its diagnostic report shows them: the resolver then polls a socket, and keeps a timer that repeats. Node does not
// promise that, so test/server/settle-detection.test.ts fails when it stops being so.
import { loadModule } from '../platform/load.ts';
import { getNativeProcess, describeNonNodeRuntime } from '../platform/native.ts';

interface DiagnosticReport {
  readonly libuv: readonly { readonly type: string; readonly is_active: boolean; readonly repeat?: number }[];
}

/** The inode of each socket in Linux's table that is connected, as a resolver's is. */
const CONNECTED_SOCKET_ROW = /^ *\d+: \S+ \S+ 01(?: +\S+){5} +(\d+)/gm;

let udpTablePaths: string[] | undefined;

/** Always false on Bun and Deno, and on Windows, where a report can take seconds. */
export function hasPendingDnsQuery(): boolean {
  if (describeNonNodeRuntime() || process.platform === 'win32') return false;
  // A report takes milliseconds, and Linux can say much sooner that there is no need for one.
  if (process.platform === 'linux' && !hasPossibleUdpConnection()) return false;
  const { report } = getNativeProcess();
  const previousExcludeNetwork: unknown = Reflect.get(report, 'excludeNetwork');
  // Otherwise the report looks up the name of each socket's peer.
  Reflect.set(report, 'excludeNetwork', true);
  try {
    const activeHandles = (report.getReport() as DiagnosticReport).libuv.filter((handle) => handle.is_active);
    return activeHandles.some(({ type }) => type === 'poll') && activeHandles.some(({ repeat }) => repeat);
  } finally {
    Reflect.set(report, 'excludeNetwork', previousExcludeNetwork);
  }
}

function hasPossibleUdpConnection(): boolean {
  const fs = loadModule('node:fs');
  try {
    udpTablePaths ??= ['/proc/net/udp', ...['/proc/net/udp6'].filter((path) => fs.existsSync(path))];
    const rows = udpTablePaths.flatMap((path) => [
      ...fs.readFileSync(path, 'latin1').matchAll(CONNECTED_SOCKET_ROW),
    ]);
    const socketLinks = new Set(rows.map(([, inode]) => `socket:[${inode}]`));
    return (
      socketLinks.size > 0 &&
      fs.readdirSync('/proc/self/fd').some((name) => socketLinks.has(readDescriptorLink(name)))
    );
  } catch {
    // The system hides its table.
    return true;
  }
}

function readDescriptorLink(descriptor: string): string {
  try {
    return loadModule('node:fs').readlinkSync(`/proc/self/fd/${descriptor}`);
  } catch {
    // It has been closed, as that of the listing itself has.
    return '';
  }
}
