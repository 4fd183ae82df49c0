import assert from 'node:assert/strict';
import { once } from 'node:events';
import net from 'node:net';
import { test } from 'node:test';
import { getSystemErrorName } from 'node:util';
import got from 'got';
import ky from 'ky';
import { fastForward, serve, withServer } from 'http-sparring';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { blockedLookups } from '../support/block-dns-lookups.js';
import { collectProblems } from '../support/problems.ts';
import { CLIENTS, fetchText, getModeOptions, getWithNodeHttp, matchErrorCode } from './clients.ts';

const SHOP_OPTIONS = { capture: ['shop.test', '127.0.0.9:80'], fallback: 'ok', http2: true, strict: true };
const CART_URL = 'https://shop.test/cart';
const getUnpooled = (url = CART_URL) => getWithNodeHttp(url, { agent: false });

for (const [name, get] of Object.entries(CLIENTS)) {
  testInBothModes(
    `${name} fails with EAI_AGAIN for 'try-again', and with ENOTFOUND for 'not-found'`,
    { ...SHOP_OPTIONS, ...getModeOptions(name) },
    async (server) => {
      server.failConnections({ at: 'lookup', effect: 'try-again' });
      server.failConnections({ at: 'lookup', effect: 'not-found' });
      await assert.rejects(get(CART_URL), matchErrorCode('EAI_AGAIN'));
      await assert.rejects(get(CART_URL), matchErrorCode('ENOTFOUND'));
      assert.equal(server.stats.connections, 0);
      assert.equal(await get(CART_URL), 'ok');
      assert.deepEqual(blockedLookups, []);
    },
  );
}

for (const [effect, code, errnoName] of [
  ['not-found', 'ENOTFOUND', 'EAI_NONAME'],
  ['try-again', 'EAI_AGAIN', 'EAI_AGAIN'],
]) {
  testInBothModes(
    `the error of '${effect}' has the fields of Node's getaddrinfo error`,
    SHOP_OPTIONS,
    async (server) => {
      for (const autoSelectFamily of [false, true]) {
        server.failConnections({ at: 'lookup', effect });
        const socket = net.connect({ host: 'shop.test', port: 80, autoSelectFamily });
        const [[lookupError], [error]] = await Promise.all(
          ['lookup', 'error'].map(
            (event) => new Promise((resolve) => socket.once(event, (...args) => resolve(args))),
          ),
        );
        assert.equal(lookupError, error);
        assert.equal(error.message, `getaddrinfo ${code} shop.test`);
        assert.deepEqual(
          { ...error, errno: getSystemErrorName(error.errno) },
          { errno: errnoName, code, syscall: 'getaddrinfo', hostname: 'shop.test' },
        );
      }
      assert.match(server.timeline(), new RegExp(`lookup: shop\\.test, ${effect}`));
    },
  );
}

testInBothModes("ky's built-in retry recovers from one EAI_AGAIN", SHOP_OPTIONS, async (server) => {
  server.failConnections({ at: 'lookup', effect: 'try-again' });
  assert.equal(await fastForward(() => ky(CART_URL).text()), 'ok');
});

testInBothModes(
  'lookup faults and handshake faults are injected in the order that they were added',
  SHOP_OPTIONS,
  async (server) => {
    server.failConnections({ at: 'handshake', effect: 'close' });
    server.failConnections({ at: 'lookup', effect: 'not-found' }, { times: 2 });
    server.failConnections({ at: 'handshake', effect: 'close' });
    const results = [];
    for (let attempt = 0; attempt < 5; attempt++) results.push(await getUnpooled().catch(({ code }) => code));
    assert.deepEqual(results, ['ECONNRESET', 'ENOTFOUND', 'ENOTFOUND', 'ECONNRESET', 'ok']);
  },
);

