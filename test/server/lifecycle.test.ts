import assert from 'node:assert/strict';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import http from 'node:http';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { networkInterfaces, tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { explore, fastForward, serve, withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { sendRawRequest } from '../support/raw-client.ts';
import { NEEDS_UNIX_SOCKETS } from '../support/platform.ts';
import { OWN_PORT } from '../support/ports.ts';

const hasIpv6 = Object.values(networkInterfaces())
  .flat()
  .some(({ address }) => address === '::1');

test('import and require return the same four functions', async () => {
  assert.deepEqual(
    { ...createRequire(import.meta.url)('http-sparring') },
    { explore, fastForward, serve, withServer },
  );
  assert.deepEqual(Object.keys(await import('http-sparring')), [
    'explore',
    'fastForward',
    'serve',
    'withServer',
  ]);
});

testInBothModes(
  'uri and url() contain the address and port of the server',
  async ({ uri, url, address, port }) => {
    assert.deepEqual([address, uri, url()], ['127.0.0.1', `http://127.0.0.1:${port}/`, uri]);
    assert.deepEqual([url('a/../b?c'), url('/a'), url('//a')], [`${uri}a/../b?c`, `${uri}a`, `${uri}/a`]);
    assert.equal(url('/x', { scheme: 'wss', host: 'shop.test' }), `wss://shop.test:${port}/x`);
    assert.equal(url('/x', { host: '::1' }), `http://[::1]:${port}/x`);
    assert.throws(() => url('/', { host: 'a:80' }), /without a port/);
    if (process.platform === 'linux')
      assert.equal((await sendRawRequest({ address: '127.0.0.2', port }, '/')).ending, 'ECONNREFUSED');
  },
);

testInBothModes(
  "address: 'localhost' listens on every available loopback address",
  { address: 'localhost' },
  async ({ port, uri }) => {
    assert.equal(uri, `http://localhost:${port}/`);
    for (const address of hasIpv6 ? ['127.0.0.1', '::1'] : ['127.0.0.1']) {
      assert.equal((await sendRawRequest({ address, port }, '/status/200')).status, 200);
    }
  },
);

testEachMode('::1 gives a bracketed URL, or a clear error without IPv6', async (forked) => {
  const result = withServer({ address: '::1', forked }, async ({ uri }) =>
    [uri, (await fetch(uri)).status].join(),
  );
  if (hasIpv6) assert.match(await result, /^http:\/\/\[::1\]:\d+\/,200$/);
  else await assert.rejects(result, /Cannot listen on port 0 of ::1/);
});

testEachMode('a port in use fails with EADDRINUSE and its number, and a port range skips it', (forked) =>
  withServer({}, async ({ port }) => {
    await assert.rejects(serve({ port, forked }), {
      code: 'EADDRINUSE',
      message: new RegExp(`port ${port}`),
    });
    await assert.rejects(serve({ port: [port, port], forked }), { code: 'EADDRINUSE' });
    await assert.rejects(serve({ port: [6665, 6669], forked }), /one that fetch accepts/);
    assert.ok((await withServer({ port: [port, 65_535], forked }, (next) => next.port)) > port);
  }),
);

test('8 processes start 25 servers each without a port conflict', async () => {
  const script = `
    const servers = await Promise.all(Array.from({ length: 25 }, (_, n) => serve({ fallback: process.pid + ':' + n })));
    for (const [n, server] of servers.entries()) {
      if ((await (await fetch(server.url('/who'))).text()) === process.pid + ':' + n) process.stdout.write('.');
      await server.close();
    }`;
  const runs = await Promise.all(Array.from({ length: 8 }, () => runScript(script)));
  assert.equal(runs.map(({ stdout }) => stdout).join(''), '.'.repeat(200));
});

testEachMode(
  'a server on a Unix socket responds, rejects a reset fault, and removes the socket file',
  NEEDS_UNIX_SOCKETS,
  async (forked, t) => {
    const directory = mkdtempSync(join(tmpdir(), 'sparring-'));
    t.after(() => rmSync(directory, { recursive: true }));
    const socketPath = join(directory, 's');
    await withServer({ socketPath, forked, backlog: 8 }, async (server) => {
      await server.goOffline();
      await server.goOnline();
      const [response] = await once(http.get({ socketPath, path: '/repeat/2/x' }), 'response');
      assert.deepEqual(
        [(await response.toArray()).join(''), server.port, server.uri],
        ['xx', 0, 'http://localhost/'],
      );
      assert.throws(
        () => server.route('/', { fault: { at: 'head', effect: 'reset' } }),
        /Unix socket has no reset/,
      );
    });
    assert.equal(existsSync(socketPath), false);
    await assert.rejects(
      serve({ socketPath: join(directory, 'x'.repeat(200)), forked }),
      /socketPath must be at most/,
    );
  },
);

testEachMode('close() ends all connections and waits, so the process can exit', async (forked) => {
  const { stdout, stderr } = await runScript(`
    import net from 'node:net';
    import http2 from 'node:http2';
    import WebSocket from 'ws';
    const server = await serve({ forked: ${forked}, https: true, http2: true, directory: true, timeout: Infinity });
    server.route('/never', () => new Promise(() => {}));
    const ignoreError = () => {};
    const sendBytes = (bytes) => net.connect(server.port, server.address).on('error', ignoreError).resume().write(bytes);
    for (const path of ['/status/200', '/delay/60', '/never', '/repeat/999999999999/x']) sendBytes('GET ' + path + ' HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\n');
    for (const bytes of ['', 'GET / HT', '\\x16\\x03']) sendBytes(bytes);
    new WebSocket(server.url('/echo/ws', { scheme: 'ws' })).on('error', ignoreError);
    http2.connect(server.uri, { ca: server.tls.ca }).on('error', ignoreError).request({ ':path': '/delay/60' }).on('error', ignoreError).resume();
    for (let n = 0; n < 6; n++) await server.nextRequest(undefined, { timeout: Infinity });
    await server.nextExchange('/status/200', { timeout: Infinity });
    const wait = server.nextRequest('/more', { timeout: Infinity }).catch((error) => error.message);
    server.nextExchange('/unawaited');
    await Promise.all([server.close(), server.close()]);
    console.log(await wait, server.exchanges.map(({ outcome }) => outcome).sort().join(), server.stats.openConnections);`);
  assert.equal(
    stdout,
    'Waited for /more, but the server was closed. closed,closed,closed,closed,closed,completed 0\n',
  );
  assert.equal(stderr, '');
});

testEachMode('unref lets the process exit, but not while nextRequest() is pending', async (forked) => {
  const { stdout } = await runScript(`
    const server = await serve({ forked: ${forked}, unref: true });
    console.log(await (await fetch(server.url('/repeat/2/x'))).text());
    await server.nextRequest('/never', { timeout: 20 }).catch(() => console.log('waited'));`);
  assert.equal(stdout, 'xx\nwaited\n');
});

testEachMode('aborting the signal option closes the server', async (forked) => {
  await assert.rejects(serve({ forked, signal: AbortSignal.abort() }), { name: 'AbortError' });
  const controller = new AbortController();
  const server = await serve({ ...OWN_PORT, forked, signal: controller.signal });
  const completed = new Promise((complete) => server.events$.subscribe({ complete }));
  controller.abort();
  await completed;
  assert.equal((await sendRawRequest(server, '/')).ending, 'ECONNREFUSED');
  assert.throws(() => server.route('/', 'x'), /route\(\) was called after the server was closed/);
  await assert.rejects(server.goOnline(), /after the server was closed/);
  await server[Symbol.asyncDispose]();
});

testEachMode('a subscriber may close the server', async (forked) => {
  const server = await serve({ forked });
  const closed = new Promise((resolve) => server.requests$.subscribe(() => resolve(server.close())));
  await Promise.all([sendRawRequest(server, '/delay/60'), closed]);
  assert.equal(server.exchanges[0].outcome, 'closed');
});

test('proxy variables are removed while any server is open, and restored when the last one closes', async (t) => {
  const originalEnv = { ...process.env };
  t.after(() => (process.env = originalEnv));
  const readProxyVariables = () => [process.env.http_proxy, process.env.NO_PROXY, process.env.CGI_HTTP_PROXY];
  Object.assign(process.env, { http_proxy: 'a', NO_PROXY: '' });
  delete process.env.CGI_HTTP_PROXY;
  await withServer({ disableProxy: false }, () =>
    assert.deepEqual(readProxyVariables(), ['a', '', undefined]),
  );
  const [first, second] = [await serve(), await serve({ forked: true })];
  await assert.rejects(serve({ port: first.port }));
  await first.close();
  await first.close();
  assert.deepEqual(readProxyVariables(), [undefined, undefined, undefined]);
  process.env.CGI_HTTP_PROXY = 'own';
  await second.close();
  assert.deepEqual(readProxyVariables(), ['a', '', undefined]);
});
