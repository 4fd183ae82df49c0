// Tests a process whose environment variables configure a proxy. A second server acts as that proxy.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { withServer } from 'http-sparring';
import { testEachMode } from '../support/modes.ts';

const NO_PROXY_HOSTS = 'localhost,127.0.0.1';

/** Runs `source` in a child process with the environment `variables`, and returns its stdout. */
async function runWithEnv(variables, source) {
  const nonProxyVariables = Object.entries(process.env).filter(([name]) => !/_proxy$/i.test(name));
  const options = {
    env: { ...Object.fromEntries(nonProxyVariables), ...variables },
    cwd: import.meta.dirname,
  };
  const args = ['--input-type=module', '-e', `import { serve } from 'http-sparring';\n${source}`];
  return (await promisify(execFile)(process.execPath, args, options)).stdout;
}

testEachMode(
  'a client that read http_proxy before serve() still bypasses the proxy for the hosts in no_proxy',
  (forked) =>
    withServer({ fallback: 'the proxy', fixedRoutes: false }, async (proxy) => {
      const output = await runWithEnv(
        { http_proxy: proxy.origin, no_proxy: NO_PROXY_HOSTS, NODE_USE_ENV_PROXY: '1' },
        `import { EnvHttpProxyAgent, request } from 'undici';
      const dispatcher = new EnvHttpProxyAgent();
      const server = await serve({ fallback: 'the server', forked: ${forked} });
      console.log(await (await request(server.url('/it'), { dispatcher })).body.text());
      console.log(await (await fetch(server.url('/it'))).text());
      await server.close();`,
      );
      assert.equal(output, 'the server\nthe server\n');
      assert.equal(proxy.stats.connections, 0);
    }),
);

test('server.env clears a retained no_proxy, so a child process uses the server for every host', async () => {
  const output = await runWithEnv(
    { http_proxy: 'http://proxy.test', no_proxy: NO_PROXY_HOSTS },
    `const server = await serve();
    console.log(JSON.stringify([process.env.http_proxy, process.env.no_proxy, server.env.no_proxy]));
    await server.close();`,
  );
  assert.deepEqual(JSON.parse(output), [null, NO_PROXY_HOSTS, '']);
});

test('without a proxy, no_proxy is removed, so that a test can set a proxy of its own', async () => {
  const source = 'const server = await serve(); console.log(process.env.no_proxy); await server.close();';
  assert.equal(await runWithEnv({ no_proxy: NO_PROXY_HOSTS }, source), 'undefined\n');
});

test('with two copies of the package, the proxy variables are restored only after both servers close', async () => {
  const output = await runWithEnv(
    { http_proxy: 'http://proxy.test' },
    `import { createRequire } from 'node:module';
    const require = createRequire(import.meta.url);
    const older = await serve();
    for (const path of Object.keys(require.cache)) delete require.cache[path];
    const copy = require('http-sparring');
    const newer = await copy.serve();
    await older.close();
    console.log(copy.serve === serve, process.env.http_proxy);
    await newer.close();
    console.log(process.env.http_proxy);`,
  );
  assert.equal(output, 'false undefined\nhttp://proxy.test\n');
});
