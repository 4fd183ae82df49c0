// The named disturbances. `disturb()`, its error messages, `--disturb` and `explore()` all use this list.
import { createHeader } from '../headers.ts';
import type { DisturbanceSteps } from './steps.ts';

/**
 * The name of a common failure.
 *
 * - The request is not handled: `'lost-request'` (a reset), `'unavailable'` (503) and `'rate-limited'` (429).
 * - The request is handled after 2 s, even if the client has disconnected: `'late-request'`.
 * - The request is handled, and then the client gets a reset (`'lost-reply'`), a 502 (`'bad-gateway'`), no response
 *   (`'no-reply'`), a partial response and a close (`'cut-reply'`), a partial response that stalls (`'stalled-reply'`),
 *   or the response 2 s late (`'late-reply'`).
 * @category Causing failures
 */
export type DisturbanceName =
  | 'lost-request'
  | 'unavailable'
  | 'rate-limited'
  | 'late-request'
  | 'lost-reply'
  | 'bad-gateway'
  | 'no-reply'
  | 'cut-reply'
  | 'stalled-reply'
  | 'late-reply';

/** The delay of `'late-request'` and `'late-reply'`. */
export const LATE_DELAY_MS = 2000;

/**
 * The steps of each named disturbance. `'no-reply'` and `'stalled-reply'` use an infinite `'pause'`, because a `'hang'`
 * fault would stall every stream of an HTTP/2 connection.
 */
export const NAMED_DISTURBANCES: Readonly<Record<DisturbanceName, DisturbanceSteps>> = {
  'lost-request': [{ at: 'upload', action: 'fault', effect: 'reset', bytes: Infinity, preventsResend: true }],
  unavailable: [{ at: 'routing', action: 'replace', status: 503 }],
  'rate-limited': [
    { at: 'routing', action: 'replace', status: 429 },
    { at: 'reply', action: 'headers', headers: [createHeader('Retry-After', '1')] },
  ],
  'late-request': [{ at: 'routing', action: 'wait', delay: LATE_DELAY_MS }],
  'lost-reply': [{ at: 'head', action: 'fault', effect: 'reset', preventsResend: true }],
  'bad-gateway': [{ at: 'reply', action: 'replace', status: 502 }],
  'no-reply': [{ at: 'head', action: 'pause', delay: Infinity }],
  'cut-reply': [{ at: 'body', action: 'fault', effect: 'close', bytes: 'part' }],
  'stalled-reply': [{ at: 'body', action: 'pause', delay: Infinity, bytes: 'part' }],
  'late-reply': [{ at: 'reply', action: 'wait', delay: LATE_DELAY_MS }],
};

export const DISTURBANCE_NAMES = Object.keys(NAMED_DISTURBANCES) as DisturbanceName[];
