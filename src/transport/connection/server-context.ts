import type { EngineEvent } from '../../model/event.ts';
import type { Header } from '../../model/headers.ts';
import type { SocketFault } from '../../model/disturbance/fault.ts';
import type { HeadData } from '../../model/request/request.ts';
import type { EngineSettings } from '../../model/settings.ts';
import type { MonotonicOffset } from '../../platform/monotonic-offset.ts';

/** The engine's channel to the test: it sends events and receives commands. */
export interface EventSink {
  /** Whether `emit` delivers an event before it returns, as it does when the engine runs on the test's thread. */
  readonly isSynchronous: boolean;
  emit(event: EngineEvent): void;
  /** Sends the buffered events immediately. */
  flush(): void;
  /** Receives and runs the pending commands. */
  receiveCommands(): void;
}

/** The server state and operations that a connection uses. */
export interface ServerContext {
  readonly settings: EngineSettings;
  readonly eventSink: EventSink;
  /** How many times the server has been reset. */
  readonly epoch: number;
  /** One callback per backend connection, which destroys it. Called when the server drops its client connections. */
  readonly backendDestroyCallbacks: Set<() => void>;
  /** The server's port, or 0 on a Unix socket. */
  readonly port: number;
  /** The server's own authority, without a scheme. */
  readonly authority: string;
  /**
   * How far the `receivedAt` timestamps of requests are ahead of real time, because of the time that `fastForward` has
   * skipped.
   */
  readonly arrivalOffset: MonotonicOffset;
  allocateRequestId(): number;
  /** Consumes and returns the next connection fault, if it applies at `moment`. */
  takeSocketFault(moment: SocketFault['at']): SocketFault | undefined;
  /** Reports an oversized or truncated request to `verify()`, unless a route or a catch-all responder applies. */
  reportIncompleteRequest(head: HeadData, cause: string): void;
  /** Returns `replyHeaders` plus the headers that the server's options add for this request. */
  addServerHeaders(head: HeadData, replyHeaders: readonly Header[]): readonly Header[];
}
