import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { withServer } from 'http-sparring';
import { firstValueFrom } from 'rxjs';
import { testEachMode } from '../../support/modes.ts';
import { connectRawClient, sendRawBytes } from '../../support/raw-client.ts';

testEachMode('pipelined GET requests are forwarded in parallel, and DELETE requests serially', (forked) => {
  const events = [];
  const secondRead = Promise.withResolvers();
  const handler = async ({ path }) => {
    events.push(`start ${path}`);
    if (path === '/read-2') secondRead.resolve();
    // The first read ends only if the second runs in parallel.
    if (path === '/read-1') await secondRead.promise;
    await sleep(20);
    events.push(`end ${path}`);
    return path;
  };
  return withServer({ handler }, (backend) =>
    withServer({ forked, forward: backend.origin }, async (server) => {
      const requestLines = ['GET /read-1', 'GET /read-2', 'DELETE /write-1', 'DELETE /write-2'];
      const requests = requestLines.map((line) => `${line} HTTP/1.1\r\nHost: localhost\r\n\r\n`).join('');
      await sendRawBytes(
        server,
        `${requests}GET /read-3 HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n`,
      );
      assert.deepEqual(
        events.slice(4),
        ['/write-1', '/write-2', '/read-3'].flatMap((path) => [`start ${path}`, `end ${path}`]),
      );
    }),
  );
});

testEachMode('a request that is delayed in routing does not wait for a later one', (forked) =>
  withServer({ fallback: 'ok' }, (backend) =>
    withServer({ forked, forward: backend.origin }, async (server) => {
      const intercepted = firstValueFrom(server.intercept('/first'));
      const client = await connectRawClient(server);
      await client.write(
        'DELETE /first HTTP/1.1\r\nHost: localhost\r\n\r\nPUT /second HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\n',
      );
      await backend.nextRequest('/second', { early: true });
      (await intercepted).reply({ forward: backend.origin });
      assert.match(await client.waitForText('ok'), /^HTTP\/1.1 200/);
      await client.write('a');
      await client.waitForText(/ok[^]*ok$/);
      client.socket.destroy();
    }),
  ),
);
