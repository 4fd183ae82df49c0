import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';
import { fetchText, getWithNodeHttp, matchErrorCode } from './clients.ts';

/** Whether a connection to `target` is captured. An uncaptured connection fails at its DNS lookup. */
async function isCaptured(target) {
  const [host, port] = target.split(':');
  const socket = connect({ host, port });
  try {
    return Boolean(await once(socket, 'connect'));
  } catch (error) {
    return !matchErrorCode('ELOOKEDUP')(error);
  } finally {
    socket.destroy();
  }
}

for (const [capture, capturedTargets, uncapturedTargets] of [
  [
    'shop.test',
    ['shop.test:80', 'shop.test:443', 'SHOP.test.:443', 'shop.test:8080'],
    ['a.shop.test:80', 'myshop.test:80'],
  ],
  ['Shop.Test.', ['shop.test:80'], []],
  ['shop.test:8080', ['shop.test:8080'], ['shop.test:80', 'shop.test:443']],
  [
    '*.shop.test',
    ['a.shop.test:80', 'a.b.shop.test:443', 'a.shop.test:81'],
    ['shop.test:80', 'myshop.test:80'],
  ],
  ['bücher.test', ['xn--bcher-kva.test:443', 'bücher.test:443'], ['bucher.test:443']],
  [['shop.test', 'bank.test:81', 'shop.test'], ['shop.test:80', 'bank.test:81'], ['bank.test:80']],
  ['*', ['shop.test:80', 'a.b.test:443', 'shop.test:8080', 'localhost.test:80'], []],
  ['*:443', ['shop.test:443'], ['shop.test:80']],
]) {
  test(`${JSON.stringify(capture)} captures only the matching hosts and ports`, () =>
    withServer({ capture: { hosts: capture, afterClose: 'release' } }, async () => {
      for (const target of capturedTargets) assert.equal(await isCaptured(target), true, target);
      for (const target of uncapturedTargets) assert.equal(await isCaptured(target), false, target);
    }));
}

testInBothModes(
  'the certificate is valid for every host that a wildcard matches',
  { capture: { hosts: ['*.test', '*.shop.test'], afterClose: 'release' }, fallback: 'xx' },
  async () => {
    for (const host of ['shop.test', 'a.shop.test', 'a.b.shop.test'])
      assert.equal(await fetchText(`https://${host}/cart`), 'xx');
  },
);

test("'*' captures neither loopback nor Unix sockets", () =>
  withServer({ capture: '*', fallback: 'captured' }, async () => {
    await withServer({ fallback: 'own' }, async (otherServer) => {
      for (const host of ['127.0.0.1', 'localhost'])
        assert.equal(await getWithNodeHttp(otherServer.url('/cart', { host })), 'own');
    });
    if (process.platform === 'win32') return;
    const socketPath = join(tmpdir(), `capture-${process.pid}.sock`);
    await withServer({ socketPath, fallback: 'own' }, async () => {
      assert.equal(await getWithNodeHttp('http://shop.test/cart', { socketPath }), 'own');
    });
  }));

test('loopback is captured when it is listed, by name or by address', () =>
  withServer({ https: true, fallback: 'own' }, async (otherServer) => {
    for (const host of ['127.0.0.1', 'localhost']) {
      await withServer({ capture: `${host}:${otherServer.port}`, fallback: 'captured' }, async () => {
        assert.equal(await fetchText(otherServer.url('/cart', { host })), 'captured');
      });
    }
    assert.deepEqual(otherServer.requests, []);
  }));

test('a loopback host without a port does not capture the ports of other servers', () =>
  withServer({ fallback: 'own' }, (otherServer) =>
    withServer({ capture: ['localhost', '127.0.0.1'], fallback: 'captured' }, async () => {
      for (const host of ['127.0.0.1', 'localhost'])
        assert.equal(await fetchText(otherServer.url('/cart', { host })), 'own');
    }),
  ));

test('the most specific host takes precedence, whichever server started first', async () => {
  const hosts = ['*', '*.test', '*.shop.test', 'a.shop.test', 'a.shop.test:443'];
  for (const order of [hosts, hosts.toReversed()]) {
    const servers = new Map();
    for (const capture of order)
      servers.set(
        capture,
        await serve({ capture: { hosts: capture, afterClose: 'release' }, fallback: { body: capture } }),
      );
    for (const expectedHost of hosts.toReversed()) {
      assert.equal(await fetchText('https://a.shop.test/cart'), expectedHost);
      await servers.get(expectedHost).close();
    }
  }
});

