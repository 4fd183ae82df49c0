// Lets the two threads agree on whether a prepared reset takes effect. The worker must not route a request before the
// decision, and the test's thread may block before it decides. So the worker waits on shared memory, with a timeout.
import type { PreparedReset } from '../model/commands.ts';

/** One shared integer. The first thread to change it from `UNDECIDED` decides. */
export type ResetDecision = Int32Array<SharedArrayBuffer>;

const UNDECIDED = 0;
const COMMITTED = 1;
const CANCELLED = 2;

/**
 * How long the worker waits for the decision. The test's thread decides within a few microtasks, unless it calls a
 * blocking client first.
 */
const DECISION_TIMEOUT_MS = 250;

/**
 * Creates an undecided `ResetDecision` on the test's thread, and passes it to `send`, which must post it to the worker.
 * Returns the functions that commit or cancel the reset.
 */
export function prepareWorkerReset(send: (decision: ResetDecision) => void): PreparedReset {
  const decision = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
  send(decision);
  return {
    commit: () => void proposeDecision(decision, COMMITTED),
    cancel: () => proposeDecision(decision, CANCELLED) === CANCELLED,
  };
}

/**
 * Call this in the worker. Blocks until the decision is made, and returns whether to reset. After
 * `DECISION_TIMEOUT_MS`, it commits the reset itself.
 */
export function waitForCommit(decision: ResetDecision): boolean {
  Atomics.wait(decision, 0, UNDECIDED, DECISION_TIMEOUT_MS);
  return proposeDecision(decision, COMMITTED) === COMMITTED;
}

/** Stores `value` if `decision` is still `UNDECIDED`, and returns the final decision. */
function proposeDecision(decision: ResetDecision, value: number): number {
  Atomics.compareExchange(decision, 0, UNDECIDED, value);
  Atomics.notify(decision, 0);
  return Atomics.load(decision, 0);
}
