// The messages that carry changes to `state` from the worker. They have their own port, so they can be read without
// delivering events to the test's subscribers.
import type { MessagePort } from 'node:worker_threads';
import type { PackedError } from '../errors.ts';
import type { ContainerKind } from './containers.ts';

/** The worker's end of the channel. On any message from the test's thread, the worker posts its changes. */
export interface StateChannelData {
  readonly port: MessagePort;
  readonly counters: Int32Array;
  /** The containers in `state`, indexed by id. `state` is cloned in the same message. */
  readonly containers: readonly object[];
}

/** Indexes in `counters`. The first two counters count the `StateChanges` messages that were posted and read. */
export const POSTED_COUNT_INDEX = 0;
export const READ_COUNT_INDEX = 1;
/** Counts the worker's scans of `state`. */
export const SCAN_COUNT_INDEX = 2;
/** This counter is 1 while the worker has deferred a scan. */
export const IS_DEFERRED_INDEX = 3;
/** Counts the worker's calls of user code. */
export const CALL_COUNT_INDEX = 4;
export const COUNTER_COUNT = 5;

/** A key or value: a container's `id`, a cloned `value`, a packed `error`, or a primitive, which is not wrapped. */
export type EncodedValue =
  | { readonly id: number }
  | { readonly value: unknown }
  | { readonly error: PackedError }
  | string
  | number
  | bigint
  | boolean
  | null
  | undefined;

/** A container that is new or has changed. */
export type ContainerChange =
  | {
      readonly id: number;
      readonly kind: Exclude<ContainerKind, 'bytes'>;
      /** Alternating keys and values. */
      readonly entries: readonly EncodedValue[];
      readonly replacesAll: boolean;
    }
  | { readonly id: number; readonly kind: 'bytes'; readonly value: object; readonly isBuffer: boolean };

/** One message from the worker. */
export interface StateChanges {
  readonly changes: readonly ContainerChange[];
  /** The containers that are no longer reachable from `state`. */
  readonly removedIds: readonly number[];
}
