// Stops a retry loop that has no timer to clear, by never reporting the result of its next connection attempt.
import { Socket } from 'node:net';
import { PatchSet } from './patches.ts';

/** The message of undici's `undici:request:error` channel. */
interface RequestErrorMessage {
  readonly request: { aborted: boolean };
  readonly error: unknown;
}

/** Intercepts `socket.connect` from construction until `release()`. */
export class BlockedConnections {
  readonly #patches = new PatchSet();
  readonly #sockets: Socket[] = [];
  readonly #undiciError = new Error('explore() blocked this connection, because its run has ended.');
  #isUndiciConnecting = false;

  /** `shouldBlock` is called inside each `socket.connect`. */
  constructor(shouldBlock: () => boolean) {
    const blockIfNeeded = (socket: Socket): Socket | undefined => {
      const isUndiciSocket = this.#isUndiciConnecting;
      this.#isUndiciConnecting = false;
      return shouldBlock() ? this.#blockSocket(socket, isUndiciSocket) : undefined;
    };
    this.#patches.replaceMethod(
      Socket.prototype,
      'connect',
      (original) =>
        function (...args) {
          return blockIfNeeded(this as Socket) ?? original.apply(this, args);
        },
    );
    this.#patches.subscribeToChannel('undici:client:beforeConnect', () => (this.#isUndiciConnecting = true));
    // undici publishes the error first, and then skips the caller's handler if `aborted` is set. That field is not
    // documented. test/explore/teardown.test.ts fails if it changes.
    this.#patches.subscribeToChannel('undici:request:error', ({ request, error }: RequestErrorMessage) => {
      if (error === this.#undiciError) request.aborted = true;
    });
  }

  get blockedSocketCount(): number {
    return this.#sockets.length;
  }

  /** Restores `socket.connect`, and closes the blocked sockets. */
  release(): void {
    this.#patches.undoAll();
    for (const socket of this.#sockets) socket.destroy();
  }

  #blockSocket(socket: Socket, isUndiciSocket: boolean): Socket {
    this.#sockets.push(socket);
    if (!isUndiciSocket) return Object.assign(socket, { connecting: true, emit: () => false });
    // undici's pool queues all requests for an HTTPS origin until its first connection has negotiated a protocol. A
    // silent socket would block that origin for later tests, so the pool gets an error, and only the caller does not.
    void Promise.resolve().then(() => socket.destroy(this.#undiciError));
    return Object.assign(socket, { connecting: true });
  }
}
