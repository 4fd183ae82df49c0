// The worker thread's entry point. Runs an engine, and posts its events to the test's thread.
import { setImmediate } from 'node:timers';
import { receiveMessageOnPort, workerData } from 'node:worker_threads';
import { startEngine } from '../engine/engine.ts';
import { loadHandler } from '../engine/handler-module.ts';
import type { EngineHandle } from '../model/commands.ts';
import { needsTimestamp, type EngineEvent } from '../model/event.ts';
import type { StreamContent } from '../model/reply/content.ts';
import { getVirtualTime } from '../platform/server-clock.ts';
import { setWorkerClockOffset } from '../platform/virtual-time.ts';
import { ABORT_POLL_COUNT, waitForIoPoll } from '../platform/event-loop.ts';
import { BatchSender } from './batch-sender.ts';
import { packCertificate } from './certificates.ts';
import { packError, unpackError } from './errors.ts';
import { explainReferenceError } from './inline-function.ts';
import type { MessageFromWorker, MessageToWorker, WorkerData } from './messages.ts';
import { convertCommand, type ValueConverter, convertSettings, UNPACK_CONVERTER } from './packing.ts';
import { waitForCommit } from './reset-decision.ts';
import { StatePublisher } from './state/state-publisher.ts';

const { settings, channel, stateChannel } = workerData as WorkerData;
const { port } = channel;
const sender = new BatchSender(channel);
const statePublisher = stateChannel && new StatePublisher(stateChannel);
const pendingPulls = new Map<number, (chunk: Extract<MessageToWorker, { type: 'chunk' }>) => void>();
let engine: EngineHandle | undefined;
let isFlushScheduled = false;
let hasRunUserCode = false;

const WORKER_CONVERTER: ValueConverter = {
  ...UNPACK_CONVERTER,
  convertFunction: (name, value) =>
    wrapUserFunction(UNPACK_CONVERTER.convertFunction(name, value) as () => unknown),
  convertStream: createRemoteStream,
};

function queueMessage(message: MessageFromWorker): void {
  // Messages are posted in batches: before bytes are next sent or user code runs, or else at the end of this event loop
  // iteration. `setImmediate` is safe here, because a test cannot fake this thread's timers.
  sender.add(message);
  if (isFlushScheduled) return;
  isFlushScheduled = true;
  setImmediate(() => {
    isFlushScheduled = false;
    if (!sender.isEmpty) flushMessages();
  });
}

function flushMessages(): void {
  if (hasRunUserCode) statePublisher?.publishOrDeferChanges();
  sender.flush();
}

/** Posts the queued messages and the changes to `state`. Unlike `flushMessages`, never defers the scan of `state`. */
function flushMessagesAndState(): void {
  statePublisher?.publishChanges();
  sender.flush();
}

/** Wraps `callback` to post the queued events before each call, because user code may block this thread. */
function wrapUserFunction<Callback extends (...values: never[]) => unknown>(callback: Callback): Callback {
  return new Proxy(callback, {
    apply(target, receiver, values): unknown {
      hasRunUserCode = true;
      statePublisher?.onUserCodeCall();
      sender.flush();
      return Reflect.apply(target, receiver, values);
    },
  });
}

function emitEvent(originalEvent: EngineEvent): void {
  const event = packCertificate(originalEvent);
  if (needsTimestamp(event)) queueMessage({ type: 'time', time: getVirtualTime() });
  queueMessage(
    event.type === 'error' ? { ...event, error: packError(explainReferenceError(event.error)) } : event,
  );
  // Post the event immediately, because user code that is already running (a listener, an early handler or a WebSocket
  // function) receives this data next, and may block the thread.
  if (hasRunUserCode && (event.type === 'message' || (event.type === 'body' && event.body.bytes.length > 0)))
    sender.flush();
}

function drainCommands(): void {
  for (let received = receiveMessageOnPort(port); received; received = receiveMessageOnPort(port))
    handleCommand(received.message as MessageToWorker);
}

