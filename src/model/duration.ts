import { createArgumentError } from './validation.ts';

/**
 * Milliseconds, or a number with a unit: `'250ms'`, `'5s'`, `'2m'`, `'1h'`.
 * @category Starting a server
 */
export type Duration = number | `${number}${'ms' | 's' | 'm' | 'h'}`;

const MS_PER_UNIT: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000 };

/** Converts text such as `'1.5s'` to milliseconds. Returns `undefined` if `text` is not a number with a unit. */
export function parseDuration(text: string): number | undefined {
  const [, amount, unit = ''] = /^(\d+\.?\d*|\.\d+)(ms|s|m|h)$/.exec(text) ?? [];
  return amount === undefined ? undefined : Number(amount) * (MS_PER_UNIT[unit] ?? 1);
}

/** Validates a `Duration`, and returns it in milliseconds. `Infinity` is accepted. */
export function checkDuration(name: string, value: unknown): number {
  const durationMs = typeof value === 'string' ? parseDuration(value) : value;
  if (typeof durationMs === 'number' && durationMs >= 0) return durationMs;
  throw createArgumentError(
    name,
    "milliseconds (0 or more) or a string with a unit, such as '250ms', '5s' or '2m'",
    value,
  );
}

/** Like `checkDuration`, but rejects 0, which for a timeout could mean either "immediately" or "never". */
export function checkTimeout(name: string, value: unknown): number {
  const durationMs = checkDuration(name, value);
  if (durationMs === 0) throw createArgumentError(name, 'above 0 (Infinity disables it)', value);
  return durationMs;
}

/** Formats milliseconds in the syntax of `Duration`, such as `250ms` or `1.5s`. */
export function formatDuration(durationMs: number): string {
  return durationMs >= 1000 ? `${durationMs / 1000}s` : `${durationMs}ms`;
}
