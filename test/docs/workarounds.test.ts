// Reproduces the manual's warnings about other libraries, and checks their workarounds.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { test } from 'node:test';
import grpc from '@grpc/grpc-js';
import { withServer } from 'http-sparring';
import { runScript } from '../support/child.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';

test("with a second copy of RxJS, a subscriber's error is uncaught with from() but not with pipe()", async () => {
  const runThrowingSubscriber = async (streamExpression) =>
    (
      await runScript(`
        import { createRequire } from 'node:module';
        const rxjsCopy = createRequire(import.meta.url)('./node_modules/rxjs/dist/bundles/rxjs.umd.js');
        process.on('uncaughtException', () => console.log('uncaught'));
        const server = await serve();
        ${streamExpression}.subscribe(() => { throw new Error('Wrong.'); });
        await fetch(server.uri);
        await server.close().catch(() => console.log('thrown by close'));`)
    ).stdout;
  assert.equal(await runThrowingSubscriber('rxjsCopy.from(server.requests$)'), 'uncaught\n');
  assert.equal(await runThrowingSubscriber('server.requests$.pipe(rxjsCopy.take(1))'), 'thrown by close\n');
});

testInBothModes(
  "capture does not call a client's own lookup",
  { capture: 'guarded.test', fixedRoutes: true },
  async () => {
    const lookup = (_host, _options, done) => done(new Error('The guard ran.'));
    const [response] = await once(http.get('http://guarded.test/status/204', { lookup }), 'response');
    assert.equal(response.resume().statusCode, 204);
  },
);

testEachMode('grpc-js bypasses capture, because it connects to an IP address', (forked) =>
  withServer({ address: 'localhost', http2: true }, (realServer) =>
    withServer({ forked, http2: true, capture: `localhost:${realServer.port}` }, async (capturingServer) => {
      const client = new grpc.Client(`localhost:${realServer.port}`, grpc.credentials.createInsecure(), {
        'grpc.service_config_disable_resolution': 1,
      });
      await new Promise((done) => client.makeUnaryRequest('/a.B/C', Buffer.from, String, 'x', done));
      client.close();
      assert.deepEqual([realServer.requests.length, capturingServer.requests.length], [1, 0]);
    }),
  ),
);

testInBothModes(
  'on HTTP/2 a listener receives a transfer-encoding header that is absent from the journal',
  { http2: true, listener: (req, res) => res.end(req.headers['transfer-encoding']) },
  async (server) => {
    const session = http2.connect(server.origin);
    const bodyChunks = await session.request({ ':method': 'POST' }).end('hello').toArray();
    session.close();
    assert.equal(bodyChunks.join(''), 'chunked');
    assert.equal((await server.nextRequest()).headers['transfer-encoding'], undefined);
  },
);
