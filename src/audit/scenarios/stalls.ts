// Handshakes and responses that never complete. The client must time out before the deadline.
import { MUST_REJECT_BEFORE_DEADLINE } from '../rules.ts';
import { DEFAULT_BODY, type Scenario } from '../scenario.ts';

/** The scenarios of the `stalls` group. */
export const STALL_SCENARIOS: readonly Scenario[] = [
  {
    name: 'hang-in-handshake',
    reason: 'A timeout that starts once the request is sent never covers the TLS handshake.',
    options: { https: { trust: true } },
    connectionFault: { at: 'handshake', effect: 'hang' },
    rule: MUST_REJECT_BEFORE_DEADLINE,
  },
  {
    name: 'hang-before-head',
    reason: 'Without a timeout, an unresponsive server blocks the caller indefinitely.',
    reply: { fault: { at: 'head', effect: 'hang' } },
    rule: MUST_REJECT_BEFORE_DEADLINE,
  },
  {
    name: 'hang-in-head',
    reason: 'A timeout that stops at the first byte never covers the rest of the head.',
    reply: { body: DEFAULT_BODY, fault: { at: 'head', effect: 'hang', bytes: 20 } },
    rule: MUST_REJECT_BEFORE_DEADLINE,
  },
  {
    name: 'hang-in-body',
    reason: 'A timeout that stops at the head never covers the body.',
    reply: { body: DEFAULT_BODY, fault: { at: 'body', effect: 'hang', bytes: 5 } },
    rule: MUST_REJECT_BEFORE_DEADLINE,
  },
  {
    name: 'endless-drip',
    reason: 'A timeout that each byte restarts never fires while bytes keep arriving.',
    // At this rate, the complete body would take more than a day.
    reply: { rewrite: '/repeat/1000000/x', throttle: { bytes: 1, every: '100ms' } },
    rule: MUST_REJECT_BEFORE_DEADLINE,
  },
];
