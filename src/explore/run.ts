// One run of the test: a new server, a new clock, and nothing left behind for the next run.
import { LATE_DELAY_MS } from '../model/disturbance/named.ts';
import { createErrorWithStack, setErrorMessage } from '../platform/caller.ts';
import { waitForIoPoll } from '../platform/event-loop.ts';
import { checkOptions } from '../server/check-options.ts';
import { startServer } from '../server/serve.ts';
import type { TestServer } from '../server/test-server.ts';
import { ClockSequence, type ClockController } from '../virtual-time/clock-sequence.ts';
import type { ExploreRun, SearchSettings } from './options.ts';
import type { PathStatistics } from './request-keys.ts';
import { PlanInjector, type ObservedRequest } from './plan-injector.ts';
import type { Injection } from './injections.ts';

/** What the user gave to `explore`. */
export type ExploreTest = (server: TestServer, run: ExploreRun) => unknown;

/** Something for which a run fails. */
export interface RunFailure {
  /**
   * `'server'` is what `close()` throws: a handler's error, or the verdict of `strict` or `expect`. An uncaught error
   * is `'after-test'` once the test has ended, and `'unattributed'` if it cannot be traced to the run.
   */
  readonly source: 'test' | 'limit' | 'uncaught' | 'after-test' | 'unattributed' | 'server';
  readonly error: unknown;
}

/** What came of a run. It has passed if it has no problem. */
export interface RunResult {
  readonly observedRequests: readonly ObservedRequest[];
  /** In the order in which they showed. */
  readonly failures: readonly RunFailure[];
}

/** What differs from run to run. */
export interface RunParameters {
  readonly plan: readonly Injection[];
  /** As for a call of `fastForward`. */
  readonly gracePeriodMs: number;
  /** A client that tries again at once lets no time skip, and so would reach the limit only in real time. */
  readonly maxRequestCount: number;
}

/** How long the run goes on after the test, for a late request to be handled. */
const LATE_REQUEST_TIME_LIMIT = { limitMs: 5 * LATE_DELAY_MS, limitText: '' };

/** The grace of a wait whose end decides little, and so is not worth a real second. */
export const SHORT_GRACE_PERIOD_MS = 25;

/** A client that has just given up closes its socket in one turn of the event loop, and is heard in the next. */
const CLOSE_DETECTION_ITERATION_COUNT = 2;

/** Makes the runs of one search, one at a time. */
export class ExploreRunner {
  readonly #clockSequence = new ClockSequence();
  readonly #test: ExploreTest;
  readonly #settings: SearchSettings;
  readonly #pathStatistics: PathStatistics;
  readonly #callSite: Error;

  /** `callSite` was made at the call of `explore`, for its stack. */
  constructor(test: ExploreTest, settings: SearchSettings, pathStatistics: PathStatistics, callSite: Error) {
    this.#test = test;
    this.#settings = settings;
    this.#pathStatistics = pathStatistics;
    this.#callSite = callSite;
  }

