// The state of a captured host before its server listens, and after it has closed. Each test has its own hosts.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { connect } from 'node:net';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { testEachMode } from '../support/modes.ts';
import { fetchText } from './clients.ts';

const REFUSED = 'ECONNREFUSED';
const RELEASED = 'ELOOKEDUP';

/** Resolves with 'connected', or with the error code. */
async function tryConnect(host, port = 443, options = {}) {
  const socket = connect({ host, port, ...options });
  const result = await once(socket, 'connect').then(
    () => 'connected',
    ({ code }) => code,
  );
  socket.destroy();
  return result;
}

const captureAndClose = (capture) => withServer({ capture }, () => {});

testEachMode(
  'a host is refused after close(), and the error names the cause and afterClose',
  async (forked) => {
    await withServer({ capture: 'closed.test', forked, fallback: 'ok' }, async () => {
      assert.equal(await fetchText('https://closed.test/cart'), 'ok');
    });
    const { cause } = await fetch('https://closed.test/cart').catch((error) => error);
    assert.match(
      cause.message,
      /^connect ECONNREFUSED closed\.test:443\..* has closed.*afterClose: 'release'/,
    );
    assert.deepEqual([cause.code, cause.syscall, cause.port], [REFUSED, 'connect', 443]);
  },
);

test('after close(), every spelling and captured port of a host is refused, and a custom lookup is not called', async () => {
  await captureAndClose(['spelled.test', '*.wild.test', 'one-port.test:81']);
  const lookup = () => assert.fail('lookup was called.');
  assert.equal(await tryConnect('SPELLED.test.', 8443, { lookup }), REFUSED);
  assert.equal(await tryConnect('unreached.wild.test', 80, { autoSelectFamily: false }), REFUSED);
  assert.equal(await tryConnect('one-port.test', 81), REFUSED);
  assert.equal(await tryConnect('one-port.test', 82), RELEASED);
  assert.equal(await tryConnect('wild.test'), RELEASED);
});

test("after close(), '*' refuses the hosts that a client reached, on the ports that it captured", async () => {
  await withServer({ capture: '*' }, () => tryConnect('reached.test'));
  await withServer({ capture: '*:443' }, () => tryConnect('database.test'));
  assert.equal(await tryConnect('reached.test', 80), REFUSED);
  assert.equal(await tryConnect('unreached.test'), RELEASED);
  assert.equal(await tryConnect('database.test'), REFUSED);
  assert.equal(await tryConnect('database.test', 5432), RELEASED);
});

test('the last server that captured a host decides whether it is refused', async () => {
  await captureAndClose('*.last.test');
  await captureAndClose({ hosts: 'a.last.test', afterClose: 'release' });
  assert.deepEqual([await tryConnect('a.last.test'), await tryConnect('b.last.test')], [RELEASED, REFUSED]);
  await captureAndClose({ hosts: '*.last.test' });
  assert.equal(await tryConnect('a.last.test'), REFUSED);
  await withServer({ capture: { hosts: '*', afterClose: 'release' } }, async () => {
    assert.equal(await tryConnect('a.last.test'), 'connected');
  });
  assert.equal(await tryConnect('b.last.test'), RELEASED);
});

test('a loopback host is released after close()', () =>
  withServer({ fallback: 'own' }, async (otherServer) => {
    await captureAndClose([`localhost:${otherServer.port}`, `127.0.0.1:${otherServer.port}`]);
    for (const host of ['localhost', '127.0.0.1'])
      assert.equal(await fetchText(otherServer.url('/cart', { host })), 'own');
  }));

test('a serve() that rejects neither refuses nor releases a host', () =>
  withServer({}, async ({ port }) => {
    await captureAndClose('earlier.test');
    await assert.rejects(serve({ port, capture: 'never.test' }), { code: 'EADDRINUSE' });
    const capture = { hosts: 'earlier.test', afterClose: 'release' };
    await assert.rejects(serve({ port, capture }), { code: 'EADDRINUSE' });
    assert.deepEqual([await tryConnect('never.test'), await tryConnect('earlier.test')], [RELEASED, REFUSED]);
  }));

test('a host is refused while its server is starting', async () => {
  const starting = serve({ capture: 'starting.test' });
  const [error] = await once(connect(443, 'starting.test'), 'error');
  await (await starting).close();
  assert.match(error.message, /is still starting\. Await serve\(\) first/);
});

test('an address is captured by its servername, and refused after close()', async () => {
  // The stub replaces Node's `connect`, so no connection is made.
  const { stdout } = await runScript(
    `import { Socket } from 'node:net';
    Socket.prototype.connect = function ({ host }) {
      console.log(host);
      return this;
    };
    const connect = (host, servername) => new Socket().connect({ host, port: 443, servername });
    const server = await serve({ capture: ['shop.test', '192.0.2.2'] });
    connect('192.0.2.1', 'shop.test');
    connect('192.0.2.1', 'bank.test');
    connect('127.0.0.2', 'shop.test');
    await server.close();
    connect('192.0.2.1', 'shop.test');
    connect('192.0.2.2');`,
  );
  const expectedHosts = ['127.0.0.1', '192.0.2.1', '127.0.0.2', 'refused.invalid', 'refused.invalid'];
  assert.deepEqual(stdout.trim().split('\n'), expectedHosts);
});
