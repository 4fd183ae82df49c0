// Calls the client under audit once against one fixture (a server configuration), and enforces the deadline.
import type { TestServer } from '../index.ts';
import { sleepOnClock } from '../platform/server-clock.ts';
import type { ConcurrencyLimit } from './concurrency-limit.ts';
import type { AuditAttempt, CallOutcome, AuditFixture } from './scenario.ts';
import { withFixture } from './fixture.ts';

/** The sleep interval of `sleepInTicks`. */
const TICK_MS = 100;
/** Added to `deadlineMs` while waiting for the client's first connection, because a program may start slowly. */
const STARTUP_ALLOWANCE_MS = 5000;
/** How long a client may take to close its socket after it has rejected. */
const SOCKET_CLOSE_TIMEOUT_MS = 1000;

/** The arguments of one call of the client. */
export interface AuditClientCall {
  readonly url: string;
  readonly method: 'GET' | 'POST';
  readonly headers: Record<string, string>;
  readonly tls: TestServer['tls'];
  /** Aborted when the attempt ends or the audit is aborted. */
  readonly signal: AbortSignal;
}

/** The state that all attempts of one audit share. */
export interface AuditContext {
  readonly client: (call: AuditClientCall) => Promise<unknown>;
  readonly tls: TestServer['tls'];
  readonly deadlineMs: number;
  /**
   * Limits the number of concurrent attempts. An attempt releases its slot `TICK_MS` after its client connects, so
   * attempts that then only wait for a timeout do not delay the others.
   */
  readonly concurrencyLimit: ConcurrencyLimit;
  readonly signal: AbortSignal | undefined;
}

/** Starts the servers of `fixture`, calls the client once, and returns the outcome and the requests received. */
export async function runAttempt(fixture: AuditFixture, context: AuditContext): Promise<AuditAttempt> {
  const releaseSlot = await context.concurrencyLimit.acquireSlot();
  const attemptController = new AbortController();
  const abortAttempt = (): void => attemptController.abort();
  context.signal?.addEventListener('abort', abortAttempt);
  try {
    return await withFixture(fixture, async (servers) => {
      context.signal?.throwIfAborted();
      const [server] = servers;
      const { signal } = attemptController;
      const firstConnection = new Promise((resolve) => server.events$.subscribe(resolve));
      const { method = 'GET', headers } = fixture;
      const outcomePromise = callClient(context, {
        url: server.url('/'),
        method,
        headers: { ...headers },
        tls: context.tls,
        signal,
      });

      await Promise.race([
        outcomePromise,
        firstConnection,
        sleepInTicks(context.deadlineMs + STARTUP_ALLOWANCE_MS, signal),
      ]);
      void sleepOnClock(TICK_MS, signal).then(releaseSlot);
      const deadlineReached = sleepInTicks(server.stats.connections > 0 ? context.deadlineMs : 0, signal);
      const outcome = (await Promise.race([outcomePromise, deadlineReached])) ?? {
        kind: 'timed-out',
        deadlineMs: context.deadlineMs,
      };

      const countOpenRequests = (): number => server.requests.length - server.exchanges.length;
      if (fixture.shouldAwaitSocketClose && outcome.kind === 'rejected')
        await sleepInTicks(SOCKET_CLOSE_TIMEOUT_MS, signal, () => countOpenRequests() === 0);
      context.signal?.throwIfAborted();
      const requests = servers.flatMap((fixtureServer) => fixtureServer.requests);
      return {
        outcome,
        requests,
        connectionCount: server.stats.connections,
        openRequestCount: countOpenRequests(),
      };
    });
  } finally {
    context.signal?.removeEventListener('abort', abortAttempt);
    abortAttempt();
    releaseSlot();
  }
}

async function callClient({ client }: AuditContext, call: AuditClientCall): Promise<CallOutcome> {
  try {
    return { kind: 'resolved', value: await client(call) };
  } catch (error) {
    return { kind: 'rejected', error };
  }
}

/**
 * Sleeps for `durationMs` in ticks of `TICK_MS`, or until `signal` aborts or `isDone` returns true. A tick that ends
 * late still counts as `TICK_MS`, so machine load does not use up the client's deadline.
 */
async function sleepInTicks(
  durationMs: number,
  signal: AbortSignal,
  isDone = (): boolean => false,
): Promise<undefined> {
  for (
    let remainingMs = durationMs;
    remainingMs > 0 && !signal.aborted && !isDone();
    remainingMs -= TICK_MS
  ) {
    await sleepOnClock(Math.min(remainingMs, TICK_MS), signal);
  }
}
