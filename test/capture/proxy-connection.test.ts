// Clients that read a proxy variable before the server started. The proxy is a mock that denies every request.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import https from 'node:https';
import net from 'node:net';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import axios from 'axios';
import { fastForward, withServer } from 'http-sparring';
import { EnvHttpProxyAgent, request } from 'undici';
import { runScript } from '../support/child.ts';
import { testEachMode } from '../support/modes.ts';
import { getWithNodeHttp, matchErrorCode } from './clients.ts';

for (const name of Object.keys(process.env))
  if (/proxy/i.test(name)) Reflect.deleteProperty(process.env, name);

const SHOP_OPTIONS = { capture: 'shop.test', fallback: 'shop' };

/**
 * Starts a mock proxy, and sets the environment variables `names` to its URL until the test ends. `received` has the
 * first chunk of each connection.
 */
async function startProxy(t, { names = ['http_proxy', 'HTTPS_PROXY'], prefix = 'http://user:secret@' } = {}) {
  const received = [];
  const listener = net.createServer((socket) => {
    socket.on('error', () => {});
    socket.once('data', (bytes) => {
      received.push(bytes.toString('latin1'));
      socket.end('HTTP/1.1 502 Bad Gateway\r\nConnection: close\r\n\r\n');
    });
  });
  await once(listener.listen(0, '127.0.0.1'), 'listening');
  const { port } = listener.address();
  const url = `${prefix}127.0.0.1:${port}`;
  for (const name of names) process.env[name] = url;
  t.after(() => {
    for (const name of names) Reflect.deleteProperty(process.env, name);
    listener.close();
  });
  return { port, url, received };
}

const CLIENT_FACTORIES = {
  undici() {
    const dispatcher = new EnvHttpProxyAgent();
    return async (url) => (await request(url, { dispatcher })).body.text();
  },
  'node:http'() {
    const options = { keepAlive: true, proxyEnv: { ...process.env } };
    const [httpAgent, httpsAgent] = [new http.Agent(options), new https.Agent(options)];
    return (url) => getWithNodeHttp(url, { agent: url.startsWith('https:') ? httpsAgent : httpAgent });
  },
};

for (const [name, createClient] of Object.entries(CLIENT_FACTORIES)) {
  testEachMode(
    `${name} reaches each of two consecutive servers, and then fails with ECONNREFUSED`,
    async (forked, t) => {
      const proxy = await startProxy(t);
      const getText = createClient();
      const urls = ['https://shop.test/cart', 'http://shop.test:8080/cart'];
      for (const fallback of ['first', 'second']) {
        await withServer({ ...SHOP_OPTIONS, forked, fallback }, async (server) => {
          for (const url of urls) assert.equal(await getText(url), fallback);
          assert.deepEqual(
            server.requests.map(({ url }) => url.href),
            urls,
          );
        });
      }
      for (const url of urls) await assert.rejects(getText(url), matchErrorCode('ECONNREFUSED'));
      assert.deepEqual(proxy.received, []);
    },
  );

  test(`${name} reaches the server that captures the host, and the proxy for any other host`, async (t) => {
    const proxy = await startProxy(t);
    const getText = createClient();
    await withServer(SHOP_OPTIONS, (shop) =>
      withServer({ capture: 'bank.test', fallback: 'bank' }, async () => {
        for (const host of ['shop', 'bank']) assert.equal(await getText(`https://${host}.test/cart`), host);
        assert.equal(await getText(shop.url('/cart')), 'shop');
        await assert.rejects(getText('https://other.test/cart'), /502/);
      }),
    );
    await assert.rejects(getText('https://other.test/cart'), /502/);
    assert.deepEqual(
      proxy.received.map((text) => text.split(' HTTP')[0]),
      Array(2).fill('CONNECT other.test:443'),
    );
  });

  test(`${name} is subject to connection faults, and settle() and fastForward() wait for its request`, async (t) => {
    await startProxy(t);
    const getText = createClient();
    await withServer(SHOP_OPTIONS, async (server) => {
      server.failConnections({ at: 'lookup', effect: 'not-found' });
      await assert.rejects(getText('https://shop.test/cart'), matchErrorCode('ENOTFOUND'));
      const body = getText('https://shop.test/cart');
      await server.settle();
      assert.equal(server.requests.length, 1);
      await body;
      await server.dropConnections();
      const raceWithTimeout = () =>
        Promise.race([getText('https://shop.test/cart'), sleep(60_000, 'timeout', { ref: false })]);
      assert.equal(await fastForward(raceWithTimeout), 'shop');
    });
  });
}

