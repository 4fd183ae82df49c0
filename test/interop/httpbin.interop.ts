// Sends each request to Debian's python3-httpbin and to this package's httpbin routes, and compares the responses.
// Intentional differences are listed in docs/httpbin.md, and tested in test/responders/httpbin/.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';
import { after, before, describe, test } from 'node:test';
import zlib from 'node:zlib';
import { serve } from 'http-sparring';
import { MODES } from '../support/modes.ts';

const REFERENCE_SERVER_SCRIPT = `
import logging, httpbin, werkzeug.serving
logging.disable(logging.CRITICAL)
server = werkzeug.serving.make_server('127.0.0.1', 0, httpbin.app, threaded=True)
print(server.server_port, flush=True)
server.serve_forever()
`;

const createContentTypeHeader = (type) => ({ 'Content-Type': type });
const FORM_HEADERS = createContentTypeHeader('application/x-www-form-urlencoded');
const JSON_HEADERS = createContentTypeHeader('application/json');
const MULTIPART_HEADERS = createContentTypeHeader('multipart/form-data; boundary=b');
const encodeLatin1 = (text) => Buffer.from(text, 'latin1');
const formatPart = (parameters, content) =>
  `--b\r\nContent-Disposition: form-data; ${parameters}\r\n\r\n${content}\r\n`;
const encodeMultipart = (...parts) => encodeLatin1(`${parts.join('')}--b--\r\n`);
const createBasicAuthHeader = (text) => ({ Authorization: `Basic ${Buffer.from(text).toString('base64')}` });

const createGet = (path, headers = {}) => ({ method: 'GET', path, headers });
const createRequest = (method, path, body?, headers = {}) => ({ method, path, headers, body });
const createGetsFromPaths = (list) =>
  list
    .trim()
    .split(/\s+/)
    .map((path) => createGet(path));
const createHeaderVariants = (path, name, values) =>
  values.map((value) => createGet(path, { [name]: value }));
/** Excludes the response body from the comparison, for a body that is random or is this package's own document. */
const ignoreBody = (request) => ({ ...request, isBodyIgnored: true });

function createDigestRequest(path, { password = 'p', algorithm = 'MD5', qop = 'auth', cookie = '' } = {}) {
  const computeHash = (text) => createHash(algorithm.replace('-', '')).update(text).digest('hex');
  const requestHash = computeHash(`GET:${path}${qop === 'auth-int' ? `:${computeHash('')}` : ''}`);
  const response = computeHash(
    `${computeHash(`u:r:${password}`)}:n:${qop && `00000001:c:${qop}:`}${requestHash}`,
  );
  const commonParameters = `username="u", realm="r", nonce="n", uri="${path}", algorithm=${algorithm}, response="${response}"`;
  const Authorization = `Digest ${commonParameters}${qop && `, qop=${qop}, nc=00000001, cnonce="c"`}`;
  return createGet(path, { Authorization, ...(cookie && { Cookie: cookie }) });
}

