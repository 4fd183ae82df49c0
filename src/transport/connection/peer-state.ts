// Detects client activity that socket events do not expose. This needs the kernel's socket table, which only Linux
// provides.
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { EMPTY_CONTENT } from '../../model/reply/content.ts';
import { scheduleAt, now } from '../../platform/clock.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import { scheduleInternalDelay } from '../../platform/pending-operations.ts';
import { getUnreadByteCount } from '../../platform/virtual-time.ts';
import { findConnectionRows } from '../../platform/socket-table.ts';
import type { ServerContext } from './server-context.ts';

/** The delay between sent data and a TCP reset. A Node client that receives both together reports a normal close. */
export const DELAY_BEFORE_RESET_MS = 20;

/** How long `callAfterPeerRead` waits for the client to read, before it calls its `callback` anyway. */
const PEER_READ_TIMEOUT_MS = 500;
const READ_POLL_INTERVAL_MS = 10;
const DISCONNECT_POLL_INTERVAL_MS = 100;

/**
 * Calls `callback` after `DELAY_BEFORE_RESET_MS`, once the client has read all bytes sent to it. The delay alone is not
 * enough if the client gets no CPU time. `fastForward` skips the delay if it can count the client's unread bytes.
 * Returns a function that cancels the delay.
 */
export function callAfterPeerRead(socket: Socket, callback: () => void): () => void {
  const canCountUnreadBytes = getUnreadByteCount(socket) !== undefined;
  return scheduleInternalDelay(
    DELAY_BEFORE_RESET_MS,
    () => void waitForPeerRead(socket).then(callback),
    canCountUnreadBytes,
  );
}

function waitForPeerRead(socket: Socket): Promise<void> {
  return new Promise((resolve) => {
    const deadline = now() + PEER_READ_TIMEOUT_MS;
    // Use a timer as well as `deadline`, because a single read of the kernel's socket table can take longer than
    // `PEER_READ_TIMEOUT_MS`.
    const cancelTimer = scheduleInternalDelay(PEER_READ_TIMEOUT_MS, resolve);
    void pollUntilPeerHasRead(socket, deadline).then(cancelTimer).then(resolve);
  });
}

async function pollUntilPeerHasRead(socket: Socket, deadline: number): Promise<void> {
  // A client on this event loop reads during these two iterations, on every OS.
  await waitForIoPoll();
  await waitForIoPoll();
  while (
    !socket.destroyed &&
    now() < deadline &&
    (getUnreadByteCount(socket) ?? (await findConnectionRows(socket))?.client?.receiveQueueBytes)
  ) {
    await new Promise<void>((resolve) => scheduleInternalDelay(READ_POLL_INTERVAL_MS, resolve));
  }
}

/**
 * Polls the socket table, and calls `callback` when the client has closed its side, because a paused socket emits no
 * event for that. If the OS has no socket table, it polls with empty writes, and `stream` emits an error when one
 * fails. Returns a cancel function.
 */
export function watchPeerDisconnect(
  { socket, stream, server }: { socket: Socket; stream: Duplex; server: ServerContext },
  callback: () => void,
): () => void {
  let cancelTimer: (() => void) | undefined;
  let missCount = 0;
  const pollSocketTable = async (): Promise<void> => {
    const rows = await findConnectionRows(socket);
    // Without a socket table, stop polling if `timeout` is set. The empty write below would keep restarting that timer,
    // which closes the connection anyway.
    if (!cancelTimer || (!rows && server.settings.timeout !== Infinity)) return;
    if (!rows && stream.writable && stream.writableLength === 0) stream.write(EMPTY_CONTENT.bytes);
    // Require three consecutive misses, because a read of the table can miss a row while other rows are added or
    // removed.
    missCount = !rows || rows.server ? 0 : missCount + 1;
    if (missCount > 2 || rows?.server?.isEstablished === false || rows?.client?.isEstablished === false)
      callback();
    else cancelTimer = scheduleAt(now() + DISCONNECT_POLL_INTERVAL_MS, () => void pollSocketTable());
  };
  cancelTimer = scheduleAt(now() + DISCONNECT_POLL_INTERVAL_MS, () => void pollSocketTable());
  return () => {
    cancelTimer?.();
    cancelTimer = undefined;
  };
}

/**
 * Returns a marker, made of the kernel's queue sizes, that changes as the client reads. Completed writes do not show
 * that progress, because the kernel buffers megabytes and accepts further writes only in large blocks.
 */
export async function getPeerReadProgress(socket: Socket): Promise<string | undefined> {
  const rows = await findConnectionRows(socket);
  return rows?.server && `${rows.server.sendQueueBytes} ${rows.client?.receiveQueueBytes}`;
}
