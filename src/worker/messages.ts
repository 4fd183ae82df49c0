// The messages between the test's thread and the worker.
import type { MessagePort } from 'node:worker_threads';
import type { EngineActivity } from '../model/activity.ts';
import type { EngineCommand, EngineTransition } from '../model/commands.ts';
import type { EngineEvent } from '../model/event.ts';
import type { EngineSettings } from '../model/settings.ts';
import type { PackedError } from './errors.ts';
import type { ResetDecision } from './reset-decision.ts';
import type { SpillFileRange, SpillFile } from './spill-file.ts';
import type { StateChannelData } from './state/state-messages.ts';

/** The worker's `workerData`. In `settings`, as in commands, each function has been replaced by a `PackedFunction`. */
export interface WorkerData {
  readonly settings: EngineSettings;
  readonly channel: EventChannelData;
  /** Set if the test has passed a `state` that handlers can change. */
  readonly stateChannel: StateChannelData | undefined;
}

/** The worker's end of the channel for commands and events. */
export interface EventChannelData {
  readonly port: MessagePort;
  readonly counters: BigInt64Array;
  readonly maxUnreadBytes: number;
  readonly spillFile: SpillFile | undefined;
}

/** Indexes in `counters`. Each counter is the total `byteCount` of the batches that were posted or read. */
export const POSTED_BYTES_INDEX = 0;
export const READ_BYTES_INDEX = 1;

/**
 * One post from the worker: the estimated size of its messages, and either the messages or their range in the spill
 * file.
 */
export type MessageBatch = readonly [
  byteCount: bigint,
  content: readonly MessageFromWorker[] | SpillFileRange,
];

/**
 * A message from the test's thread. A `'chunk'` is the response to a `'pull'`; without `bytes` or `error`, it ends the
 * stream.
 */
export type MessageToWorker =
  | EngineCommand
  | { readonly type: 'transition'; readonly to: EngineTransition; readonly callId: number }
  | { readonly type: 'prepare-reset'; readonly decision: ResetDecision }
  | { readonly type: 'get-activity'; readonly callId: number }
  | { readonly type: 'ping' }
  | { readonly type: 'set-clock-offset'; readonly clockOffsetMs: number | undefined }
  | {
      readonly type: 'chunk';
      readonly streamId: number;
      readonly bytes?: Uint8Array;
      readonly error?: PackedError;
    };

/**
 * A message from the worker, posted in a `MessageBatch`. A `'done'` with `callId` 0 reports the result of the startup.
 */
export type MessageFromWorker =
  | EngineEvent
  | { readonly type: 'done'; readonly callId: number; readonly port: number; readonly error?: PackedError }
  | { readonly type: 'pong' }
  | { readonly type: 'activity'; readonly activity: EngineActivity }
  | { readonly type: 'uncaught'; readonly error: PackedError }
  | { readonly type: 'pull'; readonly streamId: number };

/** Wraps `bytes` without copying. A structured clone turns a Buffer into a plain Uint8Array. */
export function wrapAsBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}
