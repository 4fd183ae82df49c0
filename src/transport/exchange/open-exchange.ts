import { constants } from 'node:buffer';
import { isHttp2Effect } from '../../model/disturbance/fault.ts';
import {
  type FaultStep,
  findStep,
  mergeSteps,
  type DisturbanceSteps,
} from '../../model/disturbance/steps.ts';
import type { Outcome, SentResponse } from '../../model/event.ts';
import type { Header, RawHead } from '../../model/headers.ts';
import type { BodyData, HeadData } from '../../model/request/request.ts';
import { isObject, EMPTY_ARRAY } from '../../model/values.ts';
import { now } from '../../platform/clock.ts';
import { getClockOffset } from '../../platform/virtual-time.ts';
import type { Connection } from '../connection/connection.ts';
import { DELAY_BEFORE_RESET_MS } from '../connection/peer-state.ts';
import type { ServerContext } from '../connection/server-context.ts';
import { isBrowserRequest, preventResend } from './browser-resend.ts';
import { PendingWork } from './pending-work.ts';
import type { UpgradeReceiver, ReplyWriter } from './reply-writer.ts';
import {
  type ExchangeEvent,
  type ExchangeState,
  createTransitionError,
  EXCHANGE_TRANSITIONS,
} from './states.ts';
import { type ClientInput, Upload, type UploadOwner } from './upload.ts';

/** The fields of a request head that a protocol session has parsed. */
export interface ParsedHead extends Pick<HeadData, 'method' | 'target' | 'httpVersion' | 'raw'> {
  readonly declaredLength: number | undefined;
  readonly expectsContinue: boolean;
}

/** The context that all exchanges of one protocol session share. */
export interface ExchangeContext {
  readonly connection: Connection;
  /** The scheme and authority for a request that does not specify its own. */
  readonly origin: string;
  /** Finds and sends the answer. The request's body may not have arrived yet. */
  readonly answerExchange: (exchange: OpenExchange) => void;
}

/** One request and its reply, on any protocol. Emits the 'head', 'body' and 'end' events, in that order. */
export class OpenExchange extends PendingWork implements UploadOwner {
  readonly server: ServerContext;
  readonly connection: Connection;
  readonly writer: ReplyWriter;
  readonly input: ClientInput;
  readonly head: HeadData;
  readonly upload: Upload;
  /** Set by a reply that switches protocols. */
  upgradeReceiver: UpgradeReceiver | undefined;
  /** Whether a route has matched the request's head. */
  hasRoute = false;
  /** Set once a WebSocket has sent its Close frame, which the client must answer. */
  expectsCloseFrame = false;
  /**
   * The `ClockOffset` that was active when the exchange began; its `offsetMs` keeps advancing. It is retained because
   * the exchange may end after the clocks have returned to real time.
   */
  readonly #clockOffset = getClockOffset();
  #state: ExchangeState = 'routing';
  #steps: DisturbanceSteps = EMPTY_ARRAY;
  #response: SentResponse | undefined;
  /** The Content-Length in the response head. */
  #declaredLength: number | undefined;
  /** The expected outcome while the reply is in progress, and the actual outcome afterwards. */
  #outcome: Outcome = 'completed';
  /** If set, `finishReply` uses this instead of the outcome 'completed' or 'aborted'. */
  #outcomeOverride: Outcome | undefined;

  constructor(
    { connection, origin }: ExchangeContext,
    writer: ReplyWriter,
    input: ClientInput,
    parsedHead: ParsedHead,
    sequence: number,
  ) {
    super();
    const { server } = connection;
    this.server = server;
    this.connection = connection;
    this.writer = writer;
    this.input = input;
    const realTime = now();
    const skippedMs = this.#clockOffset?.offsetMs ?? 0;
    this.head = {
      id: server.allocateRequestId(),
      epoch: server.epoch,
      method: parsedHead.method,
      target: parsedHead.target,
      httpVersion: parsedHead.httpVersion,
      raw: parsedHead.raw,
      receivedAt: realTime + server.arrivalOffset.updateOffset(skippedMs),
      clockTime: realTime + skippedMs,
      connection: connection.info,
      sequence,
      origin,
      bodyLimit: Math.min(server.settings.limits.body, constants.MAX_LENGTH),
    };
    this.upload = new Upload(this, parsedHead.declaredLength, parsedHead.expectsContinue);
    connection.openUploadCount++;
  }

  get state(): ExchangeState {
    return this.#state;
  }

  /** The steps to apply to the upload and the reply. */
  get steps(): DisturbanceSteps {
    return this.#steps;
  }

  /** The response sent so far. Undefined until the whole head has been sent. */
  get response(): Readonly<SentResponse> | undefined {
    return this.#response;
  }

