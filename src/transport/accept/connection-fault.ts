// Injects faults that precede any request, and postpones reading from a new connection.
import type { SocketFault } from '../../model/disturbance/fault.ts';
import type { Connection } from '../connection/connection.ts';

/** RFC 8446 sections 5.1 and 6: the header of a 2-byte alert record, followed by the alert level "fatal". */
const FATAL_ALERT_PREFIX = [21, 3, 3, 0, 2, 2];
const HANDSHAKE_FAILURE_CODE = 40;

/** Injects `fault`. Calls `onResume` only after a 'pause' effect, with the bytes received during the pause. */
export function injectConnectionFault(
  connection: Connection,
  fault: SocketFault,
  onResume: (unreadData: Buffer) => void,
): void {
  const { effect, delay = 0, code = HANDSHAKE_FAILURE_CODE } = fault;
  const onEnd = (): void => connection.handleClientClose();
  if (effect === 'pause')
    return connection.callAfterFlush(delay, postponeReading(connection, onResume, onEnd));
  connection.consumer = { onData: () => undefined, onEnd };
  if (effect !== 'alert') return connection.injectFault(fault, delay);
  connection.callAfterFlush(delay, () => {
    connection.write(Buffer.from([...FATAL_ALERT_PREFIX, code]));
    connection.close('fault', `A fault was injected: alert ${code} at 'handshake'.`, 'fin');
  });
}

/**
 * The maximum to buffer while reading is postponed. The socket is still read up to this limit, so that a client
 * disconnect is detected.
 */
const MAX_POSTPONED_BYTES = 1024 * 1024;

/** Buffers the client's bytes until the returned function is called, which passes them to `onResume`. */
export function postponeReading(
  connection: Connection,
  onResume: (unreadData: Buffer) => void,
  onEnd: () => void,
): () => void {
  const chunks: Buffer[] = [];
  let byteCount = 0;
  const onData = (bytes: Buffer): void => {
    chunks.push(bytes);
    if ((byteCount += bytes.length) > MAX_POSTPONED_BYTES) connection.stream.pause();
  };
  const collector = (connection.consumer = { onData, onEnd });
  return () => {
    if (connection.consumer !== collector) return;
    connection.stream.resume();
    onResume(Buffer.concat(chunks));
  };
}
