import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';
import { buffer } from 'node:stream/consumers';
import { test } from 'node:test';
import tls from 'node:tls';
import { serve, withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { waitForEvent } from '../support/events.ts';
import { testEachMode } from '../support/modes.ts';
import { fetchText, matchErrorCode } from './clients.ts';

// With `afterClose: 'refuse'`, the patch would stay installed for the rest of this file.
const createReleasingCapture = (hosts) => ({ hosts, afterClose: 'release' });
const SHOP_OPTIONS = { capture: createReleasingCapture('shop.test'), fixedRoutes: true };
const { prototype } = net.Socket;

for (const [form, openSocket] of Object.entries({
  'net.connect(port, host)': (onConnect) => net.connect(443, 'shop.test', onConnect),
  'net.connect(options)': (onConnect) => net.connect({ host: 'shop.test', port: '443' }, onConnect),
  'net.connect with family: 4': (onConnect) =>
    net.connect({ host: 'shop.test', port: 443, family: 4 }, onConnect),
  'net.connect with a custom lookup': (onConnect) =>
    net.connect({ host: 'shop.test', port: 443, lookup: () => assert.fail('lookup was called.') }, onConnect),
  'socket.connect(port, host)': (onConnect) => new net.Socket().connect(443, 'shop.test', onConnect),
  'tls.connect(port, host)': (onConnect) => tls.connect(443, 'shop.test', onConnect),
  'tls.connect over a socket': (onConnect) =>
    tls.connect({ socket: net.connect(443, 'shop.test') }, onConnect),
})) {
  test(`${form} is captured`, () =>
    withServer(SHOP_OPTIONS, async (server) => {
      const socket = await new Promise((resolve, reject) => {
        const pendingSocket = openSocket(() => resolve(pendingSocket)).on('error', reject);
      });
      socket.end('GET /repeat/2/x HTTP/1.0\r\n\r\n');
      assert.match(String(await buffer(socket)), /\r\n\r\nxx$/);
      assert.equal(server.requests.length, 1);
    }));
}

test('remotePort is the requested port, until the socket reconnects to another host', () =>
  withServer(SHOP_OPTIONS, async (server) => {
    const socket = net.connect(80, 'shop.test');
    assert.equal(socket.remotePort, undefined);
    await once(socket, 'connect');
    assert.equal(socket.remotePort, 80);
    await once(socket.destroy(), 'close');
    await once(socket.connect(server.port, server.address), 'connect');
    assert.equal(socket.remotePort, server.port);
    socket.destroy();
  }));

test('net.connect still throws for invalid arguments', () =>
  withServer({ capture: createReleasingCapture('*') }, () => {
    assert.throws(() => net.connect(70_000, 'shop.test'), { code: 'ERR_SOCKET_BAD_PORT' });
    assert.throws(() => net.connect({ host: 'shop.test' }), { code: 'ERR_MISSING_ARGS' });
  }));

test('connect is patched from the first capture to the last close(), and not after a failed serve()', async () => {
  const originalDescriptors = Object.getOwnPropertyDescriptors(prototype);
  const isPatched = () => prototype.connect !== originalDescriptors.connect.value;
  await withServer({ https: true }, async ({ port }) => {
    assert.equal(isPatched(), false);
    await assert.rejects(serve({ ...SHOP_OPTIONS, port }), { code: 'EADDRINUSE' });
    assert.equal(isPatched(), false);
  });
  const first = await serve(SHOP_OPTIONS);
  const second = await serve({ capture: createReleasingCapture('bank.test') });
  first.reset();
  assert.equal(await fetchText('https://shop.test/repeat/2/x'), 'xx');
  await first.close();
  assert.equal(isPatched(), true);
  await second.close();
  assert.deepEqual(Object.getOwnPropertyDescriptors(prototype), originalDescriptors);
});

test('a third-party wrapper of connect is kept, whether it was installed before or after the patch', async (t) => {
  const originalConnect = prototype.connect;
  t.after(() => (prototype.connect = originalConnect));
  const innerSpy = t.mock.method(prototype, 'connect');
  const server = await serve(SHOP_OPTIONS);
  const outerSpy = t.mock.method(prototype, 'connect');
  assert.equal(await fetchText('http://shop.test/repeat/2/x'), 'xx');
  assert.deepEqual([innerSpy.mock.callCount(), outerSpy.mock.callCount()], [1, 1]);
  await server.close();
  assert.equal(prototype.connect, outerSpy);
  await assert.rejects(fetchText('http://shop.test/'), matchErrorCode('ELOOKEDUP'));
  await withServer(SHOP_OPTIONS, async () =>
    assert.equal(await fetchText('http://shop.test/repeat/2/y'), 'yy'),
  );
  t.mock.reset();
});

testEachMode('close() ends a socket whose client would keep it half open', async (forked) => {
  const server = await serve({ ...SHOP_OPTIONS, forked });
  const opened = waitForEvent(server, 'connection-open');
  const socket = net.connect({ host: 'shop.test', port: 80, allowHalfOpen: true });
  await Promise.all([opened, once(socket, 'connect')]);
  await server.close();
  assert.equal(socket.closed, true);
});

testEachMode('a body that was sent can be read after close()', async (forked) => {
  const response = await withServer({ ...SHOP_OPTIONS, forked }, async (server) => {
    const [head] = await once(http.get('http://shop.test/repeat/100000/x'), 'response');
    assert.equal((await server.nextExchange()).outcome, 'completed');
    return head;
  });
  assert.equal((await buffer(response)).length, 100_000);
});

const BLOCK_DNS_FLAGS = ['--import', './test/support/block-dns-lookups.js'];

test('capture.js loads only with the capture option, and does not keep the process alive', async () => {
  const { stdout } = await runScript(
    `import { createRequire } from 'node:module';
    const isLoaded = () => Object.keys(createRequire(import.meta.url).cache).some((path) => path.endsWith('capture.js'));
    const plainServer = await serve({ https: { trust: true } });
    await fetch(plainServer.uri, { headers: plainServer.env });
    await plainServer.close();
    console.log(isLoaded());
    const server = await serve({ capture: 'shop.test' });
    await fetch('https://shop.test/');
    await server.close();
    console.log(isLoaded());`,
    BLOCK_DNS_FLAGS,
  );
  assert.equal(stdout, 'false\ntrue\n');
});

test('two copies of the package share the host registry, and their servers can close in any order', () =>
  runScript(
    `import assert from 'node:assert/strict';
    import { createRequire } from 'node:module';
    import { Socket } from 'node:net';
    const require = createRequire(import.meta.url);
    const { connect } = Socket.prototype;
    const fetchCart = async () => (await fetch('https://shop.test/cart')).text();
    const exactServer = await serve({ capture: { hosts: 'shop.test', afterClose: 'release' }, fallback: 'exact' });
    for (const path of Object.keys(require.cache)) delete require.cache[path];
    const copy = require('http-sparring');
    assert.notEqual(copy.serve, serve);
    await assert.rejects(copy.serve({ capture: 'shop.test' }), /another server has registered it/);
    const wildcardServer = await copy.serve({ capture: { hosts: '*', afterClose: 'release' }, fallback: 'wide' });
    assert.equal(await fetchCart(), 'exact');
    await exactServer.close();
    assert.equal(await fetchCart(), 'wide');
    await wildcardServer.close();
    assert.equal(Socket.prototype.connect, connect);`,
    BLOCK_DNS_FLAGS,
  ));

test('nock handles the requests that it mocks, and the other requests are captured', async () => {
  const { stdout } = await runScript(
    `import nock from 'nock';
    nock('https://shop.test').get('/cart').reply(200, 'nock');
    const server = await serve({ capture: '*.test', fallback: 'server' });
    for (const host of ['shop', 'bank']) console.log(await (await fetch('https://' + host + '.test/cart')).text());
    await server.close();`,
    BLOCK_DNS_FLAGS,
  );
  assert.equal(stdout, 'nock\nserver\n');
});