  /** Rejects only if the server cannot start, or with the signal's reason. */
  async runPlan({ plan, gracePeriodMs, maxRequestCount }: RunParameters): Promise<RunResult> {
    const { signal } = this.#settings;
    if (signal?.aborted) throw signal.reason;
    const collector = new FailureCollector();
    const injector = new PlanInjector(plan, this.#pathStatistics, (requestCount) => {
      if (requestCount === maxRequestCount)
        collector.addFailure(
          'limit',
          setErrorMessage(
            createErrorWithStack(this.#callSite),
            `The client was still sending after ${requestCount} requests.`,
          ),
        );
    });
    signal?.addEventListener('abort', collector.stop);
    try {
      await this.#clockSequence.runOnNewClock(
        (clock) => this.#runTestWithServer(clock, injector, collector, gracePeriodMs),
        (error, isOwn) =>
          collector.addFailure(
            isOwn ? (injector.isInTest ? 'uncaught' : 'after-test') : 'unattributed',
            error,
          ),
      );
    } finally {
      signal?.removeEventListener('abort', collector.stop);
    }
    if (signal?.aborted) throw signal.reason;
    this.#pathStatistics.recordRun(injector.observedRequests.map(({ key }) => key));
    return { observedRequests: injector.observedRequests, failures: collector.failures };
  }

  async #runTestWithServer(
    clock: ClockController,
    injector: PlanInjector,
    collector: FailureCollector,
    gracePeriodMs: number,
  ): Promise<void> {
    const server = await startServer(checkOptions(this.#settings.server), injector);
    let hasReturned = false;
    const runTest = async (): Promise<void> => {
      try {
        if (!collector.isStopped) await this.#test.call(undefined, server, injector.run);
      } catch (error) {
        // A test that was given up on fails by what is done to it afterwards.
        if (injector.isInTest) collector.addFailure('test', error);
      }
      hasReturned = true;
    };
    await clock
      .runWithLimit(
        () => collector.raceWithStop(runTest()),
        this.#settings.limit,
        gracePeriodMs,
        createErrorWithStack(this.#callSite),
      )
      .catch((error: unknown) => collector.addFailure('limit', error));
    injector.isInTest = false;

    if (!collector.isStopped) await server.drainRequests();
    await this.#finishExchanges(clock, injector.observedRequests, collector);

    // Not closed yet, so that what the client still sends to a captured host stays on this machine.
    await server.goOffline().catch(ignoreError);
    const isDrained = await clock.drainTimers(collector.isStopped);
    const isTestUnfinished = !hasReturned;
    if (isTestUnfinished || !isDrained) await clock.abortRemainingWork();
    const [firstFailure] = collector.failures;
    // The search rejects with this very error, so it must carry the server's diagnosis.
    if (!injector.isDisturbedRun && firstFailure?.source === 'test')
      collector.failures[0] = { ...firstFailure, error: await server.closeAfterError(firstFailure.error) };
    else await server.close().catch((error: unknown) => collector.addFailure('server', error));
    if (isTestUnfinished) await clock.closeServers();
  }

  /** Lets the late requests be handled, and notes which exchanges the client has left open. */
  async #finishExchanges(
    clock: ClockController,
    observedRequests: readonly ObservedRequest[],
    collector: FailureCollector,
  ): Promise<void> {
    const getOpenRequests = (): ObservedRequest[] => observedRequests.filter(({ record }) => !record.outcome);
    const lateRequests = getOpenRequests().filter(({ injection }) => injection?.name === 'late-request');
    if (lateRequests.length > 0 && !collector.isStopped) {
      const handled = Promise.all(
        lateRequests.map(({ record }) => new Promise((resolve) => record.onEnd(resolve))),
      );
      await clock
        .runWithLimit(
          () => collector.raceWithStop(handled),
          LATE_REQUEST_TIME_LIMIT,
          SHORT_GRACE_PERIOD_MS,
          new Error(),
        )
        .catch(ignoreError);
    }
    for (
      let iteration = 0;
      iteration < CLOSE_DETECTION_ITERATION_COUNT && getOpenRequests().length > 0;
      iteration++
    )
      await waitForIoPoll();
    for (const observed of getOpenRequests()) observed.wasLeftOpen = true;
  }
}

/** The problems of a run. The first stops it, and so does the signal. */
class FailureCollector {
  readonly failures: RunFailure[] = [];
  isStopped = false;
  readonly #stopped = Promise.withResolvers<undefined>();

  readonly stop = (): void => {
    this.isStopped = true;
    this.#stopped.resolve(undefined);
  };

  addFailure(source: RunFailure['source'], error: unknown): void {
    if (!this.failures.some((failure) => failure.source === source)) this.failures.push({ source, error });
    this.stop();
  }

  /** `work` must not reject. */
  raceWithStop(work: Promise<unknown>): Promise<unknown> {
    return Promise.race([work, this.#stopped.promise]);
  }
}

function ignoreError(): void {
  // The run goes on in the same way, whatever the error.
}
