// Max-Forwards, which limits how often an OPTIONS or TRACE request is forwarded (RFC 9110, section 7.6.2).
import type { Header } from '../../model/headers.ts';
import { EMPTY_RESPONSE, type Payload, type ResponseSpec } from '../../model/reply/response-spec.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';

/** Returns the server's own response if Max-Forwards is 0, or undefined if `request` may be forwarded. */
export function createFinalRecipientResponse(request: RecordedRequest): ResponseSpec<Payload> | undefined {
  if (parseMaxForwards(request) !== 0) return undefined;
  if (request.method === 'OPTIONS') return EMPTY_RESPONSE;
  const bytes = Buffer.from(request.head, 'latin1');
  return { ...EMPTY_RESPONSE, contentType: 'message/http', content: { kind: 'bytes', bytes } };
}

/**
 * Returns `field` with its value decremented if it is a Max-Forwards header that applies to `request`, and otherwise
 * unchanged.
 */
export function decrementMaxForwards(field: Header, request: RecordedRequest): Header {
  const count = field.key === 'max-forwards' ? parseMaxForwards(request) : undefined;
  return count === undefined ? field : { ...field, values: [String(count - 1)] };
}

function parseMaxForwards(request: RecordedRequest): number | undefined {
  if (request.method !== 'OPTIONS' && request.method !== 'TRACE') return undefined;
  const value = request.headers['max-forwards'] ?? '';
  return /^\d+$/.test(value) ? Math.min(Number(value), Number.MAX_SAFE_INTEGER) : undefined;
}
