// The `cors` option. It allows every origin, method and header by echoing the request's values, because `*` is not
// valid with credentials.
import {
  type Header,
  createHeader,
  getHeaderLines,
  mergeHeaders,
  parseTokenList,
  getHeaderValue,
} from '../model/headers.ts';
import { EMPTY_RESPONSE, type ResponseSpec } from '../model/reply/response-spec.ts';
import type { HeadData, ReceivedRequest } from '../model/request/request.ts';

const VARY_ORIGIN = createHeader('Vary', 'Origin');

/** Whether the request is a CORS preflight. */
export function isPreflight({ method, headers }: ReceivedRequest): boolean {
  return method === 'OPTIONS' && 'origin' in headers && 'access-control-request-method' in headers;
}

/** Creates a 204 response that allows everything that the preflight requests. */
export function createPreflightResponse({ headers }: ReceivedRequest): ResponseSpec {
  const reflectHeader = (requestSuffix: string, responseSuffix: string): Header[] => {
    const value = headers[`access-control-request-${requestSuffix}`];
    return value === undefined ? [] : [createHeader(`Access-Control-Allow-${responseSuffix}`, value)];
  };
  const allowHeaders = [
    ...reflectHeader('method', 'Methods'),
    ...reflectHeader('headers', 'Headers'),
    ...reflectHeader('private-network', 'Private-Network'),
  ];
  return { ...EMPTY_RESPONSE, status: 204, headers: allowHeaders };
}

/** Merges `serverHeaders` and `replyHeaders` with the CORS headers that let the request's origin read the response. */
export function addCorsHeaders(
  head: HeadData,
  serverHeaders: readonly Header[],
  replyHeaders: readonly Header[],
): readonly Header[] {
  const corsHeaders = createCorsHeaders(getHeaderValue(getHeaderLines(head.raw), 'origin'), [
    ...serverHeaders,
    ...replyHeaders,
  ]);
  return [addOriginToVary(serverHeaders), corsHeaders, addOriginToVary(replyHeaders)].reduce<
    readonly Header[]
  >(mergeHeaders, [VARY_ORIGIN]);
}

function createCorsHeaders(origin: string | undefined, responseHeaders: readonly Header[]): Header[] {
  if (origin === undefined) return [];
  const exposedNames = new Set([
    'Content-Encoding',
    'Date',
    'Server',
    ...responseHeaders.map(({ name }) => name),
  ]);
  return [
    createHeader('Access-Control-Allow-Origin', origin),
    createHeader('Access-Control-Allow-Credentials', 'true'),
    createHeader('Access-Control-Expose-Headers', [...exposedNames].join(', ')),
  ];
}

/** Adds Origin to a Vary header in `headers`, because that header replaces `VARY_ORIGIN` in the merge. */
function addOriginToVary(headers: readonly Header[]): Header[] {
  return headers.map((field) => {
    if (field.key !== 'vary') return field;
    const tokens = parseTokenList(field.values.join());
    const shouldKeep = tokens.length === 0 || tokens.includes('origin') || tokens.includes('*');
    return shouldKeep ? field : { ...field, values: [...field.values, 'Origin'] };
  });
}
