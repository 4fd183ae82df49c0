// Admits accepted sockets, up to `maxconn`, and tracks each socket until it closes.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { getSocketState } from '../../idle-detection/handles.ts';
import type { EngineActivity, SocketState, OpenRequest } from '../../model/activity.ts';
import type { ConnectionInfo } from '../../model/request/request.ts';
import { now } from '../../platform/clock.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import { Connection } from '../connection/connection.ts';
import { startInactivityTimers } from '../connection/inactivity-timeouts.ts';
import type { ServerContext } from '../connection/server-context.ts';
import type { ExchangeContext } from '../exchange/open-exchange.ts';
import { injectConnectionFault, postponeReading } from './connection-fault.ts';
import { detectProtocol } from './protocol-detection.ts';

/**
 * How many event-loop iterations without a new connection end a `ConnectionBurst`. Node accepts only one connection per
 * iteration, and needs this many to detect that a client has just disconnected.
 */
const IDLE_ITERATION_COUNT = 3;

/**
 * The maximum duration of a burst, so that a continuous stream of new connections cannot delay the first ones forever.
 */
const MAX_BURST_MS = 2000;

/** Connections that arrived together and are being counted against a finite `maxconn`. */
interface ConnectionBurst {
  /** The sockets that have not been admitted yet. */
  readonly pendingSockets: (readonly [Socket, ConnectionInfo])[];
  /** Each callback starts reading from one admitted connection. */
  readonly resumeCallbacks: (() => void)[];
  idleIterationCount: number;
  /** Set once a client on this thread has opened another connection, which does not belong to the burst. */
  isComplete: boolean;
}

/** Owns the client connections of one server. */
export class ConnectionAcceptor {
  readonly #server: ServerContext;
  readonly #answerExchange: ExchangeContext['answerExchange'];
  readonly #sockets = new Map<Socket, Connection | undefined>();
  #burst: ConnectionBurst | undefined;
  /** The close message, while `dropConnections` is in progress. */
  #dropMessage: string | undefined;
  #openCount = 0;
  #lastConnectionId = 0;

  constructor(server: ServerContext, answerExchange: ExchangeContext['answerExchange']) {
    this.#server = server;
    this.#answerExchange = answerExchange;
  }

