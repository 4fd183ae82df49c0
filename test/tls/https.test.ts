import assert from 'node:assert/strict';
import { existsSync, readFileSync } from 'node:fs';
import https from 'node:https';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { sendRawRequest } from '../support/raw-client.ts';
import { getPresentedCertificate, tryTlsRequest } from './clients.ts';

const LEGACY_CLIENT_OPTIONS = { minVersion: 'TLSv1', ciphers: 'DEFAULT:@SECLEVEL=0' };

testInBothModes('one port serves both HTTP and HTTPS', { https: true }, async (server) => {
  assert.equal((await sendRawRequest(server, '/repeat/2/x')).body, 'xx');
  assert.equal(await tryTlsRequest(server), 'ok');
  assert.equal(await tryTlsRequest(server, { ca: undefined }), 'UNABLE_TO_VERIFY_LEAF_SIGNATURE');
  assert.deepEqual(
    server.requests.map(({ url, connection }) => [url.protocol, connection.tls?.protocol]),
    [
      ['http:', undefined],
      ['https:', 'TLSv1.3'],
    ],
  );
});

testInBothModes('connection.tls reports the negotiated parameters', { https: true }, async (server) => {
  const ciphers = 'TLS_CHACHA20_POLY1305_SHA256';
  await tryTlsRequest(server, { servername: 'localhost', ALPNProtocols: ['h2', 'http/1.1'], ciphers });
  await tryTlsRequest(server, { ciphers });
  const common = { protocol: 'TLSv1.3', cipher: ciphers, resumed: false };
  assert.deepEqual(
    server.requests.map(({ connection }) => connection.tls),
    [
      { ...common, servername: 'localhost', alpn: 'http/1.1' },
      { ...common, servername: undefined, alpn: undefined },
    ],
  );
});

for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
  testInBothModes(`a ${maxVersion} session is resumed`, { https: { maxVersion } }, async (server) => {
    const options = { agent: new https.Agent(), servername: 'shop.test' };
    assert.deepEqual(
      [await tryTlsRequest(server, options), await tryTlsRequest(server, options)],
      ['ok', 'ok'],
    );
    assert.deepEqual(
      server.requests.map(({ connection }) => [connection.tls.resumed, connection.tls.servername]),
      [
        [false, 'shop.test'],
        [true, 'shop.test'],
      ],
    );
  });
}

testEachMode('subjectAltName lists the loopback hosts, address and hosts', async (forked) => {
  const hosts = ['Bücher.test', '*.shop.test', '192.0.2.1', 'localhost'];
  await withServer({ forked, address: '::1', https: { hosts } }, async (server) => {
    assert.equal(
      (await getPresentedCertificate(server, { servername: 'localhost' })).subjectAltName,
      'DNS:localhost, IP Address:127.0.0.1, IP Address:0:0:0:0:0:0:0:1, ' +
        'DNS:xn--bcher-kva.test, DNS:*.shop.test, IP Address:192.0.2.1',
    );
  });
});

for (const keyType of ['ec', 'rsa']) {
  testInBothModes(
    `every servername receives an ${keyType} certificate`,
    { https: { keyType } },
    async (server) => {
      for (const servername of ['localhost', 'shop.test', 'Under_Score.a.b.test']) {
        assert.equal(
          (await getPresentedCertificate(server, { servername })).publicKey.asymmetricKeyType,
          keyType,
        );
      }
    },
  );
}

testInBothModes('an invalid servername receives the default certificate', { https: true }, async (server) => {
  assert.equal(await tryTlsRequest(server, { servername: 'not a name' }), 'ERR_TLS_CERT_ALTNAME_INVALID');
  assert.equal(await tryTlsRequest(server), 'ok');
});

const ERROR_CODE_BY_DEFECT = {
  expired: 'CERT_HAS_EXPIRED',
  'not-yet-valid': 'CERT_NOT_YET_VALID',
  'wrong-host': 'ERR_TLS_CERT_ALTNAME_INVALID',
  'self-signed': 'DEPTH_ZERO_SELF_SIGNED_CERT',
  'untrusted-root': 'SELF_SIGNED_CERT_IN_CHAIN',
  'incomplete-chain': 'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
  'wrong-usage': 'INVALID_PURPOSE',
};

for (const [defect, code] of Object.entries(ERROR_CODE_BY_DEFECT)) {
  testInBothModes(
    `the defect '${defect}' causes ${code} for any servername`,
    { https: { defect } },
    async (server) => {
      await withServer({ https: true }, async (control) => {
        assert.equal(await tryTlsRequest(control, { ca: server.tls.ca }), 'ok');
      });
      assert.equal(await tryTlsRequest(server), code);
      assert.equal(await tryTlsRequest(server, { servername: 'shop.test' }), code);
      assert.deepEqual(server.requests, []);
    },
  );
}

for (const version of ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3']) {
  testInBothModes(
    `maxVersion: '${version}' is negotiated`,
    { https: { maxVersion: version } },
    async (server) => {
      assert.equal(await tryTlsRequest(server, LEGACY_CLIENT_OPTIONS), 'ok');
      assert.equal(server.requests[0].connection.tls.protocol, version);
      assert.equal(await tryTlsRequest(server), version < 'TLSv1.2' ? 'EPROTO' : 'ok');
    },
  );
}

testInBothModes(
  "minVersion: 'TLSv1' accepts TLSv1 and TLSv1.3 clients",
  { https: { minVersion: 'TLSv1' } },
  async (server) => {
    await tryTlsRequest(server, { ...LEGACY_CLIENT_OPTIONS, maxVersion: 'TLSv1' });
    await tryTlsRequest(server);
    assert.deepEqual(
      server.requests.map(({ connection }) => connection.tls.protocol),
      ['TLSv1', 'TLSv1.3'],
    );
  },
);

for (const options of [
  { ciphers: 'TLS_AES_128_GCM_SHA256' },
  { ciphers: 'ECDHE-ECDSA-CHACHA20-POLY1305', maxVersion: 'TLSv1.2' },
  { ciphers: 'DHE-RSA-AES128-GCM-SHA256', maxVersion: 'TLSv1.2', keyType: 'rsa' },
  { ciphers: 'AES128-GCM-SHA256', maxVersion: 'TLSv1.2', keyType: 'rsa' },
]) {
  testInBothModes(`ciphers: '${options.ciphers}' is negotiated`, { https: options }, async (server) => {
    assert.equal(
      await tryTlsRequest(server, { ciphers: 'TLS_AES_256_GCM_SHA384:TLS_AES_128_GCM_SHA256:ALL' }),
      'ok',
    );
    assert.equal(server.requests[0].connection.tls.cipher, options.ciphers);
  });
}

test('caFile contains the CA certificate and no key, and is removed by close()', async () => {
  const [server, otherServer] = [await serve({ https: true }), await serve({ https: true })];
  const { ca, caFile, env } = server.tls;
  assert.equal(readFileSync(caFile, 'utf8'), ca);
  assert.doesNotMatch(ca, /PRIVATE/);
  assert.deepEqual(new Set(Object.values(env)), new Set([caFile]));
  assert.equal(otherServer.tls.ca, ca);
  await otherServer.close();
  assert.throws(() => otherServer.tls.caFile, /once the server is closed/);
  assert.ok(existsSync(caFile));
  await server.close();
  assert.ok(!existsSync(caFile));
});
