// The intentional differences between our parser and Node's. docs/server.md lists them under "Bad requests".
import assert from 'node:assert/strict';
import { METHODS } from 'node:http';
import { parseWithNode, parseWithOurParser } from './parse-results.ts';

/** Requests that our parser accepts and Node's rejects. */
const ACCEPTED_ONLY_BY_US = {
  'a method that Node does not support, or not with this protocol': ({ method }, wire) =>
    !METHODS.includes(method) || /^\s*[^\r]* (?:RTSP|ICE)\/\d\.\d\r/.test(wire),
  'a bare LF after a request line that has no version': (_, wire) => /^\s*\S+ +\S+\n/.test(wire),
  'a scheme with characters other than letters': ({ target }) => /^[a-z]+[\d+.-][^/]*:\/\//i.test(target),
  'an empty Transfer-Encoding, or an empty member of it': (_, wire) =>
    /\ntransfer-encoding:(?:[^\r]*,)?[ \t]*[,\r]/i.test(wire),
  'whitespace in a chunk extension': (_, wire) => /\n[\da-f]+(?:[ \t]+;|;[^\r]*[ \t])/i.test(wire),
};

/** Requests that Node's parser accepts and ours rejects. */
const ACCEPTED_ONLY_BY_NODE = {
  'an upgrade whose body Node does not parse as chunked': (parseError, rest) =>
    /\nupgrade:/i.test(rest) && (/does not end in chunked/.test(parseError) || /chunked[ \t]*,/i.test(rest)),
  'CONNECT with no target': (_, rest) => /^\s*CONNECT +[\r\n]/.test(rest),
};

/** Node honours a Connection field in the trailers, and a `close` token that is followed by another word. */
const endsConnectionOnlyInNode = ({ trailers, wire }) =>
  trailers.some((name) => /connection$/i.test(name)) || /close[ \t]+[^ \t\r,]/i.test(wire);

/** Node ignores `chunked` if a comma follows it, and then parses an upgrade request with no body. */
const hasBodyOnlyForUs = (wire) =>
  /\nupgrade:/i.test(wire) && /\ntransfer-encoding:[^\r]*chunked[ \t]*,/i.test(wire);

/**
 * Throws unless both parsers find the same requests in `text`, apart from the known differences. Returns the name of
 * the known difference, or else the parse errors of both parsers.
 */
export async function compareParsers(text) {
  const [ourResult, nodeResult] = [parseWithOurParser(text), await parseWithNode(text)];
  for (const [index, { wire, ...request }] of ourResult.requests.entries()) {
    const nodeRequest = nodeResult.requests[index];
    const knownDifference = Object.keys(ACCEPTED_ONLY_BY_US).find(
      (name) => !nodeRequest && ACCEPTED_ONLY_BY_US[name](request, wire),
    );
    if (knownDifference) return knownDifference;
    if (!nodeRequest && index > 0 && endsConnectionOnlyInNode(ourResult.requests[index - 1]))
      return 'a request after Node has ended the connection';
    const isBodyIgnoredByNode =
      hasBodyOnlyForUs(wire) && nodeRequest?.body === '' && nodeRequest.trailers.length === 0;
    assert.deepEqual(
      isBodyIgnoredByNode ? { ...request, body: '', trailers: [] } : request,
      nodeRequest,
      `Node parsed request ${index + 1} of ${JSON.stringify(text)} as ${JSON.stringify(nodeRequest ?? nodeResult.parseError)}`,
    );
  }
  const extraNodeRequest = nodeResult.requests[ourResult.requests.length];
  if (!extraNodeRequest || ourResult.stopped) return `${ourResult.parseError} / ${nodeResult.parseError}`;
  const knownDifference = Object.keys(ACCEPTED_ONLY_BY_NODE).find((name) =>
    ACCEPTED_ONLY_BY_NODE[name](ourResult.parseError, ourResult.rest),
  );
  assert.ok(
    knownDifference,
    `Only Node accepted ${JSON.stringify(ourResult.rest)}. Our parser rejected it: ${ourResult.parseError}`,
  );
  return knownDifference;
}
