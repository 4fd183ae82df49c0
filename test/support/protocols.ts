// One client interface over Node's HTTP/1 and HTTP/2 clients, so that a contract is written once.
import http from 'node:http';
import http2 from 'node:http2';
import https from 'node:https';
import { withServer } from 'http-sparring';
import { testEachMode, createServerOptions } from './modes.ts';

export const PROTOCOLS = ['http', 'https', 'h2c', 'h2'];

/**
 * Creates a keep-alive client. `open(path, options)` returns `{ upload, waitForText, result, abort }`. `upload` is the
 * request's writable, and `result` is a promise of the response, with `error` set if it was interrupted.
 */
export function createClient(server, protocol) {
  const isSecure = protocol === 'https' || protocol === 'h2';
  const isHttp2 = protocol.startsWith('h2');
  const origin = server.url('', { scheme: isSecure ? 'https' : 'http' });
  const ca = isSecure ? server.tls.ca : undefined;
  const transport = isSecure ? https : http;
  const agent = new transport.Agent({ keepAlive: true, ca });
  const sessions = [];

  function getSession() {
    const last = sessions.at(-1);
    if (last && !last.closed && !last.destroyed) return last;
    sessions.push(http2.connect(origin, { ca, maxSendHeaderBlockLength: 2 ** 20 }).on('error', () => {}));
    return sessions.at(-1);
  }

  function open(path, { method = 'GET', headers = {} } = {}) {
    const received = { informational: [], trailers: {} };
    const chunks = [];
    let wake = () => {};
    let finish;
    const result = new Promise((resolve) => {
      finish = (error) => {
        const bytes = Buffer.concat(chunks);
        resolve({ ...received, bytes, body: bytes.toString(), error });
      };
    });
    const collectChunk = (bytes) => {
      chunks.push(bytes);
      wake();
    };
    let upload;
    if (isHttp2) {
      upload = getSession().request({ ':path': path, ':method': method, ...headers }, { endStream: false });
      const onHead = (fields) =>
        Object.assign(received, { status: fields[':status'], headers: { ...fields } });
      upload.on('response', onHead).on('data', collectChunk);
      upload.on('headers', (fields) =>
        received.informational.push({ status: fields[':status'], headers: fields }),
      );
      upload.on('trailers', (fields) => (received.trailers = Object.fromEntries(Object.entries(fields))));
      upload.on('close', () =>
        finish(upload.rstCode || !received.status ? `rst ${upload.rstCode}` : undefined),
      );
    } else {
      upload = transport.request(origin, { path, method, headers, agent, maxHeaderSize: 2 ** 20 });
      upload.on('information', ({ statusCode, headers }) =>
        received.informational.push({ status: statusCode, headers }),
      );
      upload.on('response', (response) => {
        Object.assign(received, { status: response.statusCode, headers: response.headers });
        response.on('data', collectChunk).on('error', (error) => finish(error.code));
        response.on('end', () => {
          received.trailers = { ...response.trailers };
          finish();
        });
      });
    }
    upload.on('error', (error) => finish(error.code));
    async function waitForText(text) {
      while (!Buffer.concat(chunks).includes(text)) await new Promise((resolve) => (wake = resolve));
    }
    // An error makes Node's HTTP/2 client reset the stream without ending it first.
    return {
      upload,
      result,
      waitForText,
      abort: () => upload.destroy(new Error('aborted by the test')),
    };
  }

  function request(path, { body, ...options } = {}) {
    const { upload, result } = open(path, { method: body === undefined ? 'GET' : 'POST', ...options });
    upload.end(body);
    if (isHttp2) return result;
    // On Windows a response can end before the request's write has, and the connection is reusable only after both.
    return new Promise((resolve) => upload.once('close', () => resolve(result)));
  }

  function close() {
    agent.destroy();
    for (const session of sessions) session.destroy();
  }
  return { protocol, isHttp2, open, request, close };
}

/**
 * Defines tests that call `body(server, client)` on each protocol, in both modes. `options` are as for
 * `testInBothModes`.
 */
export function testOnAllProtocols(name, options, body?) {
  if (typeof options === 'function') return testOnAllProtocols(name, {}, options);
  const { skip, ...serverOptions } = options;
  for (const protocol of PROTOCOLS) {
    const protocolOptions = {
      https: protocol === 'https' || protocol === 'h2',
      http2: protocol.startsWith('h2'),
    };
    // `http` and `h2` cover both transports and both protocol versions.
    const redundantWhenForked = protocolOptions.https !== protocolOptions.http2;
    testEachMode(`${name} (${protocol})`, { skip, redundantWhenForked }, (forked) =>
      withServer(createServerOptions({ ...protocolOptions, ...serverOptions }, forked), async (server) => {
        const client = createClient(server, protocol);
        try {
          await body(server, client);
        } finally {
          client.close();
        }
      }),
    );
  }
}
