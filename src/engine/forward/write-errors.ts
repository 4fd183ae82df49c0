// A backend may respond early and close while the request body is still being written. Node destroys a socket whose
// write fails, which discards the unread response. So write errors are intercepted in `_write` and `_writev`.
// test/engine/forward/forward.test.ts fails if sockets stop reporting their errors there.
import type { Socket } from 'node:net';

type WriteCallback = (error?: Error | null) => void;

/**
 * Makes a failed write call `onWriteError` instead of destroying `socket`, so that the socket can be read to its end.
 */
export function suppressWriteErrors(socket: Socket, onWriteError: () => void): void {
  const wrapCallback =
    (done: WriteCallback): WriteCallback =>
    (error) => {
      if (error) onWriteError();
      done();
    };
  // Read the methods from `prototype` at each write, because `fastForward` patches them only while it runs.
  const prototype = Object.getPrototypeOf(socket) as Socket;
  socket._write = (bytes, encoding, done) =>
    prototype._write.call(socket, bytes, encoding, wrapCallback(done));
  if (prototype._writev)
    socket._writev = (chunks, done) => prototype._writev?.call(socket, chunks, wrapCallback(done));
}
