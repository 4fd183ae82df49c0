// When an exchange is reported as 'completed', its reply has been sent, regardless of what the test does next.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { test } from 'node:test';
import { Worker } from 'node:worker_threads';
import { withServer } from 'http-sparring';
import { runScript } from '../../support/child.ts';
import { startDeferredHandshake } from '../../support/handshake.ts';
import { testEachMode } from '../../support/modes.ts';
import { createClient, PROTOCOLS } from '../../support/protocols.ts';

const ANSWERS = {
  'a whole body': `'hello'`,
  'an array': `{ body: ['he', 'l', 'lo'] }`,
  'a generator': `() => ({ body: (async function* () { yield 'he'; yield 'llo'; })() })`,
  'a generator with Content-Length': `() => ({ headers: { 'Content-Length': 5 }, body: (async function* () { yield 'he'; yield 'llo'; })() })`,
  'a listener': `{ listener: (req, res) => { res.write('he'); setImmediate(() => res.end('llo')); } }`,
};

for (const [name, answer] of Object.entries(ANSWERS)) {
  test(`${name} reaches the client, even if a subscriber of exchanges$ blocks the thread`, async (t) => {
    // The subscriber blocks on stdin. This process writes to that stdin once it has received the reply.
    const source = `
      import { readSync } from 'node:fs';
      import { serve } from 'http-sparring';
      const server = await serve({ https: true, http2: true });
      server.route('/it', ${answer});
      server.exchanges$.subscribe(() => readSync(0, Buffer.alloc(1)));
      console.log(JSON.stringify({ port: server.port, ca: server.tls.ca }));`;
    const child = spawn(process.execPath, ['--input-type=module', '-e', source], {
      cwd: import.meta.dirname,
      timeout: 50_000,
    });
    t.after(() => child.kill());
    const { port, ca } = JSON.parse((await once(createInterface(child.stdout), 'line'))[0]);
    const server = {
      port,
      address: '127.0.0.1',
      url: (_, { scheme }) => `${scheme}://127.0.0.1:${port}/`,
      tls: { ca },
    };
    for (const protocol of PROTOCOLS) {
      const client = createClient(server, protocol);
      const { body, error } = await client.request('/it');
      assert.deepEqual([protocol, body, error], [protocol, 'hello', undefined]);
      child.stdin.write('.');
      client.close();
    }
    // Like curl, this client sends its request together with the last flight of its TLS handshake.
    const { socket, secure, sendWithHandshake } = await startDeferredHandshake(server);
    await sendWithHandshake('GET /it HTTP/1.1\r\nHost: localhost\r\n\r\n');
    let text = '';
    for await (const bytes of secure) if (/lo(\r\n0\r\n\r\n)?$/.test((text += bytes))) break;
    socket.destroy();
    assert.match(text, /lo/);
  });
}

testEachMode('a reply does not wait for the handler of the next request', async (forked) => {
  // The handler blocks its thread until a client on another thread has received the first reply.
  const firstReplyFlag = new Int32Array(new SharedArrayBuffer(4));
  await withServer({ forked, state: { firstReplyFlag } }, async (server) => {
    server.route('/blocks', (_, { state }) => Atomics.wait(state.firstReplyFlag, 0, 0, 20_000));
    const client = new Worker(
      `const { parentPort, workerData: { port, firstReplyFlag } } = require('node:worker_threads');
      const socket = require('node:net').connect(port, '127.0.0.1');
      socket.write('GET /status/201 HTTP/1.1\\r\\nHost: localhost\\r\\n\\r\\nGET /blocks HTTP/1.1\\r\\nHost: localhost\\r\\nConnection: close\\r\\n\\r\\n');
      let text = '';
      socket.on('data', (bytes) => {
        text += bytes;
        Atomics.store(firstReplyFlag, 0, 1);
        Atomics.notify(firstReplyFlag, 0);
      });
      socket.on('end', () => parentPort.postMessage(text));`,
      { eval: true, execArgv: [], workerData: { port: server.port, firstReplyFlag } },
    );
    assert.match((await once(client, 'message'))[0], /^HTTP\/1\.1 201 .*\r\n\r\n(ok|not-equal)$/s);
  });
});

test("a reply adds no 'exit' listener to the process", async () => {
  const { stdout } = await runScript(`
    const server = await serve();
    const addedEvents = [];
    process.on('newListener', (event) => addedEvents.push(event));
    await fetch(server.url('/status/200'));
    await server.close();
    console.log(addedEvents.includes('exit'));`);
  assert.equal(stdout, 'false\n');
});
