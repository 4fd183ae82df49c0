import assert from 'node:assert/strict';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import https from 'node:https';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { waitForEvent } from '../support/events.ts';
import { createExternalPki, tryTlsRequest } from './clients.ts';

for (const keyType of ['ec', 'rsa']) {
  testEachMode(
    `a client with the CRL rejects a revoked ${keyType} certificate for any servername`,
    (forked) =>
      withServer({ forked, https: { keyType } }, async (control) => {
        // `crl` is created before the certificates that it must cover.
        const { crl } = control.tls;
        await withServer({ forked, https: { keyType, defect: 'revoked' } }, async (server) => {
          for (const servername of ['localhost', 'shop.test']) {
            assert.equal(await tryTlsRequest(control, { crl, servername }), 'ok');
            assert.equal(await tryTlsRequest(server, { crl, servername }), 'CERT_REVOKED');
          }
          assert.deepEqual(server.requests, []);
        });
      }),
  );
}

testInBothModes(
  'a revoked certificate is rejected only by a client with the CRL',
  { https: { defect: 'revoked' } },
  async (server) => {
    assert.equal(await tryTlsRequest(server), 'ok');
    const errorEvent = waitForEvent(server, 'tls-error');
    assert.equal(await tryTlsRequest(server, { crl: server.tls.crl }), 'CERT_REVOKED');
    assert.match((await errorEvent).message, /has the defect 'revoked'/);
  },
);

test('a node:https server with the CRL accepts a valid client certificate and rejects a revoked one', async (t) => {
  const { selfSigned: cert, key } = createExternalPki();
  await withServer({ https: true }, async ({ tls }) => {
    const options = { cert, key, ca: tls.ca, crl: tls.crl, requestCert: true, rejectUnauthorized: false };
    const nodeServer = https.createServer(options, ({ socket }, response) => {
      response.end(String(socket.authorizationError ?? 'ok'));
    });
    await once(nodeServer.listen(0, '127.0.0.1'), 'listening');
    t.after(() => nodeServer.close());
    const target = { url: () => `https://127.0.0.1:${nodeServer.address().port}/`, tls: { ca: cert } };
    assert.equal(await tryTlsRequest(target, await tls.clientCertificate()), 'ok');
    assert.equal(
      await tryTlsRequest(target, await tls.clientCertificate({ defect: 'revoked' })),
      'CERT_REVOKED',
    );
  });
});

test('crlFile contains the CRL, and is removed by close()', async () => {
  const [server, otherServer] = [await serve({ https: true }), await serve({ https: true })];
  const { crl, crlFile, caFile } = server.tls;
  assert.equal(readFileSync(crlFile, 'utf8'), crl);
  assert.equal(server.tls.crlFile, crlFile);
  await otherServer.close();
  assert.throws(() => otherServer.tls.crlFile, /no crlFile once the server is closed/);
  assert.ok(existsSync(crlFile));
  await server.close();
  assert.deepEqual([existsSync(crlFile), existsSync(caFile)], [false, false]);
});

test('crl and crlFile throw with a user-supplied certificate', async () => {
  const { selfSigned: cert, key } = createExternalPki();
  await withServer({ https: { cert, key } }, ({ tls }) => {
    assert.throws(() => tls.crl, /server\.tls\.crl .* cannot be combined with https\.cert/);
    assert.throws(() => tls.crlFile, /cannot be combined with https\.cert/);
  });
});

test("server.tls can be spread into a client's options", () =>
  withServer({ https: { defect: 'revoked' } }, async (server) => {
    assert.deepEqual(Object.keys(server.tls), ['ca', 'caFile', 'env', 'clientCertificate']);
    assert.equal(await tryTlsRequest(server, { ...server.tls }), 'ok');
  }));

test('the CRL works with https.trust, and affects only the client that uses it', () =>
  withServer({ https: { trust: true } }, async (server) => {
    const crlOptions = { ca: undefined, crl: server.tls.crl };
    assert.equal(await tryTlsRequest(server, crlOptions), 'ok');
    await server.tls.rotate({ defect: 'revoked' });
    assert.equal(await tryTlsRequest(server, crlOptions), 'CERT_REVOKED');
    assert.equal(await tryTlsRequest(server, { ca: undefined }), 'ok');
  }));
