// Header fields that are valid on HTTP/1 reach an HTTP/2 client, whatever produces the response.
import assert from 'node:assert/strict';
import http2 from 'node:http2';
import { withServer } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';

const FIELDS = {
  ETag: ['"a"', '"b"'],
  'Content-Language': ['en', 'de'],
  'X-Padded': ' a b\t',
  'X-Latin': 'ü',
};
const EXPECTED_LINES = ['etag: "a"', 'etag: "b"', 'content-language: en, de', 'x-padded: a b', 'x-latin: ü'];

/** Resolves with the field lines of each HEADERS frame of the response, and its body. */
async function fetchFrames(server, path) {
  const session = http2.connect(server.origin);
  const stream = session.request({ ':path': path });
  const frames = [];
  for (const event of ['headers', 'response', 'trailers']) {
    stream.on(event, (_headers, _flags, raw) =>
      frames.push(raw.flatMap((name, index) => (index % 2 === 0 ? `${name}: ${raw[index + 1]}` : []))),
    );
  }
  try {
    return { frames, body: (await stream.toArray()).join('') };
  } finally {
    session.close();
  }
}

const selectFields = (lines) => lines.filter((line) => /^(?:etag|content-language|x-\w+):/.test(line));

testInBothModes('repeated and padded fields are sent by every responder', { http2: true }, (server) => {
  const reply = { informational: { status: 103, headers: FIELDS }, headers: FIELDS, trailers: FIELDS };
  return withServer({ fallback: { ...reply, body: 'ok' } }, async (backend) => {
    server.route('/reply', { ...reply, body: 'ok' });
    server.route('/file', { ...reply, file: import.meta.filename });
    server.route('/forward', { forward: backend.origin });
    server.route('/listener', {
      listener(_request, response) {
        const fields =
          'ETag: "a"\r\nETag: "b"\r\nContent-Language: en\r\nContent-Language: de\r\nX-Padded:  a b\t\r\nX-Latin: ü\r\n';
        response.socket.write(
          `HTTP/1.1 103 Early Hints\r\n${fields}\r\nHTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n${fields}\r\n2\r\nok\r\n0\r\n${fields}\r\n`,
          'latin1',
        );
      },
    });
    for (const path of ['/reply', '/file', '/forward', '/listener']) {
      const { frames } = await fetchFrames(server, path);
      assert.deepEqual(
        [path, ...frames.map(selectFields)],
        [path, EXPECTED_LINES, EXPECTED_LINES, EXPECTED_LINES],
      );
      assert.equal((await server.nextExchange()).response.headers['x-padded'], 'a b');
    }
  });
});

testInBothModes(
  'a Content-Length that HTTP/2 clients reject is merged or removed',
  { http2: true },
  async (server) => {
    const headers = { 'Content-Length': 2 };
    server.route('/repeated', { body: 'ok', headers: { 'Content-Length': [2, 2] } });
    server.route(
      '/list',
      () =>
        new Response('ok', {
          headers: [
            ['Content-Length', '2'],
            ['Content-Length', '2'],
          ],
        }),
    );
    server.route('/empty', { status: 204, headers, informational: { status: 103, headers } });
    for (const [path, expectedBody, expectedLines] of [
      ['/repeated', 'ok', ['content-length: 2']],
      ['/list', 'ok', ['content-length: 2']],
      ['/empty', '', []],
    ]) {
      const { frames, body } = await fetchFrames(server, path);
      assert.deepEqual(
        [body, frames.flat().filter((line) => line.startsWith('content-length'))],
        [expectedBody, expectedLines],
      );
    }
  },
);

testInBothModes(
  'a transfer coding that HTTP/2 cannot declare is an error',
  { http2: true },
  async (server) => {
    server.route('/reply', { body: 'a', headers: { 'Transfer-Encoding': 'gzip, chunked' } });
    server.route('/listener', {
      listener: (_request, response) => response.setHeader('Transfer-Encoding', 'gzip, chunked').end('a'),
    });
    for (const path of ['/reply', '/listener']) {
      assert.equal((await fetchFrames(server, path)).frames[0][0], ':status: 500');
      assert.match(server.takeErrors()[0].message, /^HTTP\/2 cannot carry Transfer-Encoding: gzip\./);
    }
  },
);