test('a server recognizes the proxy even if an earlier server has removed the proxy variables', async (t) => {
  const proxy = await startProxy(t);
  const getText = CLIENT_FACTORIES.undici();
  await withServer({}, () =>
    withServer(SHOP_OPTIONS, async () => assert.equal(await getText('https://shop.test/cart'), 'shop')),
  );
  assert.deepEqual(proxy.received, []);
});

test("after close(), a host that '*' captured is refused to a client that reads the restored variables", async (t) => {
  const proxy = await startProxy(t);
  await withServer({ capture: '*', fallback: 'ok' }, () => axios.get('http://retry.test/cart'));
  for (const scheme of ['http', 'https'])
    await assert.rejects(axios.get(`${scheme}://retry.test/cart`), /has closed.*afterClose/);
  assert.deepEqual(proxy.received, []);
});

test('a proxy is recognized in ALL_PROXY, Https_Proxy and npm_config_https_proxy, and without a scheme', async (t) => {
  for (const name of ['ALL_PROXY', 'Https_Proxy', 'npm_config_https_proxy']) {
    const { port } = await startProxy(t, { names: [name], prefix: '' });
    await withServer(SHOP_OPTIONS, async () => {
      assert.equal(
        await getWithNodeHttp(`http://127.0.0.1:${port}`, { path: 'http://shop.test/cart' }),
        'shop',
      );
    });
  }
});

test('the server receives the connections to an https: proxy', async (t) => {
  const proxy = await startProxy(t, { prefix: 'https://' });
  const getText = CLIENT_FACTORIES['node:http']();
  await withServer(SHOP_OPTIONS, async () => {
    assert.equal(await getText('https://shop.test/cart'), 'shop');
    await assert.rejects(getText('https://other.test/cart'), /capture cannot route this request/);
  });
  assert.deepEqual(proxy.received, []);
});

test('a SOCKS request for a captured host fails, and does not reach the proxy', async (t) => {
  const proxy = await startProxy(t, { names: ['all_proxy'], prefix: 'socks5h://' });
  await withServer(SHOP_OPTIONS, async () => {
    const socket = net.connect({ host: '127.0.0.1', port: proxy.port, allowHalfOpen: true });
    socket.write('\x05\x01\x00');
    await once(socket, 'data');
    socket.write(Buffer.from('\x05\x01\x00\x03\x09shop.test\x01\xbb', 'latin1'));
    assert.match((await once(socket, 'error'))[0].message, /shop\.test:443\. capture cannot route/);
  });
});

test("if the proxy's own host is captured, the server receives the CONNECT request", async (t) => {
  const { port } = await startProxy(t);
  const getText = CLIENT_FACTORIES.undici();
  await withServer({ capture: `127.0.0.1:${port}`, fallback: 'ok' }, async (server) => {
    assert.equal(await getText('https://any.test/cart'), 'ok');
    assert.equal(server.requests[0].method, 'CONNECT');
  });
});

for (const [name, prelude] of Object.entries({ alone: '', 'with nock': "await import('nock');" })) {
  test(`the built-in clients reach the server under --use-env-proxy, ${name}`, async (t) => {
    const proxy = await startProxy(t);
    const { stdout } = await runScript(
      `import { fetchText, getWithNodeHttp } from './test/capture/clients.ts';
      ${prelude}
      async function printResults() {
        for (const getText of [fetchText, getWithNodeHttp])
          for (const scheme of ['http', 'https'])
            console.log(await getText(scheme + '://shop.test/cart').catch((error) => (error.cause ?? error).code));
      }
      const server = await serve(${JSON.stringify(SHOP_OPTIONS)});
      await printResults();
      await server.close();
      await printResults();`,
      ['--use-env-proxy'],
    );
    assert.equal(stdout, 'shop\n'.repeat(4) + 'ECONNREFUSED\n'.repeat(4));
    assert.deepEqual(proxy.received, []);
  });
}

test("undici's plain request for a host that is captured on one port does not reach the proxy", async (t) => {
  const proxy = await startProxy(t);
  const getText = CLIENT_FACTORIES.undici();
  await withServer({ capture: 'one-port.test:80', fallback: 'shop' }, async () => {
    assert.equal(await getText('http://one-port.test/cart'), 'shop');
  });
  await assert.rejects(getText('http://one-port.test/cart'), matchErrorCode('ECONNREFUSED'));
  assert.deepEqual(proxy.received, []);
});