const REQUEST_GROUPS = {
  echo: [
    ...createGetsFromPaths(`/get /get?a=1 /get?a=1&a=2&b=&c /get?q=x+y%20z /get?%C3%BC=%E2%82%AC /get?bad=%ff /get?a=%41%2F%26
      /get? /get?__proto__=1&constructor=2 //get /anything /anything/a/b/ /anything/a%20b/%C3%BC?x=1
      /headers /ip /user-agent /base64/aGk= /base64/w7w= /base64/Pz8_ /delay/0 /delay/0.01?a=1 /gzip /deflate /brotli`),
    createGet('/headers', {
      'x-lower': 'a',
      'X-UPPER': 'b',
      'x-b3-a1b': 'c',
      'X-Empty': '',
      'X-Latin': '\xfc',
    }),
    createGet('/headers', { 'X-Twice': ['1', '2'], Under_Score: 'x' }),
    ...['/headers', '/headers?show_env=1', '/ip', '/get'].map((path) =>
      createGet(path, { 'X-Forwarded-For': '192.0.2.1, 192.0.2.2', Via: '1.1 a', 'X-Request-Id': '7' }),
    ),
    createGet('/get', { 'X-Forwarded-Proto': 'https' }),
    createGet('/get', { 'X-Forwarded-Ssl': 'on' }),
    createGet('/get', { Origin: 'http://page.test' }),
    createGet('/user-agent', { 'User-Agent': 'probe/1.0 (x; y)' }),
    ignoreBody(createGet('/uuid')),
  ],
  methods: [
    ...['POST', 'PUT', 'PATCH', 'DELETE'].flatMap((method) => [
      createRequest(method, `/${method.toLowerCase()}?a=1`, '{"b":[1,null]}', JSON_HEADERS),
      createRequest(method, '/anything/x', 'a=1', FORM_HEADERS),
      createRequest(method, '/status/201', ''),
      ignoreBody(createRequest(method, '/get', '')),
      ignoreBody(createGet(`/${method.toLowerCase()}`)),
    ]),
    createRequest('HEAD', '/get'),
    createRequest('HEAD', '/post'),
    createRequest('TRACE', '/anything'),
    createRequest('GET', '/anything', 'a body'),
    ignoreBody(createRequest('PROPFIND', '/anything', '')),
    createRequest('OPTIONS', '/post'),
    createRequest('OPTIONS', '/get', undefined, {
      Origin: 'http://page.test',
      'Access-Control-Request-Headers': 'x-a',
    }),
  ],
  bodies: [
    [''],
    ['plain ü 🥊\n\0'],
    ['{"no":"type"}'],
    [' "text" ', JSON_HEADERS],
    ['{"a":1.0,"big":12345678901234567890,"ü":{"🥊":[]}}', JSON_HEADERS],
    ['{broken', JSON_HEADERS],
    ['\ufeff{}', JSON_HEADERS],
    [encodeLatin1('\xff\0\x01'), createContentTypeHeader('image/png')],
    [zlib.gzipSync('hi'), { 'Content-Encoding': 'gzip' }],
    ['a=1&a=2&b=x+y&c=&d&e=%C3%BC&f=%ff', FORM_HEADERS],
    ['{"a":1}', FORM_HEADERS],
    [
      encodeMultipart(
        formatPart('name="a"', '1'),
        formatPart('name="a"', '2'),
        formatPart('name="b"', '\xc3\xbc\xfc'),
      ),
      MULTIPART_HEADERS,
    ],
    [
      encodeMultipart(
        formatPart('name="f"; filename="a.txt"', 'one\r\ntwo'),
        formatPart('name="e"; filename=""', ''),
      ),
      MULTIPART_HEADERS,
    ],
    [
      encodeMultipart(formatPart('name="f"; filename="a"\r\nContent-Type: image/png', '\xff\xfe')),
      MULTIPART_HEADERS,
    ],
    [encodeMultipart(formatPart('name="f"; filename="a"', '\xff\xfe')), MULTIPART_HEADERS],
    ['no parts', MULTIPART_HEADERS],
    ['no boundary', createContentTypeHeader('multipart/form-data')],
  ].map(([body, headers]) => createRequest('POST', '/post', body, headers)),
  statuses: [
    ...[200, 204, 300, 301, 302, 303, 304, 305, 307, 308, 400, 401, 404, 406, 407, 429, 500, 503, 999].map(
      (code) => createGet(`/status/${code}`),
    ),
    ...createGetsFromPaths('/status/418 /status/abc /status/200,x').map(ignoreBody),
    ...createGetsFromPaths(`/status/201,201 /status/200:0,503:0.5 /status/202%2C202 /response-headers
      /response-headers?a=1&a=2&X-B=%C3%BC /response-headers?Set-Cookie=a%3D1&Set-Cookie=b%3D2
      /response-headers?Content-Type=text/plain /response-headers?Cache-Control=no-cache&ETag=%22x%22`),
    createRequest('POST', '/response-headers?a=1', ''),
  ],
  redirects: [
    ...createGetsFromPaths(`/redirect/1 /redirect/3 /redirect/3?absolute=true /redirect/1?absolute=TRUE /relative-redirect/1
      /relative-redirect/5 /absolute-redirect/1 /absolute-redirect/2 /redirect-to?url=/get /redirect-to?url=
      /redirect-to?url=http%3A%2F%2Fother.test%2F%3Fa%3D1 /redirect-to?URL=/a%20b&status_code=307
      /redirect-to?url=/x&status_code=200 /links/3`),
    createRequest('POST', '/redirect-to?url=/post&status_code=308', ''),
  ].map(ignoreBody),
  cookies: [
    createGet('/cookies'),
    ...createHeaderVariants('/cookies', 'Cookie', [
      'a=1; b=2',
      'a=1; a=2',
      'a="x y"; b=%20',
      'a="\\303\\274\\073\\""',
      'a; b=; =c',
    ]),
    createGet('/cookies', { Cookie: 'a=\xc3\xa0; b=YQ==' }),
    ...createGetsFromPaths(`/cookies/set /cookies/set?a=1&b=&a=2 /cookies/set?a=x+y&b=%C3%BC&c=,;%22%5C%0D%0A /cookies/set/a/b
      /cookies/set/a/b%20c /cookies/set?a=/:=!&b=(@) /cookies/delete?a&b=1`).map(ignoreBody),
  ],
  authentication: [
    ...['/basic-auth/u/p', '/hidden-basic-auth/u/p'].flatMap((path) =>
      [{}, createBasicAuthHeader('u:p'), createBasicAuthHeader('u:x'), createBasicAuthHeader('x:p')].map(
        (headers) => createGet(path, headers),
      ),
    ),
    createGet('/basic-auth/%C3%BC/a:b', createBasicAuthHeader('ü:a:b')),
    createGet('/bearer'),
    createGet('/bearer', { Authorization: 'Bearer xyz' }),
    ...createGetsFromPaths(`/digest-auth/auth/u/p /digest-auth/auth-int/u/p/SHA-256 /digest-auth/any/u/p/SHA-512/3
      /digest-auth/auth/u/p/unknown`),
    ...createHeaderVariants('/digest-auth/auth/u/p', 'Authorization', ['Digest x', 'Basic dTpw']),
    ...['MD5', 'SHA-256', 'SHA-512'].flatMap((algorithm) =>
      ['auth', 'auth-int'].map((qop) =>
        createDigestRequest(`/digest-auth/${qop}/u/p/${algorithm}`, { algorithm, qop }),
      ),
    ),
    createDigestRequest('/digest-auth/auth/u/p', { qop: '' }),
    createDigestRequest('/digest-auth/auth/u/p/MD5/2', { password: 'wrong' }),
    ...['stale_after=never', 'stale_after=2', 'stale_after=0', 'last_nonce=n', 'last_nonce=other'].map(
      (cookie) => createDigestRequest('/digest-auth/auth/u/p/MD5/2', { cookie }),
    ),
    ...['', 'a=1'].map((cookie) =>
      createDigestRequest('/digest-auth/auth/u/p?require-cookie=true', { cookie }),
    ),
  ],
  caching: [
    ...createGetsFromPaths('/cache /cache/0 /cache/60 /etag/x'),
    createGet('/cache', { 'If-None-Match': 'x' }),
    createGet('/cache', { 'If-Modified-Since': 'Thu, 01 Jan 1970 00:00:00 GMT' }),
    ...['If-None-Match', 'If-Match'].flatMap((name) =>
      createHeaderVariants('/etag/x', name, ['x', '"x"', 'W/"x"', '*', '"a", "x"', '"y"']),
    ),
  ],
  streams: [
    ...createGetsFromPaths(`/bytes/0 /bytes/16?seed=0 /bytes/5000?seed=42 /bytes/100000?seed=-7 /bytes/8?seed=99999999999999999999
      /stream-bytes/100?seed=1&chunk_size=7 /stream-bytes/3?seed=1&chunk_size=0 /stream/0 /stream/3?a=1 /drip?duration=0.02
      /drip?duration=0&numbytes=3&code=201&delay=0.01 /range/30 /range/30000 /range/100?chunk_size=7&duration=0.02
      /links/3/1 /links/1/0 /links/2/5 /links/200/7`),
    ...createGetsFromPaths('/bytes/9 /stream-bytes/9 /drip?numbytes=0 /range/0').map(ignoreBody),
    ...createHeaderVariants(
      '/range/30',
      'Range',
      ['1-3', '27-', '-3', '-40', '0-29', '0-0', '20-30', '5-2', '30-', '-0', 'a-b'].map(
        (range) => `bytes=${range}`,
      ),
    ),
  ],
  documents: [
    createGet('/robots.txt'),
    ...createHeaderVariants('/image', 'Accept', ['*/*', 'text/html']),
    ...[
      ...createGetsFromPaths(
        '/ /html /xml /deny /encoding/utf8 /forms/post /image /image/png /image/jpeg /image/webp /image/svg',
      ),
      ...createHeaderVariants('/image', 'Accept', [
        'image/*',
        'image/png,image/webp',
        'image/jpeg,image/svg+xml',
        'image/jpeg',
      ]),
    ].map(ignoreBody),
  ],
};

