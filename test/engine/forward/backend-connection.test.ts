import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { fastForward, withServer } from 'http-sparring';
import { testEachMode } from '../../support/modes.ts';
import { createClient } from '../../support/protocols.ts';
import { connectRawClient } from '../../support/raw-client.ts';
import { startRawBackend } from './raw-backend.ts';

testEachMode('a backend that half-closes after its response receives the rest of the upload', (forked, t) =>
  withServer({ forked }, async (server) => {
    // Larger than the kernel's buffers, so that the backend's FIN arrives while writes are pending.
    const body = Buffer.alloc(12_000_000);
    for (const [framing, isBuffered] of [
      ['Content-Length: 2\r\n', false],
      ['', false],
      ['Content-Length: 2\r\n', true],
    ]) {
      const accepted = Promise.withResolvers();
      const forward = await startRawBackend(t, (socket) =>
        accepted.resolve(socket.end(`HTTP/1.1 202 Accepted\r\n${framing}\r\nok`)),
      );
      // A route with `where` reads the whole upload before it forwards.
      server.route(isBuffered ? { path: '/', where: () => true } : '/', { forward });
      const client = await connectRawClient(server);
      await client.write(`PUT / HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${body.length}\r\n\r\n`);
      if (!isBuffered) await client.waitForText(/ok$|\r\n0\r\n\r\n$/);
      await client.write(body);
      await client.waitForText('ok');
      const received = Buffer.concat(await (await accepted.promise).toArray());
      assert.equal(received.length - received.indexOf('\r\n\r\n') - 4, body.length);
      client.socket.destroy();
    }
  }),
);

testEachMode('a connection that has been idle in virtual time is not reused', (forked, t) =>
  withServer({ fallback: 'ok' }, (backend) =>
    withServer({ forked, forward: backend.origin }, async (server) => {
      const client = createClient(server, 'http');
      t.after(client.close);
      const isConnectionReused = async () => {
        await client.request('/');
        return backend.requests.at(-1).sequence > 0;
      };
      await fastForward(async () => {
        // On a busy machine, real time can also expire a connection.
        while (!(await isConnectionReused()));
        await sleep(3000);
        assert.equal(await isConnectionReused(), false);
        await sleep(3000);
      });
      assert.equal(await isConnectionReused(), false);
    }),
  ),
);