test('serve() rejects a host that an open server has registered, and registers none of its other hosts', () =>
  withServer({ capture: 'shop.test', fallback: 'first' }, async ({ port }) => {
    await assert.rejects(serve({ capture: ['bank.test', 'SHOP.test'] }), {
      message: new RegExp(
        `^capture cannot register 'shop.test': another server has registered it, and is open on port ${port}\\.`,
      ),
    });
    assert.equal(await fetchText('https://shop.test/cart'), 'first');
    assert.equal(await isCaptured('bank.test:80'), false);
  }));

test('serve() rejects a host that a starting server has registered', async () => {
  const first = serve({ capture: 'shop.test', forked: true });
  await assert.rejects(serve({ capture: 'shop.test' }), /another server has registered it, and is starting/);
  await (await first).close();
});

test('https options are merged, and can disable trust or TLS', async () => {
  await withServer(
    { capture: 'shop.test', https: { maxVersion: 'TLSv1.2', hosts: 'bank.test' } },
    async (server) => {
      await fetchText('https://shop.test/cart');
      assert.equal(server.requests[0].connection.tls.protocol, 'TLSv1.2');
    },
  );
  await withServer({ capture: 'shop.test', https: { trust: false }, fallback: 'hi' }, async (server) => {
    await assert.rejects(
      fetchText('https://shop.test/cart'),
      matchErrorCode('UNABLE_TO_VERIFY_LEAF_SIGNATURE'),
    );
    assert.equal(await getWithNodeHttp('https://shop.test/cart', { ca: server.tls.ca }), 'hi');
  });
  await withServer({ capture: 'shop.test', https: false, fallback: 'hi' }, async (server) => {
    assert.match(server.uri, /^http:/);
    assert.equal(await fetchText('http://shop.test/cart'), 'hi');
  });
});

test('a client that sends no SNI gets a certificate for the captured host', () =>
  withServer({ capture: 'shop.test', fallback: 'hi' }, async (server) => {
    assert.equal(await getWithNodeHttp('https://shop.test/cart', { servername: '' }), 'hi');
    assert.equal(server.requests[0].connection.tls.servername, undefined);
  }));

test("capture works with address: 'localhost'", () =>
  withServer({ capture: 'shop.test', address: 'localhost', fallback: 'hi' }, async () => {
    assert.equal(await fetchText('https://shop.test/cart'), 'hi');
  }));

test('the error for an invalid option names the option, the rule and the value', async () => {
  const invalidHosts = [
    '',
    'https://shop.test',
    'shop.test/cart',
    'shop test',
    'a.*.test',
    '*shop.test',
    '*.*',
    'shop.test:',
  ];
  for (const capture of [...invalidHosts, true, 7, /shop/])
    await assert.rejects(
      serve({ capture }),
      /capture must be a host such as 'shop.test'.*, but was /,
      String(capture),
    );
  for (const [options, message] of [
    [{ capture: [] }, /capture must be a host, or an array of one or more, but was \[\]/],
    [{ capture: null }, /capture must be a host.*, but was null/],
    [{ capture: ['shop.test', 7] }, /Each of capture must be a host .*, but was 7/],
    [{ capture: {} }, /capture.hosts must be a host.*, but was undefined/],
    [{ capture: { hosts: ['shop.test', 7] } }, /Each of capture.hosts must be a host .*, but was 7/],
    [{ capture: { host: 'shop.test' } }, /'host'.*capture|capture.*'host'/],
    [
      { capture: { hosts: 'shop.test', afterClose: 'keep' } },
      /capture.afterClose must be .*, but was 'keep'/,
    ],
    [{ capture: 'shop.test:0' }, /a port from 1 to 65535, but was 'shop.test:0'/],
    [{ capture: 'shop.test:65536' }, /a port from 1 to 65535/],
    [{ capture: 'unused.test', https: 'yes' }, /https must be .*, but was 'yes'/],
    [{ capture: 'unused.test', https: { hosts: 7 } }, /https.hosts must be .*, but was 7/],
    [{ capture: 'shop.test', socketPath: join(tmpdir(), 'capture.sock') }, /capture requires a TCP port/],
    [{ capture: 'shop.test', address: 'box.test' }, /address must be an IP address or 'localhost'/],
  ]) {
    await assert.rejects(serve(options), message);
  }
  assert.equal(await isCaptured('unused.test:80'), false);
});
