// The test thread's proxy for an engine that runs in a worker thread.
import type { Socket } from 'node:net';
import type { Worker } from 'node:worker_threads';
import { type EngineActivity, NO_ACTIVITY } from '../model/activity.ts';
import type { EngineCommand, EngineHandle, PreparedReset, EngineTransition } from '../model/commands.ts';
import { sanitizeLine } from '../model/escape.ts';
import type { EngineEvent } from '../model/event.ts';
import type { StreamContent } from '../model/reply/content.ts';
import { parsePath } from '../model/request/recorded-request.ts';
import type { HeadData } from '../model/request/request.ts';
import type { EngineSettings } from '../model/settings.ts';
import { isObject, getErrorMessage } from '../model/values.ts';
import { scheduleAt, keepProcessAlive, now } from '../platform/clock.ts';
import { trackOperation } from '../platform/pending-operations.ts';
import { loadModule, resolveDistPath } from '../platform/load.ts';
import { getNativeProcess } from '../platform/native.ts';
import { runAsServer, runInRealTime } from '../platform/virtual-time.ts';
import { waitForIterationEnd } from '../platform/event-loop.ts';
import { openSequence, type ChunkSource } from '../transport/exchange/chunk-source.ts';
import { BatchReceiver } from './batch-receiver.ts';
import { unpackCertificate } from './certificates.ts';
import { type PackedError, packError, unpackError } from './errors.ts';
import { explainReferenceError } from './inline-function.ts';
import { wrapAsBuffer, type MessageFromWorker, type MessageToWorker, type WorkerData } from './messages.ts';
import { convertCommand, convertSettings, PACK_CONVERTER } from './packing.ts';
import { prepareWorkerReset } from './reset-decision.ts';
import { getContainerKind } from './state/containers.ts';
import { StateMirror } from './state/state-mirror.ts';
import { BLOCKED_TIMEOUT_MS, Watchdog } from './watchdog.ts';

/**
 * How long `close()` waits for `worker.terminate()`. A thread cannot end during a native call, nor while one of its
 * jobs waits in a thread pool that is full.
 */
const TERMINATE_TIMEOUT_MS = 1000;
/** Replaces `TERMINATE_TIMEOUT_MS` when the worker has already been blocked for `BLOCKED_TIMEOUT_MS`. */
const BLOCKED_TERMINATE_TIMEOUT_MS = 500;

/** The options that apply only to a forked server. */
export interface WorkerEngineOptions {
  readonly history: { readonly bytes: number };
  /** Whether the test passed the `state` option. If so, the handlers' changes are copied back to that object. */
  readonly hasState: boolean;
}

/** Receives the worker's events and errors on the test's thread. */
export interface WorkerListener {
  onEvent(event: EngineEvent): void;
  /**
   * Called with an error in user code that belongs to no request. `context` is a sentence that states where it
   * occurred.
   */
  onBackgroundError(error: unknown, context: string): void;
  onWorkerFailure(error: Error): void;
}

/** Starts an engine in a worker thread. Resolves once the engine is listening. */
export async function startWorkerEngine(
  settings: EngineSettings,
  options: WorkerEngineOptions,
  listener: WorkerListener,
): Promise<EngineHandle> {
  // `runInRealTime` makes `fastForward` wait for this worker only while a call to it is pending.
  const engine = runInRealTime(() => new WorkerEngineProxy(settings, options, listener));
  await engine.waitUntilStarted().finally(trackOperation('a server was still starting'));
  return engine;
}

class WorkerEngineProxy implements EngineHandle {
  port = 0;
  readonly #listener: WorkerListener;
  readonly #worker: Worker;
  readonly #receiver: BatchReceiver;
  readonly #stateMirror: StateMirror | undefined;
  readonly #pendingCalls = new Map<number, (error?: { readonly cause: unknown }) => void>();
  /** The body streams of replies to intercepted requests, by request id. */
  readonly #sources = new Map<number, ChunkSource>();
  #activity = NO_ACTIVITY;
  #clockOffsetMs: number | undefined;
  #lastCallId = 0;
  #messageCount = 0;
  #lastHead: HeadData | undefined;
  #uncaughtError: unknown;
  #state: 'starting' | 'running' | 'closing' | Error = 'starting';

