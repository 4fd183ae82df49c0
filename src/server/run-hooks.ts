import type { DisturbanceName } from '../model/disturbance/named.ts';
import type { ExchangeRecord } from './journal/exchange-record.ts';

/**
 * The hooks through which one run of `explore` controls its server. They persist across `reset()`, and require the
 * engine to run on this thread.
 */
export interface RunHooks {
  /**
   * If true, verification reports only extra, unmatched and malformed requests, and an exhausted expectation keeps
   * answering.
   */
  readonly isDisturbedRun: boolean;
  /** Called when a request head is received. Returns the disturbance to inject into that request, if any. */
  selectDisturbance(record: ExchangeRecord): DisturbanceName | undefined;
  /** Called when any disturbance is injected, including one that the test added with `disturb()`. */
  onDisturbanceInjected(record: ExchangeRecord): void;
}
