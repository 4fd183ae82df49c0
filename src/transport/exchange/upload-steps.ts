// Applies the steps at 'upload': a throttle, a pause and a fault.
//
// The kernel delivers up to 64 KiB at a time, which may be more than a step allows. So the pacer tracks how many
// received bytes count as read (`allowedByteCount`). While more bytes than that have been received, the input is paused
// and the body does not end.
import {
  getByteOffset,
  findStep,
  type PauseStep,
  type DisturbanceSteps,
  type ThrottleStep,
} from '../../model/disturbance/steps.ts';
import { waitForIoPoll } from '../../platform/event-loop.ts';
import type { OpenExchange } from './open-exchange.ts';
import type { UploadPacer } from './upload.ts';

/**
 * Applies the upload throttle and pause in `addedSteps`, which are about to be added to `exchange`. Returns a promise
 * that resolves when the body is complete or the reply has finished. Returns `undefined` if there is no such step, or
 * if a fault will truncate the body.
 */
export function applyUploadPacing(
  exchange: OpenExchange,
  addedSteps: DisturbanceSteps,
): Promise<void> | undefined {
  const mergedSteps = exchange.getMergedSteps(addedSteps);
  const effectiveSteps = addedSteps.filter((step) => mergedSteps.includes(step));
  const [throttle, pause] = [
    findStep(effectiveSteps, 'throttle', 'upload'),
    findStep(effectiveSteps, 'pause', 'upload'),
  ];
  if (!throttle && !pause) return undefined;
  const uploadEnded = new StepUploadPacer(exchange).applySteps(throttle, pause);
  if (findStep(mergedSteps, 'fault', 'upload')) return undefined;
  // Also resolve if the exchange finishes first, so that the caller still passes its reply to the sender, which
  // releases the reply's stream.
  const replyFinished = new Promise<void>((resolve) => exchange.onReplyFinished(resolve));
  return Promise.race([
    replyFinished,
    uploadEnded.then(() => (exchange.upload.body?.complete ? undefined : replyFinished)),
  ]);
}

/**
 * Injects the exchange's fault at 'upload', which replaces any reply. Returns whether the exchange has such a fault.
 */
export function injectUploadFault(exchange: OpenExchange): boolean {
  const fault = findStep(exchange.steps, 'fault', 'upload');
  if (!fault) return false;
  if (!exchange.claimReply('fault')) return true;
  exchange.upload.dropAfterBytes(getByteOffset(fault), fault.effect === 'hang');
  exchange.upload.callWhenEnded(() =>
    exchange.writer.callWhenReady(() => exchange.injectFault(fault, false)),
  );
  return true;
}

class StepUploadPacer implements UploadPacer {
  allowedByteCount = 0;
  readonly #exchange: OpenExchange;
  #deferredEnd: (() => void) | undefined;
  #wakeLoop: (() => void) | undefined;

  constructor(exchange: OpenExchange) {
    this.#exchange = exchange;
  }

  /** Resolves when the body and any pause have ended. May never settle if the exchange ends first. */
  async applySteps(throttle: ThrottleStep | undefined, pause: PauseStep | undefined): Promise<void> {
    const exchange = this.#exchange;
    const { upload } = exchange;
    upload.releaseBackpressure();
    upload.pacer = this;
    upload.callWhenEnded(() => this.#wakeLoop?.());
    let quota = throttle?.bytes ?? Infinity;
    let pendingPause = pause;
    while (pendingPause || !upload.body) {
      const pauseOffset = pendingPause ? getByteOffset(pendingPause) : Infinity;
      this.#setAllowedByteCount(Math.min(quota, pauseOffset));
      while (!upload.body && upload.byteCount <= quota && upload.byteCount < pauseOffset) {
        await new Promise<void>((resolve) => (this.#wakeLoop = resolve));
      }
      if (pendingPause && (upload.body || pauseOffset <= quota)) {
        await exchange.waitForDelay(pendingPause.delay);
        pendingPause = undefined;
      } else if (throttle && !upload.body) {
        await (throttle.intervalMs > 0 ? exchange.waitForDelay(throttle.intervalMs) : waitForIoPoll());
        quota += throttle.bytes;
        exchange.connection.restartTimeout();
      }
    }
  }

  onChunk(): void {
    const { upload, input } = this.#exchange;
    if (upload.byteCount > this.allowedByteCount) input.setPaused(true);
    this.#wakeLoop?.();
  }

  tryDeferEnd(endBody: () => void): boolean {
    const shouldDefer = this.#exchange.upload.byteCount > this.allowedByteCount;
    if (shouldDefer) this.#deferredEnd ??= endBody;
    return shouldDefer;
  }

  #setAllowedByteCount(byteCount: number): void {
    const exchange = this.#exchange;
    const { upload, input } = exchange;
    this.allowedByteCount = byteCount;
    if (upload.body) return;
    if (byteCount > 0) exchange.sendContinue();
    if (upload.byteCount > byteCount) return input.setPaused(true);
    this.#deferredEnd?.();
    // Resume reading unless a fault has ended the body, in which case `discardBody` has already decided whether the
    // rest is read.
    if (exchange.upload.body?.complete !== false) input.setPaused(false);
  }
}
