// `capture` together with other code that wraps `connect`. nock and msw wrap it in the interceptor that they share.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runScript } from '../support/child.ts';

const BLOCK_DNS_FLAGS = ['--import', './test/support/block-dns-lookups.js'];

const PRELUDE = `
  import { Socket } from 'node:net';
  const originalDescriptors = Object.getOwnPropertyDescriptors(Socket.prototype);
  const { deepEqual } = await import('node:assert/strict');
  const startServer = (afterClose = 'release') => serve({ capture: { hosts: 'shop.test', afterClose }, fallback: 'server' });
  async function printBodies(path) {
    for (const scheme of ['http', 'https']) {
      const url = scheme + '://shop.test' + path;
      const { request } = await import('node:' + scheme);
      const response = await new Promise((resolve, reject) => request(url, { agent: false }, resolve).on('error', reject).end());
      console.log((await response.toArray()).join(''));
    }
  }`;

const START_NOCK = `
  const { default: nock } = await import('nock');
  for (const scheme of ['http', 'https'])
    nock(scheme + '://shop.test', { allowUnmocked: true }).persist().get('/mocked').reply(200, 'nock');`;
const START_SERVER = 'const server = await startServer();';

for (const [order, setupSource] of [
  ['before', START_NOCK + START_SERVER],
  ['after', START_SERVER + START_NOCK],
]) {
  test(`nock, started ${order} the server, handles mocked requests first, and capture still works after nock.restore()`, async () => {
    const { stdout } = await runScript(
      `${PRELUDE} ${setupSource}
      await printBodies('/mocked');
      await printBodies('/other');
      nock.restore();
      await printBodies('/mocked');
      await server.close();
      deepEqual(Object.getOwnPropertyDescriptors(Socket.prototype), originalDescriptors);`,
      BLOCK_DNS_FLAGS,
    );
    assert.deepEqual(stdout.trim().split('\n'), ['nock', 'nock', 'server', 'server', 'server', 'server']);
  });
}

test('capture still works after an earlier spy on connect is removed', async () => {
  const { stdout } = await runScript(
    `${PRELUDE}
    const { connect } = Socket.prototype;
    Socket.prototype.connect = function (options, ...rest) {
      return connect.call(this, Array.isArray(options) ? options : { ...options }, ...rest);
    };
    ${START_SERVER}
    await printBodies('/it');
    Socket.prototype.connect = connect;
    await printBodies('/it');
    await server.close();
    deepEqual(Object.getOwnPropertyDescriptors(Socket.prototype), originalDescriptors);`,
    BLOCK_DNS_FLAGS,
  );
  assert.equal(stdout, 'server\n'.repeat(4));
});

for (const [order, setupSource] of [
  ['before the server', `${START_NOCK} await (await startServer('refuse')).close();`],
  ['after close()', `await (await startServer('refuse')).close(); ${START_NOCK}`],
]) {
  test(`nock, started ${order}, can mock a refused host, and a request that it passes through fails with ECONNREFUSED`, async () => {
    const { stdout } = await runScript(
      `${PRELUDE} ${setupSource}
      const printErrorCodes = async () => {
        for (const scheme of ['http', 'https'])
          await fetch(scheme + '://shop.test/other').catch(({ cause }) => console.log(cause.code));
      };
      await printBodies('/mocked');
      await printErrorCodes();
      nock.restore();
      await printErrorCodes();`,
      BLOCK_DNS_FLAGS,
    );
    assert.equal(stdout, 'nock\n'.repeat(2) + 'ECONNREFUSED\n'.repeat(4));
  });
}
