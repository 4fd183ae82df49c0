// The httpbin routes that echo the request as JSON, plus `/uuid` and `/base64`.
import { isUtf8 } from 'node:buffer';
import { createParameterError, parseDurationParameter } from '../../../model/reply/parameter.ts';
import type { Encoding, Reply } from '../../../model/reply/reply.ts';
import type { ReceivedRequest } from '../../../model/request/request.ts';
import { loadModule } from '../../../platform/load.ts';
import { runTimeSliced, type IncrementalTask } from '../../../platform/incremental-task.ts';
import { describeHttpbinBody, type HttpbinBodyDescription } from '../describe-body.ts';
import { getClientAddress, describeHttpbinHead, describeHttpbinHeaders } from '../describe-head.ts';
import type { HttpbinEndpoint } from '../endpoint.ts';
import { type JsonObject, createJsonReply, createLargeJsonReply } from '../json.ts';

/** `/get`: echoes the request's query, headers, client address and URL. */
export const handleGet: HttpbinEndpoint = (request) => createJsonReply(describeHttpbinHead(request));

/** `/post`, `/put`, `/patch` and `/delete`: like `/get`, but also echoes the body. */
export const handleEchoWithBody: HttpbinEndpoint = (request) =>
  runTimeSliced(createEchoReply(request, (body) => body));

/** `/anything`: like `/post`, but also echoes the method. */
export const handleAnything: HttpbinEndpoint = (request) =>
  runTimeSliced(createEchoReply(request, (body) => ({ ...body, method: request.method })));

/** `/delay/SECONDS`: echoes the request after SECONDS. As in httpbin, the reply has no `json` key. */
export const handleDelay: HttpbinEndpoint = async (request, seconds) => {
  const delayMs = parseDurationParameter('SECONDS', seconds);
  const reply = await runTimeSliced(
    createEchoReply(request, ({ data, form, files }) => ({ data, form, files })),
  );
  return { ...reply, delay: delayMs };
};

/** Creates a JSON reply that describes the request head, plus the members that `selectBodyFields` returns. */
function* createEchoReply(
  request: ReceivedRequest,
  selectBodyFields: (body: HttpbinBodyDescription) => JsonObject,
): IncrementalTask<Reply> {
  const body = yield* describeHttpbinBody(request);
  if (typeof body === 'string') return { status: 413, body: `${body}\n` };
  return yield* createLargeJsonReply({ ...describeHttpbinHead(request), ...selectBodyFields(body) });
}

/** `/headers`: echoes the request headers. */
export const handleHeaders: HttpbinEndpoint = (request) =>
  createJsonReply({ headers: describeHttpbinHeaders(request) });

/** `/ip`: returns the client's IP address. */
export const handleIp: HttpbinEndpoint = (request) => createJsonReply({ origin: getClientAddress(request) });

/** `/user-agent`: echoes the `User-Agent` header. */
export const handleUserAgent: HttpbinEndpoint = (request) =>
  createJsonReply({ 'user-agent': request.headers['user-agent'] ?? null });

/** `/uuid`: returns a random UUID. */
export const handleUuid: HttpbinEndpoint = () =>
  createJsonReply({ uuid: loadModule('node:crypto').randomUUID() });

/** `/base64/VALUE`: returns VALUE decoded from base64. */
export const handleBase64: HttpbinEndpoint = (_, value) => {
  const bytes = Buffer.from(value, 'base64url');
  const digits = /^([\w+/-]+)=*$/.exec(value)?.[1];
  if (digits !== undefined && digits.length % 4 !== 1 && isUtf8(bytes)) return { html: bytes.toString() };
  throw createParameterError('VALUE', 'UTF-8 text in base64', value);
};

/**
 * Creates the endpoint for `/gzip`, `/deflate` or `/brotli`. `flagKey` is the JSON key that is set to `true`, such as
 * `gzipped`.
 */
export function createCompressedEndpoint(encoding: Encoding, flagKey: string): HttpbinEndpoint {
  return (request) => {
    const description = {
      headers: describeHttpbinHeaders(request),
      method: request.method,
      origin: getClientAddress(request),
    };
    return { ...createJsonReply({ ...description, [flagKey]: true }), encoding };
  };
}
