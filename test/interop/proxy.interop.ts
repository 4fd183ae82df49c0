// Tests external programs with the server as their proxy, with certificate verification enabled.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { testInBothModes } from '../support/modes.ts';

async function runProgram(server, program, args, env = {}) {
  const options = { env: { ...process.env, ...server.tls.env, ...env }, timeout: 60_000 };
  return (await promisify(execFile)(program, args, options)).stdout;
}

const SHOP_URL = 'https://shop.test/repeat/2/x';
const getHttpUrl = (server) => server.url('/', { scheme: 'http' });
const runCurlViaProxy = (server, ...args) =>
  runProgram(server, 'curl', ['-sS', '-x', getHttpUrl(server), ...args]);

testInBothModes(
  'curl -x receives a response for a host name or an IP address',
  { https: true },
  async (server) => {
    const urls = [
      SHOP_URL,
      'http://shop.test/repeat/2/x',
      'https://127.0.0.9/repeat/2/x',
      'https://[::1]:8443/repeat/2/x',
    ];
    for (const url of urls) assert.equal(await runCurlViaProxy(server, url), 'xx');
    assert.deepEqual(
      server.requests.filter(({ method }) => method === 'GET').map(({ url }) => url.href),
      urls,
    );
  },
);

testInBothModes('curl uses TLS to the proxy, and TLS inside the tunnel', { https: true }, async (server) => {
  assert.equal(
    await runProgram(server, 'curl', [
      '-sS',
      '-x',
      server.uri,
      '--proxy-cacert',
      server.tls.caFile,
      SHOP_URL,
    ]),
    'xx',
  );
  assert.deepEqual(
    server.requests.map(({ connection }) => connection.tls.servername),
    [undefined, 'shop.test'],
  );
});

testInBothModes('curl uses HTTP/2 inside the tunnel', { https: true, http2: true }, async (server) => {
  assert.equal(await runCurlViaProxy(server, '--http2', SHOP_URL), 'xx');
  assert.equal(server.requests[1].httpVersion, '2.0');
});

testInBothModes(
  'curl rejects a defective certificate inside the tunnel',
  { https: { defect: 'wrong-host' } },
  async (server) => {
    await assert.rejects(runCurlViaProxy(server, SHOP_URL), { code: 60, stderr: /'shop\.test'/ });
  },
);

testInBothModes('curl sends proxy credentials after a 407 challenge', { https: true }, async (server) => {
  server.route({ method: 'CONNECT' }, ({ headers }) =>
    headers['proxy-authorization'] === `Basic ${btoa('ada:open')}`
      ? undefined
      : { status: 407, headers: { 'Proxy-Authenticate': 'Basic realm="proxy"' } },
  );
  assert.equal(await runCurlViaProxy(server, '--proxy-anyauth', '--proxy-user', 'ada:open', SHOP_URL), 'xx');
  assert.deepEqual(
    server.requests.map(({ method }) => method),
    ['CONNECT', 'CONNECT', 'GET'],
  );
  await assert.rejects(runCurlViaProxy(server, SHOP_URL), { stderr: /407/ });
});

testInBothModes('Python and wget use the proxy in https_proxy', { https: true }, async (server) => {
  const env = { https_proxy: getHttpUrl(server) };
  for (const script of [
    `import urllib.request; print(urllib.request.urlopen('${SHOP_URL}').read().decode())`,
    `import requests; print(requests.get('${SHOP_URL}').text)`,
  ]) {
    assert.equal(await runProgram(server, '/usr/bin/python3', ['-c', script], env), 'xx\n');
  }
  assert.equal(
    await runProgram(server, 'wget', ['-qO-', '--ca-certificate', server.tls.caFile, SHOP_URL], env),
    'xx',
  );
});
