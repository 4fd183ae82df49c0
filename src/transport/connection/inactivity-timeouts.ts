// Enforces the `timeout` and `idleTimeout` options.
import { formatDuration } from '../../model/duration.ts';
import { clampTimerDelay } from '../../platform/clock.ts';
import { runAsServer } from '../../platform/virtual-time.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import type { Connection } from './connection.ts';
import { getPeerReadProgress } from './peer-state.ts';

/**
 * How many event-loop iterations to wait for traffic after a timer expires. After this process stalls, timers run
 * first, before an in-process client can write and the server can read.
 */
const GRACE_ITERATION_COUNT = 3;

/** Sets up a timer that every read and write restarts. Returns a function that starts or restarts it. */
type TimerFactory = (connection: Connection, timeoutMs: number, onExpiry: () => Promise<void>) => () => void;

/** Closes the connection after `timeout` without traffic, or after `idleTimeout` of waiting for the client. */
export function startInactivityTimers(connection: Connection): void {
  const { timeout, idleTimeout, clock } = connection.server.settings;
  const hasIdleTimer = idleTimeout < timeout;
  const createTimer = clock === 'test' ? createClockTimer : createSocketTimer;
  if (hasIdleTimer) connection.restartIdleTimer = watchInactivity(connection, 'idleTimeout', createTimer);
  // A socket has only one built-in timer, so `timeout` uses a clock timer if `idleTimeout` needs a timer too.
  if (timeout !== Infinity)
    connection.restartTimeout = watchInactivity(
      connection,
      'timeout',
      hasIdleTimer ? createClockTimer : createTimer,
    );
}

/** Starts the timer for `option`, and returns a function that restarts it. */
function watchInactivity(
  connection: Connection,
  option: 'timeout' | 'idleTimeout',
  createTimer: TimerFactory,
): () => void {
  const { socket } = connection;
  const timeoutMs = connection.server.settings[option];
  const isExempt = (): boolean => option === 'idleTimeout' && !connection.isWaitingForClient;
  let lastProgressMarker: number | string | undefined;
  // Two kinds of progress do not restart the socket's timer: TLS handshake bytes, and the client reading from the
  // kernel's buffers. `progressMarker` is the current byte count or buffer state of either. When the timer expires,
  // close the connection only if that marker equals `lastProgressMarker`.
  const closeUnlessProgressed = (progressMarker: typeof lastProgressMarker): void => {
    const hasProgressed = progressMarker !== undefined && progressMarker !== lastProgressMarker;
    lastProgressMarker = progressMarker;
    if (hasProgressed) return restartTimer();
    if (!isExempt())
      closeInactiveConnection(
        connection,
        `No bytes were transferred for ${formatDuration(timeoutMs)}, the server's ${option}.`,
      );
  };
  socket.once('data', (bytes: Buffer) => (lastProgressMarker = bytes.length));
  const getTransferredByteCount = (): number => socket.bytesRead + socket.bytesWritten;
  const checkInactivity = async (): Promise<void> => {
    const initialByteCount = getTransferredByteCount();
    const { ioBatchCount } = connection;
    for (let iteration = 0; iteration < GRACE_ITERATION_COUNT; iteration++) await waitForIoPoll();
    // Return if a read or a finished write has already restarted the timer, because a second restart would extend the
    // timeout.
    const hasRestarted = connection.ioBatchCount !== ioBatchCount && connection.stream.writableLength === 0;
    if (socket.destroyed || hasRestarted) return;
    const isHandshaking = connection.stream !== socket && !connection.info.tls;
    if (isHandshaking) closeUnlessProgressed(socket.bytesRead);
    else if (getTransferredByteCount() !== initialByteCount) restartTimer();
    else
      closeUnlessProgressed(
        connection.stream.writableLength > 0 ? await getPeerReadProgress(socket) : undefined,
      );
  };
  const restartTimer = createTimer(connection, timeoutMs, () => {
    // While the connection is exempt, the timer stays expired. Traffic or the end of the server's wait restarts it.
    if (isExempt()) return Promise.resolve();
    // With `clock: 'test'`, set no `timeoutCheck`. That clock already queues later waits behind this check, and an
    // earlier wait, whose promise may not have settled yet, must not be delayed.
    return connection.server.settings.clock === 'test'
      ? checkInactivity()
      : connection.waits.trackTimeoutCheck(checkInactivity());
  });
  restartTimer();
  return restartTimer;
}

/** Uses the socket's own timer, which Node restarts at no extra cost. */
const createSocketTimer: TimerFactory = ({ socket }, timeoutMs, onExpiry) => {
  socket.on('timeout', () => void onExpiry());
  // Add 1 ms, because Node's timers count whole milliseconds and may fire up to 1 ms early.
  const startSocketTimer = (): void => void socket.setTimeout(clampTimerDelay(timeoutMs + 1));
  return () => runAsServer(startSocketTimer);
};

/** Uses a timer on `connection.clock`. */
const createClockTimer: TimerFactory = (connection, timeoutMs, onExpiry) => {
  const { socket, clock } = connection;
  let cancelTimer: (() => void) | undefined;
  socket.on('close', () => cancelTimer?.());
  const restartTimer = (): void => {
    cancelTimer?.();
    if (!socket.destroyed) cancelTimer = clock.scheduleAfter(timeoutMs, onExpiry);
  };
  connection.trafficListeners.push(restartTimer);
  return restartTimer;
};

/**
 * Closes a connection that has timed out. An idle TLS connection first sends a closure alert (RFC 9112 section 9.8),
 * but does not wait for the client's alert.
 */
function closeInactiveConnection(connection: Connection, message: string): void {
  const { info, consumer, stream } = connection;
  const shouldSendAlert = info.tls !== undefined && !consumer.isBusy && stream.writableLength === 0;
  consumer.announceClose?.();
  connection.close('timeout', message, shouldSendAlert ? 'fin' : 'destroy');
  if (shouldSendAlert) void waitForIoPoll().then(() => connection.destroy());
  else connection.destroy();
}
