// Simulates the DNS lookups of a server's captured hosts. A lookup succeeds immediately unless a fault is injected.
import type { Socket } from 'node:net';
import { getSystemErrorMap } from 'node:util';
import type { LookupFault } from '../model/disturbance/fault.ts';
import type { Clock } from '../platform/server-clock.ts';

/** For each fault effect, libuv's error name and Node's error `code`. */
const LOOKUP_ERRORS = {
  'not-found': { name: 'EAI_NONAME', code: 'ENOTFOUND' },
  'try-again': { name: 'EAI_AGAIN', code: 'EAI_AGAIN' },
} as const;

/** Replaces the DNS resolver for captured hosts. */
export class StubResolver {
  /** Consumes and returns the next queued fault, if it is a lookup fault. Assigned once the server is running. */
  takeFault: (host: string) => LookupFault | undefined = () => undefined;
  readonly #clock: Clock;
  /** For each lookup that a fault is delaying, a function that fails it immediately. */
  readonly #pendingLookups = new Set<() => void>();

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Calls `callback` when the lookup of `host` finishes, with an error if it failed. */
  resolveHost(socket: Socket, host: string, callback: (error?: Error) => void): void {
    const fault = this.takeFault(host);
    if (!fault) return callback();
    const { effect, delay = 0 } = fault;
    const error =
      effect === 'not-found' || effect === 'try-again' ? createLookupError(effect, host) : undefined;
    const delayMs = effect === 'hang' ? Infinity : delay;
    if (delayMs === 0) return callback(error);
    const finishLookup = (result: Error | undefined): void => {
      cleanUp();
      callback(result);
    };
    const failLookup = (): void => finishLookup(error ?? createLookupError('try-again', host));
    const cancelTimer = this.#clock.scheduleAfter(delayMs, () => finishLookup(error));
    const cleanUp = (): void => {
      cancelTimer();
      this.#pendingLookups.delete(failLookup);
      socket.off('close', cleanUp);
    };
    this.#pendingLookups.add(failLookup);
    socket.on('close', cleanUp);
  }

  /** Fails all pending lookups, as a resolver does when it times out. Returns whether there were any. */
  failPendingLookups(): boolean {
    const pendingLookups = [...this.#pendingLookups];
    for (const failLookup of pendingLookups) failLookup();
    return pendingLookups.length > 0;
  }
}

/** Creates an error with the same fields as an error of `dns.lookup`. */
function createLookupError(failure: keyof typeof LOOKUP_ERRORS, hostname: string): Error {
  const { name, code } = LOOKUP_ERRORS[failure];
  const [errno] = [...getSystemErrorMap()].find(([, [errorName]]) => errorName === name) ?? [];
  const syscall = 'getaddrinfo';
  return Object.assign(new Error(`${syscall} ${code} ${hostname}`), { errno, code, syscall, hostname });
}
