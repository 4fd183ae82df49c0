// Broken responses. The client must report an error, and must not return a partial body as a success.
import { MUST_REJECT_BEFORE_DEADLINE, MUST_REJECT, createSkipFinding, addExemption } from '../rules.ts';
import { DEFAULT_BODY, type Scenario } from '../scenario.ts';

const CHUNKED_HEAD = 'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n';

/** The scenarios of the `breakage` group. */
export const BREAKAGE_SCENARIOS: readonly Scenario[] = [
  {
    name: 'short-body',
    reason: 'A body shorter than its Content-Length is incomplete (RFC 9112, 8).',
    reply: { body: DEFAULT_BODY, fault: { at: 'body', effect: 'close', bytes: 5 } },
    rule: MUST_REJECT,
  },
  {
    name: 'missing-last-chunk',
    reason: 'A chunked body without its chunk of size 0 is incomplete (RFC 9112, 8).',
    reply: { raw: `${CHUNKED_HEAD}5\r\nhello\r\n` },
    rule: MUST_REJECT,
  },
  {
    name: 'bad-chunk-size',
    reason:
      'A chunk size is hexadecimal, and a body whose decoding fails is incomplete (RFC 9112, 7.1 and 8).',
    reply: { raw: `${CHUNKED_HEAD}5\r\nhello\r\nzz\r\n world\r\n0\r\n\r\n` },
    rule: MUST_REJECT,
  },
  {
    name: 'two-lengths',
    reason: 'A response with two different lengths must be discarded (RFC 9112, 6.3).',
    reply: { raw: `HTTP/1.1 200 OK\r\nContent-Length: 5\r\nContent-Length: 11\r\n\r\n${DEFAULT_BODY}` },
    rule: MUST_REJECT,
  },
  {
    name: 'bad-length',
    reason: 'A response whose length is not a number must be discarded (RFC 9112, 6.3).',
    reply: { raw: 'HTTP/1.1 200 OK\r\nContent-Length: eleven\r\n\r\nhello' },
    rule: MUST_REJECT,
  },
  {
    name: 'cut-head',
    reason:
      'A head without its blank line is incomplete, and not a response with no body (RFC 9110, 6.1; RFC 9112, 8).',
    reply: { raw: 'HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n' },
    rule: MUST_REJECT,
  },
  {
    name: 'no-reply',
    reason: 'A close with no bytes is not a response.',
    reply: { fault: { at: 'head', effect: 'close' } },
    rule: MUST_REJECT,
  },
  {
    name: 'garbage',
    reason: 'A response starts with a status line (RFC 9112, 4).',
    reply: { raw: 'SSH-2.0-Sparring\r\n\r\n' },
    rule: MUST_REJECT,
  },
  {
    name: 'reset-on-accept',
    reason: 'The connection is reset before a request is read.',
    connectionFault: { at: 'accept', effect: 'reset' },
    rule: MUST_REJECT,
  },
  {
    name: 'reset-in-handshake',
    reason: 'The connection is reset after the TLS ClientHello.',
    options: { https: { trust: true } },
    connectionFault: { at: 'handshake', effect: 'reset' },
    rule: MUST_REJECT,
  },
  {
    name: 'reset-in-upload',
    reason: 'The connection is reset after the head of a POST, with any body unread.',
    method: 'POST',
    reply: { fault: { at: 'upload', effect: 'reset' } },
    rule: MUST_REJECT,
  },
  {
    name: 'reset-before-head',
    reason: 'The connection is reset before any response byte is sent.',
    reply: { fault: { at: 'head', effect: 'reset' } },
    rule: MUST_REJECT,
  },
  {
    name: 'reset-in-head',
    reason: 'The connection is reset inside the status line (RFC 9112, 8).',
    reply: { body: DEFAULT_BODY, fault: { at: 'head', effect: 'reset', bytes: 7 } },
    rule: MUST_REJECT,
  },
  {
    name: 'reset-in-body',
    reason: 'The connection is reset before the declared Content-Length has arrived (RFC 9112, 8).',
    reply: { body: DEFAULT_BODY, fault: { at: 'body', effect: 'reset', bytes: 5 } },
    rule: MUST_REJECT,
  },
  {
    name: 'redirect-loop',
    reason: 'A client that follows redirects has to detect a cycle (RFC 9110, 15.4).',
    // The delay keeps a client that follows redirects indefinitely from starving the other scenarios.
    reply: { redirect: '/again', delay: '1ms' },
    routes: { '/again': { redirect: '/' } },
    rule: addExemption(
      ({ requests }) =>
        requests.every(({ path }) => path === '/') && createSkipFinding('does not follow redirects'),
      MUST_REJECT_BEFORE_DEADLINE,
    ),
  },
];
