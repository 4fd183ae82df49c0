// Sends a request to a backend directly and through a forward, and compares what the client and the backend received.
import assert from 'node:assert/strict';
import http from 'node:http';

/** Headers that depend on the connection or on the time. */
const IGNORED_HEADERS = /^(?:connection|keep-alive|transfer-encoding|date)$/i;

/** Formats Node's `rawHeaders` as lines, without `IGNORED_HEADERS`. */
export const formatHeaderLines = (rawHeaders) =>
  rawHeaders.flatMap((name, index) =>
    index % 2 === 1 || IGNORED_HEADERS.test(name) ? [] : `${name}: ${rawHeaders[index + 1]}`,
  );

/** Resolves with everything that the client received. `headers` is a flat list, and an array `body` is sent chunked. */
export function sendRequest(port, { method = 'GET', path, headers = [], body, trailers }) {
  const framingHeader =
    body === undefined
      ? []
      : Array.isArray(body)
        ? ['Transfer-Encoding', 'chunked']
        : ['Content-Length', `${Buffer.byteLength(body)}`];
  const headerList = ['X-First', '1', 'hOsT', 'shop.test', ...headers, ...framingHeader];
  return new Promise((resolve, reject) => {
    const informational = [];
    const request = http.request({
      host: '127.0.0.1',
      port,
      method,
      path,
      headers: headerList,
      agent: false,
    });
    request.on('information', ({ statusCode, rawHeaders }) =>
      informational.push([statusCode, formatHeaderLines(rawHeaders)]),
    );
    request.on('error', reject).on('response', async (response) => {
      const chunks = [];
      response.on('data', (chunk) => chunks.push(chunk));
      const error = await new Promise((done) =>
        response.on('end', done).on('error', ({ code }) => done(code)),
      );
      const { statusCode: status, statusMessage, rawHeaders, rawTrailers } = response;
      const head = { informational, status, statusMessage, headers: formatHeaderLines(rawHeaders) };
      resolve({ ...head, body: Buffer.concat(chunks).toString('latin1'), trailers: rawTrailers, error });
    });
    for (const chunk of [body ?? []].flat()) request.write(chunk);
    if (trailers) request.addTrailers(trailers);
    request.end();
  });
}

/** `getLastBackendRequest` returns the backend's view of its latest request. Resolves with the client's response. */
export async function assertForwardMatchesDirect(server, backendPort, request, getLastBackendRequest) {
  const direct = { client: await sendRequest(backendPort, request), backend: await getLastBackendRequest() };
  const forwarded = {
    client: await sendRequest(server.port, request),
    backend: await getLastBackendRequest(),
  };
  assert.deepEqual(forwarded, direct);
  return forwarded.client;
}