const IGNORED_HEADERS = ['server', 'date', 'connection', 'keep-alive', 'content-length', 'transfer-encoding'];
const DECODERS = { gzip: zlib.gunzipSync, deflate: zlib.inflateSync, br: zlib.brotliDecompressSync };

/**
 * Sends a request, and returns the response without random values, timestamps or anything that depends on JSON
 * formatting.
 */
async function fetchNormalizedResponse(port, { method, path, headers, body, isBodyIgnored }) {
  const lengthHeader = body === undefined ? {} : { 'Content-Length': Buffer.byteLength(body) };
  const requestHeaders = { Host: 'httpbin.test', ...lengthHeader, ...headers };
  const request = http.request({
    host: '127.0.0.1',
    port,
    method,
    path,
    headers: requestHeaders,
    agent: false,
  });
  const [response] = await once(request.end(body), 'response');
  const bytes = (DECODERS[response.headers['content-encoding']] ?? Buffer.from)(await buffer(response));

  const fields = Object.entries(response.headersDistinct)
    .filter(
      ([name]) =>
        !IGNORED_HEADERS.includes(name) && !(name === 'content-type' && response.statusCode === 204),
    )
    .map(([name, values]) => [name, values.map((value) => normalizeHeaderValue(name, value))]);
  return {
    status: `${response.statusCode} ${response.statusMessage}`,
    headers: Object.fromEntries(fields),
    body: isBodyIgnored ? undefined : parseBody(bytes.toString('latin1'), response.headers['content-type']),
  };
}

