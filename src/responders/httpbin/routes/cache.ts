// Conditional requests. httpbin sends entity tags unquoted, and ignores quotes when it compares them.
import { formatHttpDate } from '../../../platform/clock.ts';
import { loadModule } from '../../../platform/load.ts';
import { describeHttpbinHead } from '../describe-head.ts';
import { createEmptyReply, type HttpbinEndpoint } from '../endpoint.ts';
import { createJsonReply } from '../json.ts';
import { checkHeaderValueParameter } from './status.ts';

/** `/cache`: returns 304 for any value of `If-Modified-Since` or `If-None-Match`. */
export const handleCache: HttpbinEndpoint = (request) => {
  if (request.headers['if-modified-since'] ?? request.headers['if-none-match']) return { status: 304 };
  return createJsonReply(describeHttpbinHead(request), {
    'Last-Modified': formatHttpDate(request.clockTime),
    ETag: loadModule('node:crypto').randomBytes(16).toString('hex'),
  });
};

/** `/cache/N`: like `/get`, with `Cache-Control: public, max-age=N`. */
export const handleCacheMaxAge: HttpbinEndpoint = (request, maxAgeSeconds) =>
  createJsonReply(describeHttpbinHead(request), {
    'Cache-Control': `public, max-age=${BigInt(maxAgeSeconds)}`,
  });

/** `/etag/ETAG`: evaluates `If-None-Match` and `If-Match` against the entity tag ETAG. */
export const handleEtag: HttpbinEndpoint = (request, tag) => {
  const headers = { ETag: checkHeaderValueParameter('ETAG', tag) };
  const { 'if-none-match': ifNoneMatch, 'if-match': ifMatch } = request.headers;
  if (ifNoneMatch && includesEntityTag(ifNoneMatch, tag)) return { status: 304, headers };
  if (!ifNoneMatch && ifMatch && !includesEntityTag(ifMatch, tag)) return createEmptyReply(412);
  return createJsonReply(describeHttpbinHead(request), headers);
};

function includesEntityTag(condition: string, tag: string): boolean {
  const members = condition.split(',').map((member) => member.trim().replace(/^(?:W\/)?"?|"$/g, ''));
  return members.includes(tag) || members.includes('*');
}
