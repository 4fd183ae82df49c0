// External programs reach the server through `server.env` alone, with certificate verification enabled.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { testInBothModes } from '../support/modes.ts';

/**
 * Resolves every host to loopback, so that a program that ignores the proxy variables makes no DNS query and connects
 * to the server directly.
 */
const PYTHON_PRELUDE = `import socket, sys
resolve = socket.getaddrinfo
socket.getaddrinfo = lambda host, *args, **kwargs: resolve('127.0.0.1', *args, **kwargs)
`;
const PROGRAMS = {
  curl: (url, port) => ['curl', '-sS', '--resolve', `shop.test:${port}:127.0.0.1`, url],
  urllib: (url) => [
    '/usr/bin/python3',
    '-c',
    `${PYTHON_PRELUDE}import urllib.request; sys.stdout.buffer.write(urllib.request.urlopen('${url}').read())`,
  ],
  requests: (url) => [
    '/usr/bin/python3',
    '-c',
    `${PYTHON_PRELUDE}import requests; print(requests.get('${url}').text, end='')`,
  ],
};

for (const [name, createCommand] of Object.entries(PROGRAMS)) {
  testInBothModes(`${name} uses the server as its proxy`, { https: true }, async (server) => {
    const urls = ['http', 'https'].map((scheme) => server.url('/repeat/2/x', { scheme, host: 'shop.test' }));
    for (const url of urls) {
      const [program, ...args] = createCommand(url, server.port);
      const options = { env: { ...process.env, ...server.env }, timeout: 60_000 };
      assert.equal((await promisify(execFile)(program, args, options)).stdout, 'xx');
    }
    assert.deepEqual(
      server.requests.map(({ target }) => target),
      [urls[0], `shop.test:${server.port}`, '/repeat/2/x'],
    );
  });
}
