// Connects the transport to the responders. The engine receives commands and emits events, on the test's thread or in a
// worker.
import type { Socket } from 'node:net';
import { fixedRoutesResponder } from '../responders/fixed-routes/index.ts';
import { createHttpbinResponder } from '../responders/httpbin/index.ts';
import type { EngineActivity } from '../model/activity.ts';
import type { EngineCommand, EngineHandle, PreparedReset, EngineTransition } from '../model/commands.ts';
import type { SocketFault } from '../model/disturbance/fault.ts';
import { type Header, mergeHeaders } from '../model/headers.ts';
import type { Handler } from '../model/reply/reply.ts';
import type { HeadData } from '../model/request/request.ts';
import { getCapabilities, formatAuthority, type EngineSettings } from '../model/settings.ts';
import { describePendingOperation } from '../platform/pending-operations.ts';
import { loadModule } from '../platform/load.ts';
import { MonotonicOffset } from '../platform/monotonic-offset.ts';
import { waitForIterationEnd } from '../platform/event-loop.ts';
import { ConnectionAcceptor } from '../transport/accept/connection-acceptor.ts';
import { ListeningSockets } from '../transport/accept/listening-sockets.ts';
import type { EventSink, ServerContext } from '../transport/connection/server-context.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { handleReplyError } from '../transport/exchange/sender.ts';
import { addCorsHeaders } from './cors.ts';
import { DisturbanceRunner } from './disturbance-runner.ts';
import { runCoroutine } from './coroutine.ts';
import { loadHandler } from './handler-module.ts';
import { Interceptions } from './interceptions.ts';
import { RouteTable } from './route-table.ts';
import { type Responders, RequestRouter } from './request-router.ts';
import { reportUnmatchedIncompleteRequest } from './unmatched.ts';

/** Creates an engine, and resolves once it is listening. */
export async function startEngine(settings: EngineSettings, eventSink: EventSink): Promise<EngineHandle> {
  const handler =
    typeof settings.handler === 'string' ? await loadHandler(settings.handler) : settings.handler;
  // Load `node:http2` now, before a client can load it under fake timers. It would then keep the fake `setImmediate`,
  // and HTTP/2 connections would stall.
  if (settings.http2) loadModule('node:http2');
  const engine = new Engine(settings, eventSink, handler);
  // Listen directly, because `transitionTo('online')` runs asynchronously, and Jest's open-handle check detects only
  // handles that are opened on the test's own stack.
  await engine.openListeningSockets();
  return engine;
}

class Engine implements ServerContext, EngineHandle {
  settings: EngineSettings;
  readonly eventSink: EventSink;
  readonly backendDestroyCallbacks = new Set<() => void>();
  readonly arrivalOffset = new MonotonicOffset();
  epoch = 0;
  readonly #connectionAcceptor = new ConnectionAcceptor(this, (exchange) => this.#handleExchange(exchange));
  readonly #listeningSockets: ListeningSockets;
  #responders: Responders;
  #disturbanceRunner = new DisturbanceRunner();
  #connectionFaults: { readonly fault: SocketFault; remainingCount: number }[] = [];
  #lastRequestId = 0;
  #transitionQueue: Promise<unknown> = Promise.resolve();

