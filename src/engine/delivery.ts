// Attaches a reply's steps to its exchange, converts the reply's content to bytes or a stream, and sends it.
import { serveDirectory } from '../responders/static-files/directory.ts';
import { serveFile } from '../responders/static-files/file.ts';
import {
  checkStepsSupported,
  findStep,
  mergeSteps,
  isStreamRefused,
  type DisturbanceSteps,
} from '../model/disturbance/steps.ts';
import type { Mount } from '../model/reply/mount.ts';
import {
  EMPTY_RESPONSE,
  type CheckedReply,
  isReadyToSend,
  mergeResponses,
} from '../model/reply/response-spec.ts';
import type { RecordedRequest } from '../model/request/recorded-request.ts';
import type { BodyData } from '../model/request/request.ts';
import { getCapabilities } from '../model/settings.ts';
import type { OpenExchange } from '../transport/exchange/open-exchange.ts';
import { sendAnswer } from '../transport/exchange/sender.ts';
import { applyUploadPacing, injectUploadFault } from '../transport/exchange/upload-steps.ts';
import { awaitPromise, awaitCallback, type Coroutine } from './coroutine.ts';
import { forwardRequest } from './forward/forward.ts';
import { runListener } from './listener/run-listener.ts';
import { upgradeConnection } from './upgrade.ts';
import { openWebSocket } from './websocket.ts';

/**
 * A reply that `deliverReply` returns to the router instead of sending it. The router applies a 'rewrite'. The other
 * kinds are a directory's error response, which is sent only if no later responder answers.
 */
export interface DeferredReply {
  readonly kind: 'directory-miss' | 'default-404' | 'rewrite';
  readonly reply: CheckedReply;
  /** Whether the directory did not serve the path because it resolves to a dotfile. */
  readonly isDotfile?: boolean;
}

/**
 * Adds a reply's `steps` to `exchange`. If they throttle or pause the upload, also waits until the request body is
 * complete or the reply has finished.
 */
export function* applySteps(exchange: OpenExchange, steps: DisturbanceSteps): Coroutine<void> {
  if (steps.length === 0) return;
  checkStepsSupported(steps, getCapabilities(exchange.server.settings));
  const uploadFinished = applyUploadPacing(exchange, steps);
  exchange.addSteps(steps);
  if (uploadFinished) yield* awaitPromise(uploadFinished);
}

/** Waits for the complete request body. Never resumes if the upload is interrupted. */
export function awaitBody(exchange: OpenExchange): Coroutine<BodyData> {
  const { upload } = exchange;
  exchange.sendContinue();
  // Let the rest of the body arrive: an `early` handler may have stopped reading it partway, and then declined the
  // request.
  upload.releaseBackpressure();
  return awaitCallback((resume) => upload.callWhenEnded(() => upload.body?.complete && resume(upload.body)));
}

/** Sends `reply`. For a rewrite or a directory miss, returns a `DeferredReply` instead. */
export function* deliverReply(
  exchange: OpenExchange,
  reply: CheckedReply,
  request: RecordedRequest,
): Coroutine<DeferredReply | undefined> {
  const { spec } = reply;
  const { content } = spec;
  if (content.kind === 'directory')
    return yield* deliverFromDirectory(exchange, content.mount, reply, request);
  const isDelegated = content.kind === 'listener' || content.kind === 'forward' || content.kind === 'rewrite';
  if (isDelegated && isStreamRefused(exchange.getMergedSteps(reply.steps))) {
    yield* applySteps(exchange, reply.steps);
    return void sendAnswer(exchange, EMPTY_RESPONSE);
  }
  if (content.kind === 'rewrite') return { kind: 'rewrite', reply };
  yield* applySteps(exchange, reply.steps);
  if (isReadyToSend(spec)) return void sendAnswer(exchange, spec);
  switch (content.kind) {
    case 'file':
      sendAnswer(exchange, yield* awaitPromise(serveFile(content.path, request, spec)));
      break;
    case 'listener':
      runListener(content.run, exchange, request, spec);
      break;
    case 'forward':
      forwardRequest(content.backend, exchange, request, spec);
      break;
    case 'websocket':
      sendAnswer(
        exchange,
        mergeResponses(openWebSocket(content.run, exchange, request.freezeForUser(), spec.headers), spec),
      );
      break;
    case 'upgrade':
      sendAnswer(
        exchange,
        mergeResponses(upgradeConnection(content.run, exchange, request.freezeForUser()), spec),
      );
  }
  // Inject an upload fault without waiting for a response: a listener or a backend may read the whole body before it
  // responds.
  injectUploadFault(exchange);
  return undefined;
}

/**
 * Serves `request` from `mount`. The 'upload' steps always apply. The other steps apply only if the directory answers,
 * or if an upload fault replaces the response.
 */
function* deliverFromDirectory(
  exchange: OpenExchange,
  mount: Mount<CheckedReply>,
  { spec, steps }: CheckedReply,
  request: RecordedRequest,
): Coroutine<DeferredReply | undefined> {
  const pacingSteps = steps.filter(({ at, action }) => at === 'upload' && action !== 'fault');
  const otherSteps = steps.filter((step) => !pacingSteps.includes(step));
  yield* applySteps(exchange, findStep(steps, 'fault', 'upload') ? steps : pacingSteps);
  if (injectUploadFault(exchange)) return undefined;
  const directoryResult = yield* awaitPromise(serveDirectory(mount, request, spec));
  const reply = {
    spec: directoryResult.reply.spec,
    steps: mergeSteps(directoryResult.reply.steps, otherSteps),
  };
  if (directoryResult.isFinal) return yield* deliverReply(exchange, reply, request);
  const kind = reply.spec.status === 404 && !mount.errorPages.has(404) ? 'default-404' : 'directory-miss';
  return { kind, reply, isDotfile: directoryResult.isDotfile };
}