  /** The value of the 'keep-alive' step, if any, which overrides the server's `keepAlive` option. */
  get keepAlive(): boolean | undefined {
    return findStep(this.#steps, 'keep-alive')?.shouldKeepAlive;
  }

  /** Whether no reply has been chosen yet. */
  get isUnanswered(): boolean {
    return this.#state === 'routing' || this.#state === 'detached' || this.#state === 'disconnected';
  }

  /**
   * Whether it is too late to send a 1xx response. Also true if the reply faulted or finished before any byte was sent.
   */
  get hasResponseStarted(): boolean {
    return !this.isUnanswered && this.#state !== 'waiting';
  }

  /** Whether the reply has finished, with any outcome. */
  get isReplyFinished(): boolean {
    return this.#state === 'draining' || this.#state === 'ended';
  }

  /**
   * Whether only the client can make progress. A running handler does not count as waiting for the client, because it
   * may be waiting for anything.
   */
  get isWaitingForClient(): boolean {
    if (this.isReplyFinished) return !this.upload.body;
    if (this.#state === 'faulted' || this.isPaused) return false;
    return this.expectsCloseFrame || (!this.isBusy && (!this.upload.body || this.writer.hasUnsentBytes));
  }

  /** Whether the reply reports an error, so that its outcome is 'error' even if it is sent completely. */
  get isErrorReply(): boolean {
    return this.#outcome === 'error';
  }

  /** Returns `steps` merged with the existing steps, which take precedence. Does not change the exchange. */
  getMergedSteps(steps: DisturbanceSteps): DisturbanceSteps {
    return steps.length === 0 ? this.#steps : mergeSteps(steps, this.#steps);
  }

  /**
   * Adds `steps`; the existing steps take precedence. Throws a `TypeError` if a fault needs HTTP/2 and the request is
   * HTTP/1.
   */
  addSteps(steps: DisturbanceSteps): void {
    const mergedSteps = this.getMergedSteps(steps);
    const effect = findStep(mergedSteps, 'fault')?.effect;
    if (effect && isHttp2Effect(effect) && !this.writer.isHttp2)
      throw new TypeError(
        `'${effect}' is an HTTP/2 frame, but this request was received over HTTP/${this.head.httpVersion}.`,
      );
    if (this.isUnanswered) this.#steps = mergedSteps;
  }

  /**
   * Keeps the exchange open even if its connection closes, until a reply is chosen or `attachToConnection` is called.
   */
  detachFromConnection(): void {
    this.#applyTransition('detach');
  }

  /** Undoes `detachFromConnection`, if it was called. Ends the exchange if the connection has closed meanwhile. */
  attachToConnection(): void {
    const state = this.#state;
    if (state === 'detached' || state === 'disconnected') this.#applyTransition('attach');
    if (state === 'disconnected') this.forceEnd(this.#outcome);
  }

  /**
   * Claims the exchange for a reply that has `outcome` if it is sent completely. Returns false if a reply was already
   * chosen or the exchange has ended. An error reply is not disturbed, so 'error' clears the steps.
   */
  claimReply(outcome: Outcome): boolean {
    this.attachToConnection();
    if (this.#state !== 'routing') return false;
    this.#applyTransition('choose');
    this.#outcome = outcome;
    if (outcome === 'error') this.#steps = EMPTY_ARRAY;
    return true;
  }

  /** Withdraws a failed reply, if none of its bytes have been sent. */
  withdrawReply(): void {
    if (this.#state === 'waiting') this.#applyTransition('withdraw');
  }

  /** Sends a 1xx response. */
  sendInformational(status: number, headers: readonly Header[]): void {
    if (status === 100) this.upload.isContinueSent = true;
    this.writer.writeInformational(status, headers);
  }

  /** Called when the first byte of the final response is written. */
  onResponseStart(): void {
    this.#applyTransition('begin');
  }

  /** Called when the whole response head has been sent. `declaredLength` is its Content-Length, if any. */
  onHeadSent(status: number, head: RawHead, declaredLength: number | undefined): void {
    this.#response = { status, head, bytes: 0 };
    this.#declaredLength = declaredLength;
  }

  /** Called when `byteCount` more bytes of the response body have been sent. */
  onBodySent(byteCount: number): void {
    const response = this.#response;
    if (!response || byteCount === 0) return;
    response.bytes += byteCount;
    if (response.bytes === this.#declaredLength && !this.isReplyFinished) this.#applyTransition('deliver');
  }

  /** Injects the fault of `step`. `isAfterReplyBytes` is true if part of the reply has been sent. */
  injectFault(step: FaultStep, isAfterReplyBytes: boolean): void {
    const mayBeResent = step.preventsResend === true && isBrowserRequest(this.head.raw);
    const fault = mayBeResent ? preventResend(this.connection, step, this.writer.isHttp2) : step;
    // By default, a reset is delayed if any bytes were sent, which includes HTTP/2 SETTINGS frames and TLS session
    // tickets.
    const hasSentBytes = isAfterReplyBytes || this.writer.isHttp2 || this.head.connection.tls !== undefined;
    this.onFaultInjected();
    this.writer.injectFault(
      fault,
      fault.delay ?? (fault.effect === 'reset' && hasSentBytes ? DELAY_BEFORE_RESET_MS : 0),
    );
  }

  /** Aborts a reply that cannot be finished. On HTTP/1 it sends FIN, or a TCP reset if `shouldReset`. */
  abortReply(outcome: 'error' | 'fault', message: string, shouldReset = false): void {
    this.attachToConnection();
    if (!this.isReplyFinished)
      this.writer.abortReply(outcome, message, shouldReset && this.server.settings.socketPath === undefined);
  }

  /**
   * Called when a fault, or the reset requested by `abortReply`, starts. Does nothing if the reply has already
   * finished, as it has for a fault at 'end'.
   */
  onFaultInjected(): void {
    if (!this.isReplyFinished && this.#state !== 'faulted') this.#applyTransition('inject');
  }

  /** Sets the outcome of a reply that is still being sent. Later calls are ignored. */
  overrideOutcome(outcome: 'error' | 'closed'): void {
    this.#outcomeOverride ??= outcome;
  }

  /** Sends `100 Continue` if the client is waiting for it. */
  sendContinue(): void {
    if (this.hasResponseStarted || !this.upload.isAwaitingContinue) return;
    this.upload.isContinueSent = true;
    this.writer.callWhenReady(
      () => this.hasResponseStarted || this.writer.writeInformational(100, EMPTY_ARRAY),
    );
  }

  onUploadEnd(body: BodyData): void {
    const { server, connection, head } = this;
    connection.openUploadCount--;
    connection.hasReceivedRequest ||= head.method !== 'CONNECT';
    server.eventSink.emit({ type: 'body', id: head.id, body });
    if (this.upload.state === 'truncated' && !this.hasRoute && !findStep(this.#steps, 'fault', 'upload'))
      server.reportIncompleteRequest(head, `Its body was interrupted after ${body.bytes.length} bytes.`);
    if (this.#state === 'draining') this.#completeExchange();
  }

  /** Emits an 'error' event for an error in the test's own code. */
  reportError(error: unknown): void {
    // Ignore an `AbortError` after an interruption: user code that observes `signal` throws one to stop, which is not a
    // failure.
    const isInterrupted = this.isAborted || this.upload.body?.complete === false;
    if (isInterrupted && isObject(error) && error.name === 'AbortError') return;
    this.server.eventSink.emit({ type: 'error', head: this.head, error });
  }

  /**
   * Finishes the reply, by default with the expected outcome. The 'end' event is emitted once the upload has ended too.
   */
  finishReply(outcome = this.#outcome): void {
    if (this.isReplyFinished) return;
    this.#applyTransition('stop');
    this.#outcome =
      this.#outcomeOverride && (outcome === 'completed' || outcome === 'aborted')
        ? this.#outcomeOverride
        : outcome;
    if (this.upload.body) this.#completeExchange();
    else this.upload.releaseBackpressure();
    this.runCleanups();
  }

  /** Ends the exchange immediately, with the part of the request body received so far. */
  forceEnd(outcome: Outcome): void {
    if (this.#state === 'detached') {
      this.#applyTransition('disconnect');
      this.#outcome = outcome;
    }
    if (this.#state === 'disconnected') return;
    const isFinished = this.isReplyFinished || (this.#state === 'delivered' && outcome === 'aborted');
    this.finishReply(isFinished ? (this.isErrorReply ? 'error' : 'completed') : outcome);
    this.upload.end(false);
    if (!isFinished) this.abortHandlers();
  }

  #applyTransition(event: ExchangeEvent): void {
    const nextState = EXCHANGE_TRANSITIONS[this.#state][event];
    if (nextState) this.#state = nextState;
    else this.reportError(createTransitionError(this.#state, event));
  }

  #completeExchange(): void {
    this.#applyTransition('drain');
    const { id, clockTime } = this.head;
    const response = this.#response;
    const { eventSink } = this.server;
    // A test may block or exit as soon as it receives the 'end' event, so send the reply to the client first.
    if (eventSink.isSynchronous) this.connection.flush();
    eventSink.emit({
      type: 'end',
      id,
      response,
      outcome: this.#outcome,
      durationMs: now() + ((this.#clockOffset ?? getClockOffset())?.offsetMs ?? 0) - clockTime,
    });
  }
}