  constructor(settings: EngineSettings, eventSink: EventSink, handler: Handler<unknown> | undefined) {
    this.settings = settings;
    this.eventSink = eventSink;
    this.#listeningSockets = new ListeningSockets(settings, (socket) =>
      this.#connectionAcceptor.acceptSocket(socket),
    );
    const builtInResponders = settings.httpbin ? [createHttpbinResponder()] : [];
    if (settings.fixedRoutes) builtInResponders.push(fixedRoutesResponder);
    this.#responders = {
      routes: new RouteTable(),
      handler,
      builtInResponders,
      capabilities: getCapabilities(settings),
      interceptions: new Interceptions(),
    };
  }

  get port(): number {
    return this.#listeningSockets.port;
  }

  get authority(): string {
    return formatAuthority(this.settings, this.port);
  }

  openListeningSockets(): Promise<void> {
    return this.#listeningSockets.startListening();
  }

  dispatchCommand(command: EngineCommand): void {
    const { routes, interceptions } = this.#responders;
    switch (command.type) {
      case 'add-route':
        routes.addRoute(command.route);
        return interceptions.notifyRouteChange();
      case 'add-disturbance':
        return this.#disturbanceRunner.table.addRoute(command.route);
      case 'abandon-route':
        return interceptions.markPendingRemoval(command.route, () =>
          this.dispatchCommand({ ...command, type: 'remove-route' }),
        );
      case 'remove-route':
        routes.removeRoute(command.route);
        this.#disturbanceRunner.table.removeRoute(command.route);
        return interceptions.completeRemoval(command.route);
      case 'answer':
        return interceptions.resumeRequest(command.id, command.reply);
      case 'fail-connections':
        return void this.#connectionFaults.push({ fault: command.fault, remainingCount: command.times });
      case 'replace-tls':
        return void (this.settings = { ...this.settings, tls: command.tls });
      case 'reset':
        this.epoch++;
        this.#connectionFaults = [];
        this.#disturbanceRunner.abandonLateExchanges();
        this.#disturbanceRunner = new DisturbanceRunner();
        this.#responders = { ...this.#responders, routes: new RouteTable() };
    }
  }

  prepareReset(): PreparedReset {
    return { commit: () => this.dispatchCommand({ type: 'reset' }), cancel: () => true };
  }

  transitionTo(transition: EngineTransition): Promise<void> {
    // Queue the transition, so that transitions run one at a time, and never synchronously inside the engine code whose
    // event caused this call.
    const completion = this.#transitionQueue.then(async () => {
      if (transition === 'online') return this.openListeningSockets();
      const dropConnections = (): Promise<void> => {
        this.#disturbanceRunner.attachLateExchanges();
        for (const destroyBackendConnection of this.backendDestroyCallbacks) destroyBackendConnection();
        return this.#connectionAcceptor.dropConnections(
          transition === 'close' ? 'The server was closed.' : 'The server dropped its connections.',
          this.#listeningSockets.isOpen,
        );
      };
      // Block new connections before dropping the open ones, so that a client that reconnects immediately hangs too.
      if (transition === 'hang') return this.#listeningSockets.blockConnections().finally(dropConnections);
      const closed = transition === 'drop' ? undefined : this.#listeningSockets.close();
      await Promise.all([dropConnections(), closed]);
    });
    this.#transitionQueue = completion.catch(() => undefined);
    return completion;
  }

  async getActivity(): Promise<EngineActivity> {
    await this.#transitionQueue;
    await waitForIterationEnd();
    return { ...this.#connectionAcceptor.activity, pendingOperation: describePendingOperation() };
  }

  getSockets(): Socket[][] {
    return this.#connectionAcceptor.socketLayers;
  }

  setClockOffset(): void {
    // No-op: on the test's thread, the engine reads the same clocks as the test.
  }

  flushEvents(): void {
    // No-op: on the test's thread, events are delivered synchronously.
  }

  allocateRequestId(): number {
    return ++this.#lastRequestId;
  }

  takeSocketFault(at: SocketFault['at']): SocketFault | undefined {
    const [nextEntry] = this.#connectionFaults;
    if (nextEntry?.fault.at !== at) return undefined;
    if (--nextEntry.remainingCount === 0) this.#connectionFaults.shift();
    this.eventSink.emit({ type: 'connection-fault', epoch: this.epoch });
    return nextEntry.fault;
  }

  addServerHeaders(head: HeadData, replyHeaders: readonly Header[]): readonly Header[] {
    const { cors, headers } = this.settings;
    return cors && head.method !== 'CONNECT'
      ? addCorsHeaders(head, headers, replyHeaders)
      : mergeHeaders(headers, replyHeaders);
  }

  reportIncompleteRequest(head: HeadData, cause: string): void {
    try {
      reportUnmatchedIncompleteRequest(this, head, this.#responders.routes, cause);
    } catch (error) {
      this.eventSink.emit({ type: 'error', head, error });
    }
  }

  #handleExchange(exchange: OpenExchange): void {
    const router = new RequestRouter(exchange, this.#responders);
    if (this.#disturbanceRunner.table.active.size === 0) return router.start();
    runCoroutine(
      this.#disturbanceRunner.injectDisturbance(exchange, () => router.start()),
      (error) => handleReplyError(exchange, error),
    );
  }
}
