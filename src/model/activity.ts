// A snapshot of an engine's sockets and requests. It is plain data, so it can be posted between threads.

/** The state of one socket of a connection. `bytesRead`, `bytesWritten` and `queuedBytes` are counted below TLS. */
export interface SocketState {
  /** Identifies the socket. No other socket in the process has the same `id`. */
  readonly id: string;
  /** The socket's address and port, and its peer's. Both are empty on a Unix socket. */
  readonly localEndpoint: string;
  readonly remoteEndpoint: string;
  /** Whether a server accepted the socket. */
  readonly isServerSide: boolean;
  readonly bytesRead: number;
  /** The bytes passed to Node for sending, including the `queuedBytes` that Node has not yet passed to the kernel. */
  readonly bytesWritten: number;
  readonly queuedBytes: number;
  /** The bytes that Node has read from the kernel, but that the stream's consumer has not read yet. */
  readonly bufferedBytes: number;
  /** Whether Node is reading incoming bytes from the kernel. */
  readonly isReading: boolean;
  /** Whether the peer has ended its writes. `isWriteFinished` is whether this socket has ended its own. */
  readonly isReadEnded: boolean;
  readonly isWriteFinished: boolean;
  /** Whether this is a client socket whose TLS handshake is in progress. */
  readonly isHandshaking: boolean;
  /** Whether this is a client socket that is ready for a request, but has written nothing and has no reader. */
  readonly isUnused: boolean;
}

/** A request whose exchange has not ended. */
export interface OpenRequest {
  /** The method and target, such as `POST /charges`. Not redacted. */
  readonly name: string;
  /** The `SocketState.id` of the server-side socket that carries the request. */
  readonly socketId: string;
  /** Whether the response head has been sent. */
  readonly isResponseStarted: boolean;
}

/** A snapshot of an engine, taken at the end of an event-loop iteration. */
export interface EngineActivity {
  readonly sockets: readonly SocketState[];
  readonly requests: readonly OpenRequest[];
  /** The ids of the sockets that have carried a request, and have none in progress. */
  readonly idleSocketIds: readonly string[];
  /** The result of `describePendingOperation` on the engine's thread. */
  readonly pendingOperation: string | undefined;
}

/** The activity of a closed engine. */
export const NO_ACTIVITY: EngineActivity = {
  sockets: [],
  requests: [],
  idleSocketIds: [],
  pendingOperation: undefined,
};
