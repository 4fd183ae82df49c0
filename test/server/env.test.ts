import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { withServer } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';

const DNS_GUARD_URL = new URL('../support/block-dns-lookups.js', import.meta.url).href;

async function runInChildProcess(server, source) {
  const args = ['--import', DNS_GUARD_URL, '--input-type=module', '-e', source];
  const options = { env: { ...process.env, ...server.env }, cwd: import.meta.dirname };
  return (await promisify(execFile)(process.execPath, args, options)).stdout;
}

test('server.env sets the proxy variables to an http: URL of the server, and includes tls.env with https', async () => {
  for (const https of [false, true]) {
    await withServer({ https }, (server) => {
      const proxy = `http://127.0.0.1:${server.port}`;
      assert.deepEqual(server.env, {
        http_proxy: proxy,
        HTTP_PROXY: proxy,
        https_proxy: proxy,
        HTTPS_PROXY: proxy,
        NODE_USE_ENV_PROXY: '1',
        ...(https ? server.tls.env : {}),
      });
    });
  }
});

test('server.env throws for a server on a Unix socket', { skip: process.platform === 'win32' }, () =>
  withServer({ socketPath: join(tmpdir(), `env-${process.pid}.sock`) }, (server) => {
    assert.throws(() => server.env, /server.env requires a TCP port/);
  }),
);

const URLS = ['http://shop.test/cart', 'https://shop.test/cart'];

async function assertRequestsArrive(server, prelude) {
  server.route('GET shop.test/cart', 'two items');
  const source = `${prelude}; for (const url of ${JSON.stringify(URLS)}) console.log(await get(url));`;
  assert.equal(await runInChildProcess(server, source), 'two items\ntwo items\n');
}

testInBothModes(
  'server.env routes EnvHttpProxyAgent in a child process to the server',
  { https: true },
  (server) =>
    assertRequestsArrive(
      server,
      `import { EnvHttpProxyAgent, request } from 'undici';
    const dispatcher = new EnvHttpProxyAgent();
    const get = async (url) => (await request(url, { dispatcher })).body.text()`,
    ),
);

for (const [name, prelude] of Object.entries({
  fetch: 'const get = async (url) => (await fetch(url)).text()',
  'node:http': `import { text } from 'node:stream/consumers';
    const get = (url) => new Promise((resolve) =>
      process.getBuiltinModule(url.split(':')[0]).get(url, (response) => resolve(text(response))))`,
})) {
  testInBothModes(`server.env routes ${name} in a child process to the server`, { https: true }, (server) =>
    assertRequestsArrive(server, prelude),
  );
}