function handleCommand(message: MessageToWorker): void {
  if (message.type === 'chunk') return pendingPulls.get(message.streamId)?.(message);
  if (message.type === 'ping') return queueMessage({ type: 'pong' });
  if (message.type === 'set-clock-offset') return setWorkerClockOffset(message.clockOffsetMs);
  if (message.type === 'prepare-reset')
    return waitForCommit(message.decision) ? engine?.dispatchCommand({ type: 'reset' }) : undefined;
  if (message.type === 'get-activity') {
    return respondToCall(
      message.callId,
      engine?.getActivity().then((activity) => queueMessage({ type: 'activity', activity })),
    );
  }
  if (message.type === 'transition') {
    return respondToCall(
      message.callId,
      message.to === 'close' ? closeEngine() : engine?.transitionTo(message.to),
    );
  }
  engine?.dispatchCommand(convertCommand(message, WORKER_CONVERTER));
}

async function closeEngine(): Promise<void> {
  // Poll for I/O before closing, because the close message may have arrived before a FIN that a client sent earlier.
  for (let count = 0; count < ABORT_POLL_COUNT; count++) await waitForIoPoll();
  await engine?.transitionTo('close');
  await waitForStdioFlush();
  statePublisher?.publishChanges();
}

/**
 * Resolves once stdout and stderr are flushed. Handlers' output stays buffered in the worker while the test's thread is
 * blocked, and would be lost on termination.
 */
function waitForStdioFlush(): Promise<unknown> {
  const pendingStreams = [process.stdout, process.stderr].filter(({ writableLength }) => writableLength > 0);
  return Promise.all(pendingStreams.map((stream) => new Promise((resolve) => stream.write('', resolve))));
}

function respondToCall(callId: number, operation: Promise<unknown> | undefined): void {
  operation?.then(
    () => queueMessage({ type: 'done', callId, port: engine?.port ?? 0 }),
    (error: unknown) => queueMessage({ type: 'done', callId, port: 0, error: packError(error) }),
  );
}

/** Returns a copy of `content` whose `items` pulls one chunk at a time from the sequence on the test's thread. */
function createRemoteStream(content: StreamContent): StreamContent {
  const { streamId } = content.items as { streamId: number };
  const items: AsyncIterableIterator<Uint8Array> = {
    [Symbol.asyncIterator]: () => items,
    async next() {
      queueMessage({ type: 'pull', streamId });
      const { bytes, error } = await new Promise<Extract<MessageToWorker, { type: 'chunk' }>>((resolve) =>
        pendingPulls.set(streamId, resolve),
      );
      if (error) throw unpackError(error);
      return bytes ? { done: false, value: bytes } : { done: true, value: undefined };
    },
    return() {
      pendingPulls.delete(streamId);
      return Promise.resolve({ done: true, value: undefined });
    },
  };
  return { ...content, items };
}

async function startWorker(): Promise<void> {
  const unpackedSettings = convertSettings(settings, WORKER_CONVERTER);
  const handler =
    typeof unpackedSettings.handler === 'string'
      ? wrapUserFunction(await loadHandler(unpackedSettings.handler))
      : unpackedSettings.handler;
  // `unref` is applied on the test's thread, which controls whether the worker keeps the process alive.
  engine = await startEngine(
    { ...unpackedSettings, handler, unref: false },
    { isSynchronous: false, emit: emitEvent, flush: flushMessages, receiveCommands: drainCommands },
  );
}

// Suppress Node's warning about `USE_MAIN_CONTEXT_DEFAULT_LOADER`. `import()` in a copied function needs that feature,
// but the user did not enable it.
const emitWarning = process.emitWarning.bind(process) as (...values: unknown[]) => void;
process.emitWarning = (...values: unknown[]): void => {
  if (!String(values[0]).includes('USE_MAIN_CONTEXT_DEFAULT_LOADER')) emitWarning(...values);
};
// Post an uncaught error in packed form, because a `DOMException` arrives empty in the `Worker`'s `'error'` event.
process.on('uncaughtExceptionMonitor', (error) => {
  queueMessage({ type: 'uncaught', error: packError(explainReferenceError(error)) });
  flushMessagesAndState();
});
process.on('exit', flushMessagesAndState);
port.on('message', handleCommand);
respondToCall(0, startWorker());