function normalizeHeaderValue(name, value) {
  if (name === 'allow') return value.split(', ').sort();
  if (name === 'last-modified') return Number.isFinite(Date.parse(value));
  return value.replace(/\b[\da-f]{32,}\b/g, 'RANDOM').replace(/^Digest realm="[^"]+"/, 'Digest');
}

function parseBody(text, type) {
  if (type !== 'application/json' || text === '') return text;
  const values = text.trim().split(/(?<=\})\n(?=\{)/);
  return values.map((value) => ({ ...JSON.parse(value), 'Content-Length': undefined }));
}

let referenceProcess;
let referencePort;
before(async () => {
  referenceProcess = spawn('/usr/bin/python3', ['-c', REFERENCE_SERVER_SCRIPT], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const startupFailure = once(referenceProcess, 'exit').then(() =>
    assert.fail("Debian's python3-httpbin did not start."),
  );
  referencePort = parseInt((await Promise.race([once(referenceProcess.stdout, 'data'), startupFailure]))[0]);
});
after(() => referenceProcess.kill());

test('the comparison covers at least 150 requests', (t) => {
  const { length } = Object.values(REQUEST_GROUPS).flat();
  t.diagnostic(`${length} requests`);
  assert.ok(length >= 150);
});

for (const { mode, forked } of MODES) {
  describe(`the httpbin routes match Python's httpbin [${mode}]`, () => {
    let server;
    before(async () => (server = await serve({ httpbin: true, forked })));
    after(() => server.close());

    test('every status line', async () => {
      for (let code = 200; code < 600; code++) {
        const [actual, expected] = await Promise.all(
          [server.port, referencePort].map((port) =>
            fetchNormalizedResponse(port, ignoreBody(createGet(`/status/${code}`))),
          ),
        );
        assert.equal(actual.status, expected.status);
      }
    });

    for (const [groupName, requests] of Object.entries(REQUEST_GROUPS)) {
      test(groupName, async () => {
        for (const request of requests) {
          const [actual, expected] = await Promise.all(
            [server.port, referencePort].map((port) => fetchNormalizedResponse(port, request)),
          );
          const [actualJson, expectedJson] = [actual, expected].map((reply) => JSON.stringify(reply));
          assert.deepEqual(
            actual,
            expected,
            `${JSON.stringify(request)}\nactual:   ${actualJson}\nexpected: ${expectedJson}`,
          );
        }
      });
    }
  });
}
