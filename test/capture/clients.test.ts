import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import got from 'got';
import { withServer } from 'http-sparring';
import WebSocket from 'ws';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { blockedLookups } from '../support/block-dns-lookups.js';
import { OWN_PORT } from '../support/ports.ts';
import { CLIENTS, getModeOptions, matchErrorCode } from './clients.ts';

const SHOP_OPTIONS = { capture: 'shop.test', http2: true };
const CLIENTS_WITH_H2_ALPN = ['fetch', 'undici', 'ky', 'got with HTTP/2'];

for (const [name, getText] of Object.entries(CLIENTS)) {
  const modeOptions = getModeOptions(name);
  for (const scheme of ['http', 'https']) {
    const url = `${scheme}://shop.test/cart`;
    const isHttp2 = name === 'node:http2' || (CLIENTS_WITH_H2_ALPN.includes(name) && scheme === 'https');

    testInBothModes(
      `${name} reaches the server with the URL of a captured host (${scheme})`,
      { ...SHOP_OPTIONS, ...modeOptions },
      async (server) => {
        server.route('GET shop.test/cart', 'two items');
        blockedLookups.length = 0;
        assert.equal(await getText(url), 'two items');
        const [request] = server.requests;
        assert.equal(request.url.href, url);
        assert.equal(request.connection.tls?.servername, scheme === 'https' ? 'shop.test' : undefined);
        assert.equal(request.httpVersion, isHttp2 ? '2.0' : '1.1');
        assert.deepEqual(blockedLookups, []);
      },
    );

    testEachMode(
      `${name} reuses no connection after its server has closed (${scheme})`,
      modeOptions,
      async (forked) => {
        for (const answer of ['first', 'second', 'third']) {
          await withServer({ ...SHOP_OPTIONS, forked, fallback: answer }, async () => {
            assert.deepEqual(await Promise.all([getText(url), getText(url)]), [answer, answer]);
          });
        }
        await assert.rejects(getText(url), matchErrorCode('ECONNREFUSED'));
      },
    );

    testEachMode(
      `${name} switches to a server with a more specific host, and back when that server closes (${scheme})`,
      modeOptions,
      (forked) =>
        withServer({ ...SHOP_OPTIONS, capture: '*.test', forked, fallback: 'wide' }, async () => {
          assert.equal(await getText(url), 'wide');
          await withServer({ ...SHOP_OPTIONS, forked, fallback: 'exact' }, async () => {
            assert.equal(await getText(url), 'exact');
          });
          assert.equal(await getText(url), 'wide');
        }),
    );

    testInBothModes(
      `${name} fails with ECONNREFUSED while the server is offline (${scheme})`,
      { ...SHOP_OPTIONS, ...OWN_PORT, ...modeOptions },
      async (server) => {
        server.route('/cart', 'back');
        await server.goOffline();
        await assert.rejects(getText(url), matchErrorCode('ECONNREFUSED'));
        await server.goOnline();
        assert.equal(await getText(url), 'back');
      },
    );
  }

  testEachMode(
    `${name} rejects a defective certificate after it has accepted a valid one`,
    modeOptions,
    async (forked) => {
      const url = 'https://shop.test/cart';
      await withServer({ ...SHOP_OPTIONS, forked, fallback: 'good' }, async () =>
        assert.equal(await getText(url), 'good'),
      );
      for (const [defect, code] of [
        ['expired', 'CERT_HAS_EXPIRED'],
        ['wrong-host', 'ERR_TLS_CERT_ALTNAME_INVALID'],
      ]) {
        await withServer({ ...SHOP_OPTIONS, forked, https: { defect } }, async (server) => {
          // A second attempt could resume the TLS session, and Node does not check the host name of a resumed session.
          for (let attempt = 0; attempt < 2; attempt++)
            await assert.rejects(getText(url), matchErrorCode(code));
          assert.deepEqual(server.requests, []);
        });
      }
    },
  );
}

for (const scheme of ['ws', 'wss']) {
  testInBothModes(
    `ws reaches the server with the URL of a captured host (${scheme})`,
    SHOP_OPTIONS,
    async (server) => {
      server.route('shop.test/chat', {
        websocket: (peer) => peer.on('message', (data) => peer.send(`${data}!`)),
      });
      const socket = new WebSocket(`${scheme}://shop.test/chat`);
      await once(socket, 'open');
      socket.send('hello');
      assert.equal(String((await once(socket, 'message'))[0]), 'hello!');
      assert.equal(server.requests[0].headers.host, 'shop.test');

      const closed = once(socket, 'close');
      await server.dropConnections();
      assert.equal((await closed)[0], 1006);
    },
  );
}

testInBothModes(
  'a redirect from one captured host to another is followed',
  { capture: '*.test' },
  async (server) => {
    server.route('shop.test/pay', { status: 302, headers: { Location: 'https://bank.test/pay' } });
    server.route('bank.test/pay', 'paid');
    assert.equal(await CLIENTS.fetch('http://shop.test/pay'), 'paid');
  },
);

test("got's timings have the dns, tcp and tls phases, as with a real resolver", () =>
  withServer({ ...SHOP_OPTIONS, fallback: 'ok' }, async () => {
    const { phases } = (await got('https://shop.test/cart')).timings;
    for (const phase of ['dns', 'tcp', 'tls']) assert.ok(phases[phase] >= 0, phase);
  }));
