// Valid but unusual responses. The client must return the exact body.
import { formatCallOutcome } from '../format-outcome.ts';
import { createBodyRule, createSkipFinding, addExemption } from '../rules.ts';
import { type AuditAttempt, DEFAULT_BODY, type AuditFinding, type Scenario } from '../scenario.ts';

const MULTI_BYTE_TEXT = 'é€😀';
const BINARY_BODY = Buffer.from('000d0a1a80c3feff', 'hex');
const REDIRECT_PATHS = ['/', '/a/1', '/a/2', '/b'];

/**
 * The control scenario, which runs first and must pass for the others to run. A client that rejects even an ordinary
 * response would otherwise pass every scenario that expects an error.
 */
export const PLAIN_CONTROL: Scenario = {
  name: 'plain',
  reason: 'An ordinary 200 with a Content-Length. If the client fails it, no other scenario runs.',
  reply: { body: DEFAULT_BODY },
  rule: createBodyRule(DEFAULT_BODY),
};

/** The control scenario for TLS, which must pass for the other TLS scenarios to run. */
export const TLS_CONTROL: Scenario = {
  name: 'good-certificate',
  reason:
    'The certificate is valid and signed by the given authority. The other TLS scenarios need this one.',
  options: { https: { trust: true } },
  reply: { body: DEFAULT_BODY },
  rule: createBodyRule(DEFAULT_BODY),
};

/** The scenarios of the `delivery` group. */
export const DELIVERY_SCENARIOS: readonly Scenario[] = [
  PLAIN_CONTROL,
  TLS_CONTROL,
  {
    name: 'chunked',
    reason: 'Every recipient must decode chunks (RFC 9112, 7.1).',
    reply: { body: ['hello', ' world'] },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'chunk-extensions',
    reason: 'Unknown chunk extensions are ignored, and trailers are not content (RFC 9112, 7.1.1 and 7.1.2).',
    reply: {
      raw: 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5;a=1\r\nhello\r\n6;b="c"\r\n world\r\n0\r\nX-Sum: 1\r\n\r\n',
    },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'ended-by-close',
    reason: 'With no length and no chunks, the body runs until the connection closes (RFC 9112, 6.3).',
    reply: { raw: `HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n${DEFAULT_BODY}` },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'early-hints',
    reason: 'A 103 is not the final response: any number of 1xx responses may precede that (RFC 9110, 15.2).',
    reply: { informational: 103, body: DEFAULT_BODY },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'unasked-continue',
    reason: 'A client must read past a 100, even one that it did not expect (RFC 9110, 15.2).',
    reply: { informational: 100, body: DEFAULT_BODY },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'byte-at-a-time',
    reason: 'TCP may split a response anywhere.',
    reply: {
      raw: `HTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\n${DEFAULT_BODY}`,
      throttle: { bytes: 1, every: '1ms' },
    },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'split-character',
    reason: 'A UTF-8 character may be split across chunks, so chunks cannot be decoded independently.',
    reply: { body: [MULTI_BYTE_TEXT], throttle: { bytes: 1, every: '5ms' } },
    rule: createBodyRule(MULTI_BYTE_TEXT),
  },
  {
    name: 'binary',
    reason: 'Content is bytes, and need not be text (RFC 9110, 6.4).',
    reply: { body: BINARY_BODY },
    rule: addExemption(
      ({ outcome }) =>
        outcome.kind === 'resolved' && typeof outcome.value === 'string' && createSkipFinding('returns text'),
      createBodyRule(BINARY_BODY),
    ),
  },
  {
    name: 'large-body',
    reason: 'A megabyte takes many reads, and fills the socket and stream buffers.',
    reply: { rewrite: '/repeat/100000/0123456789' },
    rule: createBodyRule('0123456789'.repeat(100_000)),
  },
  {
    name: 'large-head',
    reason: 'Cookies and security policies make heads of 8 KB, and HTTP sets no limit (RFC 9110, 5.4).',
    reply: { headers: { 'X-Padding': 'x'.repeat(7800) }, body: DEFAULT_BODY },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'odd-spelling',
    reason:
      'Field names are case-insensitive, and the space after the colon and the reason phrase are optional (RFC 9112, 4 and 5).',
    reply: {
      raw: `HTTP/1.1 200 \r\ncOnTeNt-LeNgTh:11\r\n\r\n${DEFAULT_BODY}`,
      fault: { at: 'end', effect: 'hang' },
    },
    rule: createBodyRule(DEFAULT_BODY),
  },
  {
    name: 'no-content',
    reason:
      'A 204 ends with its head, though it has no length and the connection stays open (RFC 9112, 6.3).',
    reply: { status: 204 },
    rule: createBodyRule(''),
  },
  {
    name: 'redirect-chain',
    reason:
      'Following redirects is optional, but a Location is relative to the request URL (RFC 9110, 10.2.2).',
    reply: { status: 301, redirect: '/a/1' },
    routes: {
      '/a/1': { redirect: '2' },
      '/a/2': { status: 307, redirect: '../b' },
      '/b': { body: DEFAULT_BODY },
    },
    rule: addExemption(detectIncompleteRedirectChain, createBodyRule(DEFAULT_BODY)),
  },
];

function detectIncompleteRedirectChain(attempt: AuditAttempt): AuditFinding | false {
  const paths = new Set(attempt.requests.map(({ path }) => path));
  const isIncomplete =
    paths.size > 0 && !paths.has('/b') && [...paths].every((path) => REDIRECT_PATHS.includes(path));
  if (!isIncomplete || attempt.outcome.kind === 'timed-out') return false;
  const observed = `followed ${paths.size - 1} of 3 redirects; ${formatCallOutcome(attempt)}`;
  return { verdict: 'note', observed, needsRetry: attempt.outcome.kind === 'rejected' };
}
