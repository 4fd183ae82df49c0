// All memory that is retained for a request counts against `history.bytes`, or is released.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runScript } from '../../support/child.ts';
import { testEachMode, testInBothModes } from '../../support/modes.ts';
import { sendRawRequest, sendRawBytes } from '../../support/raw-client.ts';

testInBothModes('trailers count against history.bytes', { history: { bytes: 25_000 } }, async (server) => {
  const head =
    'POST /status/200 HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n';
  for (let count = 0; count < 5; count++)
    await sendRawBytes(server, `${head}0\r\na: ${'x'.repeat(10_000)}\r\n\r\n`);
  assert.deepEqual([server.requests.length, server.stats.forgotten], [2, 3]);
});

testInBothModes(
  'response heads count against history.bytes',
  { history: { bytes: 25_000 } },
  async (server) => {
    server.route('/it', { headers: { 'X-Large': 'x'.repeat(10_000) } });
    for (let count = 0; count < 5; count++) await sendRawRequest(server, '/it');
    assert.deepEqual([server.requests.length, server.exchanges.length], [2, 2]);
  },
);

test('dropped bodies and long targets are released, even after the lists were read', async () => {
  const { stdout } = await runScript(
    `import { connect } from 'node:net';
    import { setImmediate } from 'node:timers/promises';
    async function getLiveBytes() {
      for (let round = 0; round < 3; round++) await setImmediate(gc());
      return process.memoryUsage().heapUsed + process.memoryUsage().external;
    }
    const server = await serve({ history: { bytes: 2 ** 20, overflow: 'throw' } });
    const route = server.route('PUT /:name', { status: 204 });
    const sendRequest = (text) => connect(server.port, server.address).end(text).toArray();
    const initialBytes = await getLiveBytes();
    const growthMiB = [];
    for (let count = 0; count < 30; count++) {
      await sendRequest('PUT /part HTTP/1.0\\r\\nContent-Length: 1000000\\r\\n\\r\\n' + 'x'.repeat(1_000_000));
      void [route.requests, server.requests, server.exchanges];
    }
    growthMiB.push(((await getLiveBytes()) - initialBytes) >> 20);
    server.disturb('*', 'unavailable', { times: Infinity });
    for (let count = 0; count < 100; count++) await sendRequest('GET /?' + 'x'.repeat(250_000) + ' HTTP/1.0\\r\\n\\r\\n');
    growthMiB.push(((await getLiveBytes()) - initialBytes) >> 20);
    console.log(Math.max(...growthMiB));
    await server.close();`,
    ['--expose-gc'],
  );
  assert.ok(Number(stdout) < 12, `Live memory grew by ${stdout.trim()} MiB.`);
});

testEachMode('a body that a pattern has decompressed and parsed is released', async (forked) => {
  const { stdout } = await runScript(
    `import { gzipSync } from 'node:zlib';
    const server = await serve({ forked: ${forked} });
    const pattern = { json: { service: 'shop' } };
    server.route(pattern, { status: 202 });
    const body = gzipSync(JSON.stringify({ service: 'shop', text: 'a'.repeat(1_000_000) }));
    const getHeapBytes = () => (gc(), process.memoryUsage().heapUsed);
    const initialBytes = getHeapBytes();
    for (let count = 0; count < 40; count++) {
      await fetch(server.uri, { method: 'POST', body, headers: { 'content-encoding': 'gzip' } });
      await server.nextRequest(pattern);
    }
    console.log((getHeapBytes() - initialBytes) >> 20);
    await server.close();`,
    ['--expose-gc'],
  );
  // If they were retained, the 40 bodies would use at least twice this limit.
  assert.ok(Number(stdout) < 20, `The heap grew by ${stdout.trim()} MiB.`);
});