testInBothModes(
  'a lookup fault is not injected for a pooled connection, an IP address or server.url()',
  SHOP_OPTIONS,
  async (server) => {
    await getWithNodeHttp(CART_URL);
    server.failConnections({ at: 'lookup', effect: 'not-found' });
    for (const url of [CART_URL, 'http://127.0.0.9/cart', server.url('/cart')])
      assert.equal(await getWithNodeHttp(url), 'ok');
    assert.deepEqual(await collectProblems(server.reset), [
      "The fault 'not-found' at 'lookup' of failConnections was never injected.\n" +
        "  It applies to new connections to a captured name only. dropConnections() closes a client's existing connections.",
    ]);
    assert.equal(await getUnpooled(), 'ok');
  },
);

testInBothModes(
  "a 'pause' delays the lookup, and fault.delay delays a lookup failure",
  SHOP_OPTIONS,
  async (server) => {
    server.failConnections({ at: 'lookup', effect: 'pause', delay: '30ms' });
    server.failConnections({ at: 'lookup', effect: 'try-again', delay: '30ms' });
    for (const expected of ['ok', 'EAI_AGAIN']) {
      const startTime = performance.now();
      assert.equal(await getUnpooled().catch(({ code }) => code), expected);
      assert.ok(performance.now() - startTime >= 30);
    }
  },
);

testInBothModes(
  "a 'hang' triggers a lookup timeout, and fastForward() advances through a 'pause'",
  SHOP_OPTIONS,
  async (server) => {
    server.failConnections({ at: 'lookup', effect: 'hang' });
    server.failConnections({ at: 'lookup', effect: 'pause', delay: '8m' });
    await fastForward(async () => {
      const options = { timeout: { lookup: 30_000 }, retry: { limit: 0 } };
      await assert.rejects(got(CART_URL, options), { code: 'ETIMEDOUT', event: 'lookup' });
      const startTime = Date.now();
      assert.equal(await getUnpooled(), 'ok');
      assert.ok(Date.now() - startTime >= 479_999);
    });
  },
);

testEachMode('a hanging lookup fails with EAI_AGAIN on dropConnections() or close()', async (forked) => {
  const server = await serve({ ...SHOP_OPTIONS, forked });
  for (const endConnections of [server.dropConnections, server.close]) {
    server.failConnections({ at: 'lookup', effect: 'hang' });
    const rejection = assert.rejects(fetchText(CART_URL), matchErrorCode('EAI_AGAIN'));
    await server.settle();
    await endConnections();
    await rejection;
  }
});

test("with clock: 'test', a 'pause' uses the test's timers", (t) =>
  withServer({ ...SHOP_OPTIONS, clock: 'test' }, async (server) => {
    t.mock.timers.enable({ apis: ['setTimeout'] });
    server.failConnections({ at: 'lookup', effect: 'pause', delay: '1h' });
    const socket = net.connect({ host: 'shop.test', port: 80 });
    await server.settle();
    assert.equal(socket.connecting, true);
    t.mock.timers.tick(3_600_000);
    await once(socket, 'connect');
    socket.destroy();
  }));

testInBothModes('an invalid lookup fault throws synchronously', async (plainServer, _t, forked) => {
  assert.throws(
    () => plainServer.failConnections({ at: 'lookup', effect: 'hang' }),
    /Start the server with capture/,
  );
  assert.throws(
    () => plainServer.route('/it', { fault: { at: 'lookup', effect: 'hang' } }),
    /failConnections\(\)/,
  );
  await withServer({ ...SHOP_OPTIONS, forked }, (server) => {
    for (const [fault, message] of [
      [{ at: 'lookup', effect: 'reset' }, /fault\.effect must be one of 'not-found', .* but was 'reset'/],
      ['not-found', /the fault must be an object, such as \{ at: 'accept', effect: 'reset' \}/],
      [{ at: 'accept', effect: 'not-found' }, /fault\.at must be 'lookup' for 'not-found'/],
      [{ at: 'lookup', effect: 'pause' }, /fault\.delay must be the duration of the 'pause'/],
      [{ at: 'lookup', effect: 'hang', code: 1 }, /fault\.code applies to 'alert'/],
    ])
      assert.throws(() => server.failConnections(fault), message);
  });
});
