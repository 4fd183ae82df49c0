// The implementation of `TestServer`: a thin facade over the engine and the recorder.
import type { Observable } from 'rxjs';
import type { PreparedCapture } from '../capture/index.ts';
import { addOpenServer, type OpenServer } from '../idle-detection/open-servers.ts';
import type { EngineHandle, EngineTransition } from '../model/commands.ts';
import type { Exchange, ServerEvent } from '../model/event.ts';
import type { ReceivedRequest } from '../model/request/request.ts';
import { getCapabilities, formatAuthority, type EngineSettings } from '../model/settings.ts';
import type { TlsSettings } from '../model/tls-settings.ts';
import { CallSite } from '../platform/caller.ts';
import { trackOperation } from '../platform/pending-operations.ts';
import { getClockOffset } from '../platform/virtual-time.ts';
import { ABORT_POLL_COUNT, waitForIoPoll } from '../platform/event-loop.ts';
import type { ServerTls } from '../tls/index.ts';
import { RequestDrain } from './request-drain.ts';
import { checkFailConnections, checkOfflineOptions } from './check-options.ts';
import type { RunHooks } from './run-hooks.ts';
import type { Recorder } from './journal/recorder.ts';
import type { WaitCriteria } from './journal/wait-queue.ts';
import { createProxyVariables } from './proxy-variables.ts';
import { ResetController } from './reset-controller.ts';
import { RouteRegistry } from './route-registry.ts';
import { checkSettleOptions, SettleWait } from './settle.ts';
import type { Intercepted, Route, Stats, TestServer } from './test-server.ts';
import { buildServerUrl } from './url.ts';
import { FinalReport } from './verification/final-report.ts';
import { Verifier } from './verification/verifier.ts';
import { checkWaitArguments } from './check-wait.ts';

/** The components that `startServer` creates for a `RunningServer`. */
export interface ServerComponents {
  readonly settings: EngineSettings;
  readonly options: { readonly strict: boolean; readonly forked: boolean };
  readonly engine: EngineHandle;
  readonly recorder: Recorder;
  readonly tls: ServerTls | undefined;
  readonly captureRegistration: PreparedCapture['registration'] | undefined;
  readonly hooks: RunHooks | undefined;
  /** Disposed when the server has closed. */
  readonly resources: DisposableStack;
}

/**
 * The number of I/O polls that a client needs to observe a closed connection: it reads the FIN in one event-loop
 * iteration, and its connection pool handles the socket's `'close'` in the next.
 */
const CLOSE_PROPAGATION_POLL_COUNT = 2;

/** The `TestServer` that `serve` returns. Its methods are bound, so that `after(server.close)` works. */
export class RunningServer implements TestServer<unknown> {
  readonly uri: string;
  readonly origin: string;
  readonly address: string;
  readonly port: number;
  readonly #components: ServerComponents;
  readonly #routes: RouteRegistry;
  readonly #verifier: Verifier;
  readonly #resetController: ResetController;
  readonly #finalReport: FinalReport;
  readonly #openServer: OpenServer;
  readonly #unregisterServer: () => void;
  #closePromise: Promise<void> | undefined;
  #workerError: Error | undefined;

