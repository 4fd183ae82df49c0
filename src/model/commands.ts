// The commands that the test thread sends to an engine. The engine's output is `EngineEvent`, in event.ts.
import type { Socket } from 'node:net';
import type { EngineActivity } from './activity.ts';
import type { CheckedDisturbance } from './disturbance/disturbance.ts';
import type { SocketFault } from './disturbance/fault.ts';
import type { Matcher } from './pattern/pattern.ts';
import type { CheckedReply } from './reply/response-spec.ts';
import type { Handler } from './reply/reply.ts';
import type { TlsSettings } from './tls-settings.ts';

/** One answer of a route. */
export interface RouteAnswer {
  readonly source: CheckedReply | Handler<unknown>;
  /**
   * Whether the answer is used before the request body has arrived. This is the route's `early` option, which defaults
   * to true for a reply that needs the body unread or streams it to a backend.
   */
  readonly isEarly: boolean;
}

/** A route, an expectation or an interception. A `disturb()` call also uses this type, as `DisturbanceSpec`. */
export interface RouteSpec<Item = RouteAnswer> {
  readonly id: number;
  readonly matcher: Matcher;
  /** The file and line of the call that registered the route. */
  readonly callSite: { toString(): string };
  /** The answers for successive requests. The last answer repeats. Empty for an interception. */
  readonly answers: readonly Item[];
  readonly times: number;
  /** Whether the route handles a request as soon as its head arrives. */
  readonly isEarly: boolean;
  /**
   * Set only for an expectation. If `isReusable` is true, the expectation still answers after `times` uses. That is the
   * case in a run of `explore` that injects a disturbance.
   */
  readonly expectation?: { readonly isReusable: boolean };
}

/** A `disturb()` call. A `null` in `answers` leaves the corresponding request undisturbed. */
export type DisturbanceSpec = RouteSpec<CheckedDisturbance | null>;

/** A command that takes effect synchronously in the engine. */
export type EngineCommand =
  | { readonly type: 'add-route'; readonly route: RouteSpec }
  | { readonly type: 'add-disturbance'; readonly route: DisturbanceSpec }
  | { readonly type: 'remove-route' | 'abandon-route'; readonly route: number }
  | { readonly type: 'answer'; readonly id: number; readonly reply: CheckedReply | undefined }
  | { readonly type: 'fail-connections'; readonly fault: SocketFault; readonly times: number }
  | { readonly type: 'replace-tls'; readonly tls: TlsSettings }
  | { readonly type: 'reset' };

/** An asynchronous change to the engine's listening state or connections. */
export type EngineTransition = 'drop' | 'refuse' | 'hang' | 'online' | 'close';

/** A reset that the engine has not applied yet. The caller must either commit it or cancel it. */
export interface PreparedReset {
  commit(): void;
  /** Cancels the reset. Returns false if a worker has already committed it, because the test thread blocked. */
  cancel(): boolean;
}

/** The interface to an engine, either on this thread or in a worker. */
export interface EngineHandle {
  /** The port that the engine listens on, or 0 on a Unix socket. */
  readonly port: number;
  dispatchCommand(command: EngineCommand): void;
  /** Prepares a reset. The caller must call `commit` or `cancel` on the result before yielding to the event loop. */
  prepareReset(): PreparedReset;
  transitionTo(transition: EngineTransition): Promise<void>;
  /**
   * Resolves with a snapshot of the engine after one event-loop iteration on both the engine's thread and the caller's.
   * By then, all earlier events have been delivered.
   */
  getActivity(): Promise<EngineActivity>;
  /**
   * Returns an array for each of the engine's connections on this thread: the raw socket, and its TLS socket if any.
   */
  getSockets(): Socket[][];
  /** Sends the `fastForward` clock offset to an engine on another thread. `undefined` means real time. */
  setClockOffset(offsetMs: number | undefined): void;
  /** Synchronously delivers the events that the engine has queued. */
  flushEvents(): void;
}
