// 1xx responses are relayed no faster than the client reads them.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http2 from 'node:http2';
import net from 'node:net';
import { Duplex } from 'node:stream';
import { withServer } from 'http-sparring';
import { testEachMode } from '../support/modes.ts';

/** 64 MB in total, which is more than the socket buffers of two connections hold. */
const MAX_HINT_COUNT = 4000;

/**
 * Returns a `listener` that sends early hints, each after the previous one is written, until `sentCount` reaches
 * `maxCount`.
 */
function createHintSource() {
  const source = { sentCount: 0, maxCount: MAX_HINT_COUNT, listener: sendHints };
  function sendHints(request, response) {
    if (source.sentCount === source.maxCount) return response.end();
    // The count and the tildes keep HPACK from compressing the value.
    const link = `</${source.sentCount++}${'~'.repeat(16_000)}>; rel=preload`;
    response.writeEarlyHints({ link }, () => sendHints(request, response));
  }
  return source;
}

/** Sends the request on a socket that is not read. The returned function reads, and resolves with the count of hints. */
async function sendWithoutReading(t, server, protocol) {
  const socket = net.connect(server.port, server.address).on('error', () => {});
  t.after(() => socket.destroy());
  await once(socket, 'connect');
  if (protocol === 'http') {
    socket.write('GET / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n');
    return async () => (await socket.toArray()).join('').split(' 103 ').length - 1;
  }
  // Node's HTTP/2 client would read the socket's handle directly.
  const transport = new Duplex({ read() {}, write: (bytes, _, done) => socket.write(bytes, done) });
  const session = http2.connect(server.origin, { createConnection: () => transport, maxSessionMemory: 100 });
  t.after(() => session.destroy());
  let hintCount = 0;
  const stream = session.request({ ':path': '/' }).on('headers', () => hintCount++);
  return async () => {
    socket.on('data', (bytes) => transport.push(bytes));
    await stream.toArray();
    return hintCount;
  };
}

for (const protocol of ['http', 'h2c']) {
  const name = `a client that does not read applies backpressure to a forward and its backend's listener (${protocol})`;
  testEachMode(name, { redundantWhenForked: protocol === 'h2c' }, (forked, t) => {
    const source = createHintSource();
    return withServer({ listener: source.listener }, (backend) =>
      withServer({ forked, http2: true, forward: backend.origin }, async (server) => {
        const readHints = await sendWithoutReading(t, server, protocol);
        await backend.nextRequest();
        for (const hop of [server, backend, server, backend]) await hop.settle({ timeout: '60s' });
        assert.ok(source.sentCount < MAX_HINT_COUNT);
        source.maxCount = source.sentCount + 1;
        assert.equal(await readHints(), source.maxCount);
      }),
    );
  });
}
