import assert from 'node:assert/strict';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';
import { testOnAllProtocols } from '../../support/protocols.ts';
import { connectRawClient, sendRawBytes } from '../../support/raw-client.ts';

const GET_REQUEST = 'GET / HTTP/1.1\r\nHost: localhost\r\n\r\n';

testInBothModes("a chunk's trailing CRLF is sent without waiting for the next chunk", async (server) => {
  server.route('/', { listener: (req, res) => res.write('a') });
  const client = await connectRawClient(server);
  await client.write(GET_REQUEST);
  assert.match(await client.waitForText('\r\n1\r\na'), /\r\n1\r\na\r\n$/);
});

test('a complete request can be read after its connection has closed', () =>
  withServer({}, async (server) => {
    let body;
    const listener = (req, res) => {
      body = once(req.socket, 'close').then(() => text(req));
      req.once('readable', () => req.read(1) && res.end());
    };
    server.route('/', { listener });
    await sendRawBytes(
      server,
      'POST / HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\nContent-Length: 3\r\n\r\nabc',
    );
    assert.equal(await body, 'bc');
  }));

test('a request body that is interrupted after the response fails with ECONNRESET', () =>
  withServer({}, async (server) => {
    let body;
    server.route('/', { listener: (req, res) => (body = text(req).catch(({ code }) => code)) && res.end() });
    const client = await connectRawClient(server);
    await client.write('POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nabc');
    await client.waitForText('\r\n\r\n');
    client.socket.destroy();
    assert.equal(await body, 'ECONNRESET');
  }));

testInBothModes('res.setTimeout() is cancelled when the response ends', async (server) => {
  server.route('/', { listener: (req, res) => res.setTimeout(10).end() });
  server.route('/slow', { body: 'late', delay: 50 });
  const client = await connectRawClient(server);
  await client.write(`${GET_REQUEST}GET /slow HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n`);
  assert.match((await client.ended).text, /late$/);
});

testOnAllProtocols(
  'a request body over limits.body aborts a response that has started',
  { limits: { body: 4 }, timeout: Infinity },
  async (server, client) => {
    server.route('/', { listener: (req, res) => req.pipe(res) });
    const { upload, waitForText, result } = client.open('/', { method: 'POST' });
    upload.write('abc');
    await waitForText('abc');
    upload.write('def');
    assert.ok((await result).error);
    assert.equal((await server.nextExchange()).outcome, 'error');
  },
);

testOnAllProtocols(
  'a listener that mutates request chunks does not change the journal',
  async (server, client) => {
    server.route('/', {
      listener: (req, res) => req.on('data', (bytes) => bytes.fill(0)).on('end', () => res.end()),
    });
    await client.request('/', { body: 'abc' });
    assert.equal(String((await server.nextRequest()).body), 'abc');
  },
);

test('a client that does not read applies backpressure to a listener, even beyond Content-Length', () =>
  withServer({}, async (server) => {
    const chunk = Buffer.alloc(4096);
    let remainingChunkCount = 2 ** 15;
    let finished = false;
    const source = new Readable({ read: () => source.push(--remainingChunkCount > 0 ? chunk : null) });
    server.route('/long', { listener: (req, res) => source.pipe(res.setHeader('Content-Length', 40_000)) });
    server.route('/large', {
      listener: (req, res) => res.end(Buffer.alloc(2 ** 26), () => (finished = true)),
    });
    for (const path of ['/long', '/large']) {
      const client = await connectRawClient(server);
      client.socket.pause();
      await client.write(`GET ${path} HTTP/1.1\r\nHost: localhost\r\n\r\n`);
    }
    await server.settle();
    assert.equal(server.requests.length, 2);
    assert.deepEqual(
      { exhausted: remainingChunkCount <= 0, finished },
      { exhausted: false, finished: false },
    );
  }));

testInBothModes("a disconnect during a pipelined upload has the outcome 'aborted'", async (server) => {
  server.route('/', { listener: (req, res) => req.pipe(res), encoding: 'gzip' });
  const client = await connectRawClient(server);
  client.socket.end(`${GET_REQUEST}POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nabc`);
  assert.equal((await server.nextExchange('POST /')).outcome, 'aborted');
});