  /** For each connection, its socket and its TLS socket, if any. */
  get socketLayers(): Socket[][] {
    return [...this.#sockets].map((entry) => getSocketLayers(...entry));
  }

  /** The socket state of each connection, and the open requests that were received since the last reset. */
  get activity(): Pick<EngineActivity, 'sockets' | 'requests' | 'idleSocketIds'> {
    const socketStates: SocketState[] = [];
    const requests: OpenRequest[] = [];
    const idleSocketIds: string[] = [];
    for (const [socket, connection] of this.#sockets) {
      const socketState = getSocketState(getSocketLayers(socket, connection), true);
      if (!socketState) continue;
      socketStates.push(socketState);
      if (connection?.isBetweenRequests) idleSocketIds.push(socketState.id);
      for (const { head, response } of connection?.consumer.exchanges ?? [])
        if (head.epoch === this.#server.epoch)
          requests.push({
            name: `${head.method} ${head.target}`,
            socketId: socketState.id,
            isResponseStarted: response !== undefined,
          });
    }
    return { sockets: socketStates, requests, idleSocketIds };
  }

  /** Registers a newly accepted socket, and admits it if `maxconn` allows. */
  acceptSocket(socket: Socket): void {
    const { eventSink, settings } = this.#server;
    eventSink.receiveCommands();
    const { remoteAddress = '', remotePort = 0 } = socket;
    const info = Object.freeze({ id: ++this.#lastConnectionId, remoteAddress, remotePort });
    if (settings.unref) socket.unref();
    this.#sockets.set(socket, undefined);
    socket.on('close', () => this.#sockets.delete(socket));
    if (settings.maxconn === Infinity) return this.#admitSocket(socket, info);
    const burst = this.#burst ?? {
      pendingSockets: [],
      resumeCallbacks: [],
      idleIterationCount: 0,
      isComplete: false,
    };
    burst.pendingSockets.push([socket.on('error', () => undefined), info]);
    if (!this.#burst) void this.#collectBurst((this.#burst = burst));
    this.#admitPendingSockets(burst);
    if (!burst.isComplete || burst.pendingSockets.length === 1) burst.idleIterationCount = 0;
  }

  /**
   * Destroys every connection. If `isListening`, that includes connections that the kernel has established and Node has
   * not accepted yet. No socket is destroyed until all are accepted, so a client that reconnects immediately is served.
   */
  async dropConnections(message: string, isListening: boolean): Promise<void> {
    this.#dropMessage = message;
    for (const connection of this.#sockets.values()) connection?.close('closed', message, 'deferred');
    const deadline = now() + MAX_BURST_MS;
    for (
      let lastSeenId = -1;
      isListening && lastSeenId !== this.#lastConnectionId && now() < deadline;
      await waitForIoPoll()
    )
      lastSeenId = this.#lastConnectionId;
    this.#dropMessage = undefined;
    for (const [socket, connection] of this.#sockets) (connection ?? socket).destroy();
  }

  /**
   * Waits for `burst` to end, and refuses the sockets that exceed `maxconn`. Reads are postponed meanwhile, so that no
   * reply frees a slot before the whole burst is counted.
   */
  async #collectBurst(burst: ConnectionBurst): Promise<void> {
    const { settings, eventSink } = this.#server;
    const deadline = now() + MAX_BURST_MS;
    const resumePostponedReads = (): void => {
      eventSink.receiveCommands();
      for (const resumeReading of burst.resumeCallbacks.splice(0)) resumeReading();
    };
    // Complete the burst when a client on this thread opens another socket. Otherwise, a client that connects once per
    // iteration would extend the burst, and its connections would accumulate unread.
    const markComplete = (): void => void (burst.isComplete = true);
    subscribe('net.client.socket', markComplete);
    while (burst.idleIterationCount++ < IDLE_ITERATION_COUNT && now() < deadline) {
      await waitForIoPoll();
      this.#admitPendingSockets(burst);
      if (burst.isComplete) resumePostponedReads();
    }
    unsubscribe('net.client.socket', markComplete);
    this.#burst = undefined;
    const message = `Refused a connection: maxconn is ${settings.maxconn}, and that many are open.`;
    for (const [socket, connection] of burst.pendingSockets) {
      // Skip a socket that the server has dropped, so that it is not reported as refused by `maxconn`.
      if (this.#dropMessage || (socket.destroyed && !socket.errored)) continue;
      eventSink.emit({ type: 'connection-refuse', connection, reason: 'maxconn', message });
      eventSink.flush();
      socket.destroy();
    }
    resumePostponedReads();
  }

  #admitPendingSockets({ pendingSockets }: ConnectionBurst): void {
    while (this.#openCount < this.#server.settings.maxconn) {
      const next = pendingSockets.shift();
      if (!next) return;
      if (!next[0].destroyed) this.#admitSocket(...next);
    }
  }

  #admitSocket(socket: Socket, info: ConnectionInfo): void {
    const { eventSink } = this.#server;
    const connection = new Connection(this.#server, socket, info);
    this.#sockets.set(socket, connection);
    this.#openCount++;
    connection.onClose((_, reason, message) => {
      this.#openCount--;
      eventSink.emit({ type: 'connection-close', connection: connection.info, reason, message });
    });
    startInactivityTimers(connection);
    const fault = this.#dropMessage ? undefined : this.#server.takeSocketFault('accept');
    eventSink.emit({ type: 'connection-open', connection: info });
    const startReading = (unreadData?: Buffer): void =>
      detectProtocol(connection, this.#answerExchange, undefined, unreadData);
    if (this.#dropMessage) connection.close('closed', this.#dropMessage, 'deferred');
    // A socket that waited for admission may have emitted 'end' before it had a listener.
    else if (socket.readableEnded) connection.handleClientClose();
    else if (fault) injectConnectionFault(connection, fault, startReading);
    else if (this.#burst?.isComplete === false)
      this.#burst.resumeCallbacks.push(postponeReadingForBurst(connection, startReading));
    else startReading();
  }
}

function getSocketLayers(socket: Socket, connection: Connection | undefined): Socket[] {
  const secureSocket = connection?.secureSocket;
  return secureSocket ? [socket, secureSocket] : [socket];
}

/**
 * Postpones reading until the returned function is called. Also resumes if the client sends FIN, because that may be a
 * disconnect.
 */
function postponeReadingForBurst(
  connection: Connection,
  startReading: (unreadData: Buffer) => void,
): () => void {
  const resumeReading = postponeReading(connection, startReading, () => {
    resumeReading();
    connection.consumer.onEnd();
  });
  return resumeReading;
}
