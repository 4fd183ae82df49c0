import assert from 'node:assert/strict';
import { gzipSync } from 'node:zlib';
import { testInBothModes } from '../../support/modes.ts';

testInBothModes(
  "an encoding is added to the Content-Encoding of a listener's or a rewrite's response",
  async (server) => {
    server.route('/gzip', { body: gzipSync('hello'), headers: { 'Content-Encoding': 'gzip' } });
    server.route('/rewrite', { rewrite: '/gzip', encoding: 'br' });
    server.route('/listener', {
      listener: (request, response) => request.pipe(response.setHeader('Content-Encoding', 'gzip')),
      encoding: 'br',
    });
    for (const path of ['/rewrite', '/listener']) {
      const response = await fetch(server.url(path), { method: 'POST', body: gzipSync('hello') });
      assert.deepEqual(
        [response.headers.get('content-encoding'), await response.text()],
        ['gzip, br', 'hello'],
      );
    }
  },
);
