// The test oracle is the same client, connected directly to the server's port.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { withServer } from 'http-sparring';
import { waitForEvent } from '../support/events.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { getResetDelay } from '../support/platform.ts';
import {
  CLIENTS,
  fetchText,
  getModeOptions,
  getWithNodeHttp2,
  getWithNodeHttp,
  matchErrorCode,
} from './clients.ts';

const SHOP_OPTIONS = { capture: 'shop.test', http2: true };
const SCHEMES = ['http', 'https'];

const getResult = (bodyPromise) =>
  bodyPromise.then(
    (body) => ({ body }),
    (error) => ({ errorCode: error.cause?.code ?? error.code }),
  );

/** Sends a direct and a captured request, each after `setUpFault`. Asserts equal results, and returns the result. */
async function compareDirectAndCaptured(server, scheme, getText, setUpFault) {
  const results = [];
  for (const url of [server.url('/cart', { scheme }), `${scheme}://shop.test/cart`]) {
    server.reset();
    setUpFault();
    results.push(await getResult(getText(url)));
  }
  assert.deepEqual(results[1], results[0]);
  return results[1];
}

const getUnpooled = (url) => getWithNodeHttp(url, { agent: false });

for (const scheme of SCHEMES) {
  for (const [protocol, getText, effects] of [
    ['HTTP/1', getUnpooled, ['close', 'cut', 'reset']],
    ['HTTP/2', getWithNodeHttp2, ['close', 'reset', 'reset-stream', 'goaway']],
  ]) {
    testInBothModes(
      `a reply's fault has the same effect as on a direct connection (${protocol}, ${scheme})`,
      SHOP_OPTIONS,
      async (server, _t, forked) => {
        for (const at of ['upload', 'head', 'body', 'end']) {
          for (const effect of effects) {
            const delay = effect === 'reset' ? getResetDelay(forked) : '20ms';
            const reply = { body: 'hello world', fault: { at, effect, delay } };
            const { body } = await compareDirectAndCaptured(server, scheme, getText, () =>
              server.route('/cart', reply),
            );
            assert.equal(body === 'hello world', at === 'end', `${at} ${effect}`);
            assert.equal(server.requests[0].url.host, 'shop.test');
          }
        }
      },
    );
  }

  for (const [name, getText] of Object.entries(CLIENTS)) {
    testInBothModes(
      `${name} reports a reset and a close as it does on a direct connection (${scheme})`,
      { ...SHOP_OPTIONS, ...getModeOptions(name) },
      async (server, _t, forked) => {
        for (const effect of ['close', 'reset']) {
          const delay = effect === 'reset' ? getResetDelay(forked) : undefined;
          const reply = { fault: { at: 'head', effect, delay } };
          const { body } = await compareDirectAndCaptured(server, scheme, getText, () =>
            server.route('/cart', reply),
          );
          assert.equal(body, undefined);
          assert.equal((await server.nextExchange()).outcome, 'fault');
        }
      },
    );
  }

  testInBothModes(
    `failConnections() injects its fault into a captured connection (${scheme})`,
    SHOP_OPTIONS,
    async (server) => {
      for (const at of scheme === 'https' ? ['accept', 'handshake'] : ['accept']) {
        for (const effect of ['close', 'reset']) {
          const setUpFault = () => server.failConnections({ at, effect, delay: '50ms' });
          assert.deepEqual(await compareDirectAndCaptured(server, scheme, getUnpooled, setUpFault), {
            errorCode: 'ECONNRESET',
          });
          assert.deepEqual(server.requests, []);
        }
      }
    },
  );

  testInBothModes(`a 'hang' lasts until the client aborts (${scheme})`, SHOP_OPTIONS, async (server) => {
    server.route('/cart', { fault: { at: 'head', effect: 'hang' } });
    const controller = new AbortController();
    const response = fetch(`${scheme}://shop.test/cart`, { signal: controller.signal });
    await server.nextRequest();
    controller.abort();
    await assert.rejects(response, { name: 'AbortError' });
    assert.equal((await server.nextExchange()).outcome, 'aborted');
  });

  testInBothModes(
    `maxconn counts captured connections (${scheme})`,
    { ...SHOP_OPTIONS, maxconn: 1 },
    async (server) => {
      const url = `${scheme}://shop.test/cart`;
      server.route('/cart', 'xx');
      const opened = waitForEvent(server, 'connection-open');
      const openSocket = connect(80, 'shop.test');
      await opened;
      const refused = waitForEvent(server, 'connection-refuse');
      await assert.rejects(getUnpooled(url), matchErrorCode('ECONNRESET', 'EPIPE'));
      await refused;
      await once(openSocket.end().resume(), 'close');
      assert.equal(await getUnpooled(url), 'xx');
    },
  );
}

testEachMode('each https.defect causes its own certificate error code', async (forked) => {
  for (const [defect, code] of Object.entries({
    expired: 'CERT_HAS_EXPIRED',
    'not-yet-valid': 'CERT_NOT_YET_VALID',
    'wrong-host': 'ERR_TLS_CERT_ALTNAME_INVALID',
    'self-signed': 'DEPTH_ZERO_SELF_SIGNED_CERT',
    'untrusted-root': 'SELF_SIGNED_CERT_IN_CHAIN',
    'incomplete-chain': 'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
    'wrong-usage': 'INVALID_PURPOSE',
  })) {
    await withServer({ capture: '*', forked, https: { defect } }, () =>
      assert.rejects(fetchText('https://shop.test/'), matchErrorCode(code)),
    );
  }
});