  constructor(
    originalSettings: EngineSettings,
    { history, hasState }: WorkerEngineOptions,
    listener: WorkerListener,
  ) {
    const { Worker } = loadModule('node:worker_threads');
    const packedSettings = convertSettings(originalSettings, PACK_CONVERTER);
    if (hasState && getContainerKind(originalSettings.state)) {
      const onConflict = (error: Error): void =>
        listener.onBackgroundError(error, 'This error was detected while copying state.');
      this.#stateMirror = new StateMirror(originalSettings.state as object, onConflict);
    }
    this.#receiver = new BatchReceiver(history.bytes, (message) => this.#handleMessage(message));
    const channel = this.#receiver.workerEnd;
    const stateChannel = this.#stateMirror?.getWorkerEnd();
    try {
      this.#worker = new Worker(resolveDistPath('worker.js'), {
        workerData: { settings: packedSettings, channel, stateChannel } satisfies WorkerData,
        transferList: stateChannel ? [channel.port, stateChannel.port] : [channel.port],
        // Clear `execArgv`, because loaders such as tsx slow startup. Inherit it for a handler module, which may need a
        // loader, and under `--permission`, which the worker would otherwise lose.
        execArgv:
          typeof originalSettings.handler === 'string' || 'permission' in getNativeProcess() ? undefined : [],
      });
    } catch (cause) {
      this.#receiver.dispose();
      this.#stateMirror?.close();
      if (!isObject(cause) || cause.name !== 'DataCloneError') throw cause;
      const explanation = 'With forked, state is copied to a worker thread, so it can hold only data';
      throw new TypeError(`${explanation}: ${getErrorMessage(cause)} Put functions in a handler module.`, {
        cause,
      });
    }
    this.#listener = listener;
    this.#worker.on('error', (error) => {
      this.flushEvents();
      const cause =
        isObject(error) && error.message ? explainReferenceError(error) : (this.#uncaughtError ?? error);
      this.#handleWorkerFailure(`died: ${getErrorMessage(cause)}`, cause);
    });
    this.#worker.on('exit', (code) => {
      if (this.#state !== 'closing') this.flushEvents();
      this.#handleWorkerFailure(`died: it exited with code ${code}`);
      this.#receiver.dispose();
    });
    if (packedSettings.unref) this.#worker.unref();
  }

  async waitUntilStarted(): Promise<void> {
    try {
      await this.#waitForCall(0);
      this.#state = 'running';
    } catch (error) {
      await this.#terminateWorker();
      throw error;
    }
  }

  dispatchCommand(command: EngineCommand): void {
    const convertStream = (content: StreamContent): StreamContent =>
      command.type === 'answer'
        ? this.#registerStream(command.id, content)
        : PACK_CONVERTER.convertStream(content);
    this.#postMessage(convertCommand(command, { ...PACK_CONVERTER, convertStream }));
  }

  prepareReset(): PreparedReset {
    return prepareWorkerReset((decision) => this.#postMessage({ type: 'prepare-reset', decision }));
  }

  async transitionTo(to: EngineTransition): Promise<void> {
    if (typeof this.#state !== 'string') {
      if (to === 'close') return this.#terminateWorker();
      throw this.#state;
    }
    const callId = ++this.#lastCallId;
    this.#postMessage({ type: 'transition', to, callId });
    const watchdog = new Watchdog(() => {
      this.flushEvents();
      this.#postMessage({ type: 'ping' });
      return this.#messageCount;
    });
    if (to === 'close') return this.#closeWorker(callId, watchdog);
    watchdog.onBlocked = () => {
      const message = `The server's worker thread has been blocked for ${BLOCKED_TIMEOUT_MS} ms, so this call takes effect only when it resumes. ${this.#describeLastRequest()}`;
      this.#pendingCalls.get(callId)?.({ cause: new Error(message) });
    };
    return this.#waitForCall(callId).finally(() => watchdog.stop());
  }

  async getActivity(): Promise<EngineActivity> {
    if (typeof this.#state !== 'string') throw this.#state;
    if (this.#state === 'running') {
      this.#postMessage({ type: 'get-activity', callId: ++this.#lastCallId });
      await this.#waitForCall(this.#lastCallId);
    }
    await waitForIterationEnd();
    return this.#state === 'closing' ? NO_ACTIVITY : this.#activity;
  }

  getSockets(): Socket[][] {
    return [];
  }

  setClockOffset(clockOffsetMs: number | undefined): void {
    if (clockOffsetMs !== this.#clockOffsetMs)
      this.#postMessage({ type: 'set-clock-offset', clockOffsetMs: (this.#clockOffsetMs = clockOffsetMs) });
  }

  flushEvents(): void {
    this.#stateMirror?.drain();
    this.#receiver.drain();
  }

  #postMessage(message: MessageToWorker): void {
    this.#receiver.port.postMessage(message);
  }

  async #closeWorker(callId: number, watchdog: Watchdog): Promise<void> {
    let timeoutMs = TERMINATE_TIMEOUT_MS;
    // Stop waiting for a slow close. A worker that responds to pings has already handled the close message, and has
    // emitted the events of all its requests.
    watchdog.onSlow = () => this.#pendingCalls.get(callId)?.();
    watchdog.onBlocked = () => {
      timeoutMs = BLOCKED_TERMINATE_TIMEOUT_MS;
      this.#handleWorkerFailure(
        `was terminated, because it stayed blocked for ${BLOCKED_TIMEOUT_MS} ms after close(). ` +
          `The journal and state may lack what happened while it was blocked. ${this.#describeLastRequest()}`,
      );
    };
    // If the worker fails meanwhile, `onWorkerFailure` receives the error, and the server still closes.
    await this.#waitForCall(callId).catch(() => undefined);
    watchdog.stop();
    return new Promise((resolve, reject) => {
      this.#terminateWorker()
        .then(resolve, reject)
        .finally(scheduleAt(now() + timeoutMs, resolve));
    });
  }

  #describeLastRequest(): string {
    const head = this.#lastHead;
    return head
      ? `Its last request was ${sanitizeLine(`${head.method} ${parsePath(head.target)}`)}.`
      : 'It had received no request.';
  }

  async #waitForCall(callId: number): Promise<void> {
    const releaseKeepAlive = keepProcessAlive();
    const failure = await new Promise<{ readonly cause: unknown } | undefined>((resolve) =>
      this.#pendingCalls.set(callId, resolve),
    );
    this.#pendingCalls.delete(callId);
    releaseKeepAlive();
    if (failure) throw failure.cause;
  }

  async #terminateWorker(): Promise<void> {
    this.flushEvents();
    this.#state = 'closing';
    for (const settleCall of this.#pendingCalls.values()) settleCall();
    for (const source of this.#sources.values()) source.cancel();
    this.#receiver.close();
    this.#stateMirror?.close();
    this.#worker.ref();
    await this.#worker.terminate();
  }

  /** `description` completes the error message "The server's worker thread …". */
  #handleWorkerFailure(description: string, cause?: unknown): void {
    if (this.#state !== 'starting' && this.#state !== 'running') return;
    this.flushEvents();
    this.#stateMirror?.close();
    const error = new Error(`The server's worker thread ${description}`, { cause });
    const wasRunning = this.#state === 'running';
    this.#state = error;
    for (const settleCall of this.#pendingCalls.values()) settleCall({ cause: error });
    if (wasRunning) this.#listener.onWorkerFailure(error);
  }

  #handleMessage(message: MessageFromWorker): void {
    this.#messageCount++;
    if (message.type === 'pong') return;
    if (message.type === 'head') this.#lastHead = message.head;
    if (message.type === 'uncaught') return void (this.#uncaughtError = unpackError(message.error));
    if (message.type === 'activity') return void (this.#activity = message.activity);
    if (message.type === 'pull') return void runAsServer(() => this.#sendNextChunk(message.streamId));
    if (message.type === 'done') {
      this.port ||= message.port;
      return this.#pendingCalls.get(message.callId)?.(message.error && { cause: unpackError(message.error) });
    }
    if (message.type === 'end') {
      this.#sources.get(message.id)?.cancel();
      this.#sources.delete(message.id);
    }
    runAsServer(() => this.#listener.onEvent(unpackEvent(unpackCertificate(message))));
  }

  #registerStream(streamId: number, content: StreamContent): StreamContent {
    this.#sources.set(
      streamId,
      openSequence(content, (error) =>
        this.#listener.onBackgroundError(error, "This error was thrown when a reply's body was cancelled."),
      ),
    );
    return { kind: content.kind === 'raw' ? 'raw' : 'stream', items: { streamId } };
  }

  async #sendNextChunk(streamId: number): Promise<void> {
    try {
      const bytes = await this.#sources.get(streamId)?.next();
      // Copy `bytes`, or the structured clone would include the whole pool that the Buffer is a slice of.
      this.#postMessage({ type: 'chunk', streamId, bytes: bytes && new Uint8Array(bytes) });
    } catch (error) {
      this.#postMessage({ type: 'chunk', streamId, error: packError(error) });
    }
  }
}

/** Restores what an event loses between threads: its Buffers, its error and its frozen objects. */
function unpackEvent(event: EngineEvent): EngineEvent {
  if ('connection' in event) Object.freeze(event.connection);
  switch (event.type) {
    case 'head':
      Object.freeze(Object.freeze(event.head.connection).tls);
      return event;
    case 'body':
      return { ...event, body: { ...event.body, bytes: wrapAsBuffer(event.body.bytes) } };
    case 'bad-request':
      return { ...event, bytes: wrapAsBuffer(event.bytes) };
    case 'message':
      return typeof event.data === 'string' ? event : { ...event, data: wrapAsBuffer(event.data) };
    case 'error':
      return { ...event, error: unpackError(event.error as PackedError) };
    default:
      return event;
  }
}
