// Client defects that only the server can observe: leaked credentials, repeated POSTs and unclosed sockets.
import { toAdvisoryRule, createSkipFinding } from '../rules.ts';
import type { AuditRule, Scenario } from '../scenario.ts';

const CREDENTIALS = { Authorization: 'Bearer secret' };

const MUST_NOT_FORWARD_CREDENTIALS: AuditRule = {
  expected: 'no Authorization',
  evaluate({ requests }) {
    const authorization = requests.find(({ path }) => path === '/')?.headers.authorization;
    if (authorization === undefined) return createSkipFinding('sent no Authorization header');
    const redirectedRequests = requests.filter(({ path }) => path === '/landing');
    if (redirectedRequests.length === 0) return createSkipFinding('did not follow the redirect');
    return redirectedRequests.some(({ headers }) => headers.authorization === authorization)
      ? { verdict: 'fail', observed: 'forwarded Authorization to the other origin' }
      : { verdict: 'pass', observed: 'omitted Authorization' };
  },
};

function createSinglePostRule(targetPath: string): AuditRule {
  return {
    expected: 'one POST',
    evaluate({ requests }) {
      const posts = requests.filter(({ method, path }) => method === 'POST' && path === targetPath);
      if (posts.length === 0) return createSkipFinding(`sent no POST to ${targetPath}`);
      if (posts.length === 1) return { verdict: 'pass', observed: 'sent the POST once' };
      const observed = `sent the POST ${posts.length} times`;
      const idempotencyKeys = new Set(posts.map(({ headers }) => headers['idempotency-key']));
      return idempotencyKeys.size === 1 && !idempotencyKeys.has(undefined)
        ? { verdict: 'note', observed: `${observed}, with the same Idempotency-Key` }
        : { verdict: 'fail', observed };
    },
  };
}

const MUST_CLOSE_SOCKET: AuditRule = {
  expected: 'a closed socket',
  evaluate({ outcome, requests, openRequestCount }) {
    if (outcome.kind !== 'rejected') return createSkipFinding('did not time out');
    if (requests.length === 0) return createSkipFinding('failed before its request arrived');
    return openRequestCount === 0
      ? { verdict: 'pass', observed: 'timed out and closed its socket' }
      : { verdict: 'fail', observed: 'timed out, but left its socket open', needsRetry: true };
  },
};

/** The scenarios of the `conduct` group. */
export const CONDUCT_SCENARIOS: readonly Scenario[] = [
  {
    name: 'credentials-to-other-host',
    reason: 'Credentials are for one origin, and a redirect can lead anywhere (RFC 9110, 11.5 and 15.4).',
    options: { address: 'localhost' },
    redirectTarget: { host: '127.0.0.1' },
    headers: CREDENTIALS,
    rule: MUST_NOT_FORWARD_CREDENTIALS,
  },
  {
    name: 'credentials-to-other-port',
    reason: 'Another port is another origin (RFC 9110, 4.3.1 and 15.4).',
    redirectTarget: 'port',
    headers: CREDENTIALS,
    rule: MUST_NOT_FORWARD_CREDENTIALS,
  },
  {
    name: 'credentials-to-plain-http',
    reason: 'Another scheme is another origin, and this one is not encrypted (RFC 9110, 4.3.1 and 15.4).',
    options: { https: { trust: true } },
    redirectTarget: { scheme: 'http' },
    headers: CREDENTIALS,
    rule: MUST_NOT_FORWARD_CREDENTIALS,
  },
  {
    name: 'post-after-reset',
    reason: 'The server may have processed the POST, so a retry can repeat its effect (RFC 9110, 9.2.2).',
    method: 'POST',
    reply: { fault: { at: 'head', effect: 'reset' } },
    rule: createSinglePostRule('/'),
  },
  {
    name: 'post-on-reused-socket',
    reason:
      'Some clients retry a POST when a reused connection is reset, so this is never a failure (RFC 9110, 9.2.2).',
    method: 'POST',
    reply: { status: 307, redirect: '/order' },
    routes: { '/order': { fault: { at: 'head', effect: 'reset' } } },
    rule: toAdvisoryRule(createSinglePostRule('/order')),
  },
  {
    name: 'socket-left-open',
    reason: 'A timeout that rejects but does not cancel leaks a socket each time.',
    reply: { fault: { at: 'head', effect: 'hang' } },
    shouldAwaitSocketClose: true,
    rule: MUST_CLOSE_SOCKET,
  },
];