  constructor(components: ServerComponents) {
    const { settings, engine, recorder } = components;
    this.#components = components;
    this.#routes = new RouteRegistry(engine, recorder, getCapabilities(settings), components.options.forked);
    this.#verifier = new Verifier(components.options.strict, components.hooks);
    if (components.hooks) this.#routes.installHooks(components.hooks);
    if (components.captureRegistration)
      components.captureRegistration.resolver.takeFault = (host) =>
        this.#getSyncedRecorder().takeLookupFault(host);
    this.address = settings.socketPath ?? settings.address;
    this.port = engine.port;
    this.origin = `${settings.tls ? 'https' : 'http'}://${formatAuthority(settings, this.port)}`;
    this.uri = `${this.origin}/`;
    recorder.flushEvents = () => void this.#getSyncedRecorder();
    this.#resetController = new ResetController({
      engine,
      recorder,
      routes: this.#routes,
      verifier: this.#verifier,
      drainRequests: () =>
        new RequestDrain(this.#openServer).waitForRequests().then(() => !this.#closePromise),
    });
    this.#finalReport = new FinalReport(recorder, this.#verifier);
    if (settings.unref) this.#finalReport.registerExitCheck();
    this.#openServer = {
      engine,
      address: this.address,
      isForked: components.options.forked,
      creationClock: getClockOffset(),
      isConnectHanging: false,
      settleCallCount: 0,
      hasPendingWait: () => recorder.journal.hasWaitWithTimeout,
      addError: (error, context) => this.#getSyncedRecorder().errors.add(error, context),
      shutDown: () => this.shutDown(),
    };
    this.#unregisterServer = addOpenServer(this.#openServer);
  }

  get directory(): string {
    const { directory } = this.#components.settings;
    if (!directory) throw new TypeError('server.directory needs the directory option: a path, or true.');
    return directory.root;
  }

  get tls(): ServerTls {
    if (!this.#components.tls) throw new TypeError('server.tls needs the option https: true.');
    return this.#components.tls;
  }

  get env(): Readonly<Record<string, string>> {
    if (this.#components.settings.socketPath !== undefined)
      throw new TypeError('server.env requires a TCP port for the proxy URL. Omit socketPath.');
    return { ...createProxyVariables(this.url('', { scheme: 'http' })), ...this.#components.tls?.env };
  }

  get requests$(): Observable<ReceivedRequest> {
    return this.#components.recorder.requests.observable;
  }

  get exchanges$(): Observable<Exchange> {
    return this.#components.recorder.exchanges.observable;
  }

  get events$(): Observable<ServerEvent> {
    return this.#components.recorder.events.observable;
  }

  get requests(): readonly ReceivedRequest[] {
    return this.#getSyncedRecorder().journal.requests.items;
  }

  get exchanges(): readonly Exchange[] {
    return this.#getSyncedRecorder().journal.exchanges.items;
  }

  get stats(): Stats {
    return this.#getSyncedRecorder().stats;
  }

  readonly url = (path: unknown = '/', options: unknown = {}): string =>
    buildServerUrl(this.uri, path, options);

  readonly nextRequest = (pattern?: unknown, options: unknown = {}): Promise<ReceivedRequest> => {
    const criteria = this.#checkWaitArguments('nextRequest', pattern, options);
    if (criteria.signal?.aborted) return Promise.reject(criteria.signal.reason as Error);
    return this.#getSyncedRecorder().journal.waitForRequest(criteria);
  };

  readonly nextExchange = (pattern?: unknown, options: unknown = {}): Promise<Exchange> => {
    const criteria = this.#checkWaitArguments('nextExchange', pattern, options);
    if (criteria.signal?.aborted) return Promise.reject(criteria.signal.reason as Error);
    return this.#getSyncedRecorder().journal.waitForExchange(criteria);
  };

  readonly settle = (options: unknown = {}): Promise<void> =>
    new SettleWait(this.#openServer).waitUntilSettled(checkSettleOptions(options));

  readonly timeline = (): string => this.#getSyncedRecorder().journal.formatTimeline().join('\n');

  readonly verify = (): void => {
    const problems = this.#verifier.formatAllProblems(this.#getSyncedRecorder().journal);
    if (problems !== undefined) throw new Error(problems);
  };

  readonly takeErrors = (): unknown[] => this.#getSyncedRecorder().errors.takeErrors();

  readonly route = (pattern: unknown, answer: unknown, options: unknown = {}): Route => {
    this.#assertOpen('route');
    return this.#routes.addRoute(pattern, answer, options, new CallSite(this.route));
  };

  readonly expect = (pattern: unknown, answer: unknown, options: unknown = {}): Route => {
    this.#assertOpen('expect');
    return this.#routes.addExpectation(pattern, answer, options, new CallSite(this.expect));
  };

  readonly disturb = (pattern: unknown, disturbance: unknown, options: unknown = {}): Route => {
    this.#assertOpen('disturb');
    return this.#routes.addDisturbance(pattern, disturbance, options, new CallSite(this.disturb));
  };

  readonly intercept = (pattern?: unknown): Observable<Intercepted> => {
    this.#resetController.commitPendingReset();
    return this.#routes.createInterception(pattern, new CallSite(this.intercept));
  };

  readonly failConnections = (rawFault: unknown, options: unknown = {}): void => {
    this.#assertOpen('failConnections');
    const { settings, captureRegistration, engine, recorder } = this.#components;
    const { fault, times, isOptional } = checkFailConnections(
      rawFault,
      options,
      settings,
      captureRegistration !== undefined,
    );
    if (fault.at !== 'lookup') engine.dispatchCommand({ type: 'fail-connections', fault, times });
    recorder.journal.verificationState.addFault({
      fault,
      times,
      isOptional,
      site: new CallSite(this.failConnections),
      injectionCount: 0,
    });
  };

  readonly dropConnections = (): Promise<void> => this.#runTransition('dropConnections', 'drop');
  readonly goOffline = (options?: unknown): Promise<void> =>
    this.#runTransition('goOffline', checkOfflineOptions(options, this.#components.settings));
  readonly goOnline = (): Promise<void> => this.#runTransition('goOnline', 'online');

  readonly reset = (): ReturnType<TestServer['reset']> => {
    this.#assertOpen('reset');
    return this.#resetController.reset();
  };

  readonly close = async (): Promise<void> => {
    await this.#drainAndClose();
    this.#finalReport.throwFailures();
  };

  /**
   * Closes the server after the test has thrown `testError`. Returns that error, with the server's failures appended.
   */
  async closeAfterError(testError: unknown): Promise<unknown> {
    await this.#drainAndClose();
    return this.#finalReport.appendFailures(testError);
  }

  /**
   * Closes the server when the `signal` option is aborted. A failure that no later `close()` throws is reported at
   * process exit.
   */
  async abort(): Promise<void> {
    await this.shutDown();
    this.#finalReport.registerExitCheckIfFailed();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Closes the server without throwing its failures, which a later `close()` throws. */
  shutDown(): Promise<void> {
    return (this.#closePromise ??= this.#closeAndRelease());
  }

  /**
   * Waits for the requests that this thread's clients have sent, if they could change the verification result. Never
   * rejects.
   */
  drainRequests(): Promise<void> | undefined {
    this.#resetController.commitPendingReset();
    return this.#verifier.shouldDrainRequests(this.#components.recorder.journal)
      ? new RequestDrain(this.#openServer).waitForRequests()
      : undefined;
  }

  /** Sends the engine the TLS settings that `tls.rotate()` created. */
  replaceTls(tls: TlsSettings): void {
    this.#assertOpen('rotate');
    this.#components.engine.dispatchCommand({ type: 'replace-tls', tls });
  }

  /** Records `error`, and ends the journal and the interceptions. */
  handleWorkerCrash(error: Error): void {
    this.#workerError = error;
    this.#components.recorder.errors.add(
      error,
      'The server has not responded to any request since this error.',
    );
    this.#components.recorder.end(error.message.replace(/^The/, 'the'), error);
    this.#routes.completeInterceptions(true);
  }

  #drainAndClose(): Promise<void> {
    return (this.#closePromise ??=
      this.drainRequests()?.then(() => this.#closeAndRelease()) ?? this.#closeAndRelease());
  }

  #closeAndRelease(): Promise<void> {
    return this.#closeEngine().finally(async () => {
      if (this.#components.captureRegistration) await this.#components.captureRegistration.endConnections();
      this.#components.recorder.end('the server was closed.');
      this.#routes.completeInterceptions(true);
      this.#unregisterServer();
      this.#components.resources.dispose();
    });
  }

  async #closeEngine(): Promise<void> {
    this.#resetController.commitPendingReset();
    // Poll for I/O first, so that an exchange that the client has just aborted is recorded as `'aborted'`, not
    // `'closed'`.
    for (let count = 0; count < ABORT_POLL_COUNT && this.#components.recorder.hasOpenExchanges; count++)
      await waitForIoPoll();
    await this.#endConnections('close');
  }

  #getSyncedRecorder(): Recorder {
    this.#resetController.commitPendingReset();
    this.#components.engine.flushEvents();
    return this.#components.recorder;
  }

  #checkWaitArguments(method: WaitCriteria['method'], pattern: unknown, options: unknown): WaitCriteria {
    return checkWaitArguments(
      { method, callee: this[method] },
      pattern,
      options,
      this.#components.recorder.errors,
    );
  }

  #assertOpen(method: string): void {
    this.#resetController.commitPendingReset();
    if (this.#closePromise) throw new Error(`${method}() was called after the server was closed.`);
    if (this.#workerError) throw this.#workerError;
  }

  async #runTransition(method: string, transition: EngineTransition): Promise<void> {
    this.#assertOpen(method);
    return transition === 'online' ? this.#transitionEngine(transition) : this.#endConnections(transition);
  }

  async #transitionEngine(transition: EngineTransition): Promise<void> {
    await this.#components.engine
      .transitionTo(transition)
      .finally(trackOperation('a server was still closing or going online'));
    if (transition !== 'drop') this.#openServer.isConnectHanging = transition === 'hang';
  }

  /**
   * Applies a `transition` that closes connections. Resolves once the clients on this thread have observed the close,
   * so that they do not reuse those connections.
   */
  async #endConnections(transition: EngineTransition): Promise<void> {
    // With `forked`, assume that there are connections. An exact count would require flushing the worker's events,
    // which can run slow subscribers and delay `transition` while clients keep sending.
    const mayHaveConnections =
      this.#components.options.forked || this.#components.recorder.stats.openConnections > 0;
    await this.#transitionEngine(transition);
    const hadLookups = this.#components.captureRegistration?.resolver.failPendingLookups();
    // After `'drop'`, always poll, because it also closes connections that `openConnections` does not include yet.
    if (!mayHaveConnections && transition !== 'drop' && !hadLookups) return;
    for (let pollCount = 0; pollCount < CLOSE_PROPAGATION_POLL_COUNT; pollCount++) await waitForIoPoll();
  }
}
