import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import http2 from 'node:http2';
import https from 'node:https';
import net from 'node:net';
import { test } from 'node:test';
import tls from 'node:tls';
import { serve, withServer } from 'http-sparring';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { waitForEvent } from '../support/events.ts';
import { createExternalPki, computePublicKeyPin, getPresentedCertificate, tryTlsRequest } from './clients.ts';

/** Returns client options that verify the server's identity, and then accept only the public key that matches `pin`. */
const createPinningOptions = (pin) => ({
  checkServerIdentity: (host, certificate) =>
    tls.checkServerIdentity(host, certificate) ??
    (computePublicKeyPin(certificate.raw) === pin
      ? undefined
      : Object.assign(new Error('pin'), { code: 'WRONG_PIN' })),
});

for (const defect of [undefined, 'untrusted-root']) {
  testInBothModes(
    `tls.cert is the served leaf certificate, with defect: ${defect}`,
    { https: { defect } },
    async (server) => {
      const options = { servername: 'localhost', rejectUnauthorized: false };
      assert.equal(server.tls.cert, String(await getPresentedCertificate(server, options)));
    },
  );
}

test('tls.cert is the leaf of a user-supplied chain', async () => {
  const { root, intermediate, leaf, key } = createExternalPki();
  await withServer({ https: { cert: root + intermediate + leaf, key } }, ({ tls }) =>
    assert.equal(tls.cert, leaf),
  );
});

testInBothModes(
  'one public key pin matches every servername until rotate()',
  { https: true },
  async (server) => {
    const tryPinnedRequests = (pin) =>
      Promise.all(
        ['localhost', 'shop.test'].map((servername) =>
          tryTlsRequest(server, { ...createPinningOptions(pin), servername }),
        ),
      );
    const originalPin = computePublicKeyPin(server.tls.cert);
    assert.deepEqual(await tryPinnedRequests(originalPin), ['ok', 'ok']);
    await server.tls.rotate();
    assert.deepEqual(await tryPinnedRequests(originalPin), ['WRONG_PIN', 'WRONG_PIN']);
    assert.deepEqual(await tryPinnedRequests(computePublicKeyPin(server.tls.cert)), ['ok', 'ok']);
  },
);

testInBothModes(
  'each rotate() applies only the defect that is passed to it',
  { https: { defect: 'expired' } },
  async (server) => {
    const { crl, rotate } = server.tls;
    for (const [defect, expected, clientCrl] of [
      [undefined, 'ok', crl],
      ['revoked', 'CERT_REVOKED', crl],
      ['untrusted-root', 'SELF_SIGNED_CERT_IN_CHAIN'],
      [undefined, 'ok', crl],
    ]) {
      await rotate({ defect });
      assert.equal(await tryTlsRequest(server, { crl: clientCrl }), expected);
      assert.equal(await tryTlsRequest(server, { crl: clientCrl, servername: 'shop.test' }), expected);
    }
  },
);

const CUSTOM_HTTPS_OPTIONS = {
  hosts: '192.0.2.1',
  keyType: 'rsa',
  clientAuth: 'require',
  maxVersion: 'TLSv1.2',
};

testInBothModes(
  'rotate() keeps the other https options, and persists after reset()',
  { https: CUSTOM_HTTPS_OPTIONS },
  async (server) => {
    const [originalCertificate, credentials] = [
      new X509Certificate(server.tls.cert),
      await server.tls.clientCertificate(),
    ];
    await server.tls.rotate();
    server.reset();
    const rotatedCertificate = await getPresentedCertificate(server, credentials);
    assert.notEqual(rotatedCertificate.fingerprint256, originalCertificate.fingerprint256);
    assert.deepEqual(
      [rotatedCertificate.subjectAltName, rotatedCertificate.publicKey.asymmetricKeyType],
      [originalCertificate.subjectAltName, 'rsa'],
    );
    assert.equal(await tryTlsRequest(server, credentials), 'ok');
    const { protocol, clientCertificate } = server.requests[0].connection.tls;
    assert.deepEqual([protocol, clientCertificate.authorized], ['TLSv1.2', true]);
  },
);

testInBothModes(
  'rotate() does not affect open connections',
  { https: true, http2: true },
  async (server, t) => {
    const agent = new https.Agent({ keepAlive: true });
    const session = http2.connect(server.uri, { ca: server.tls.ca });
    t.after(() => agent.destroy());
    const fetchSessionStatus = async () =>
      (await once(session.request({ ':path': '/status/200' }).resume(), 'response'))[0][':status'];
    assert.deepEqual([await tryTlsRequest(server, { agent }), await fetchSessionStatus()], ['ok', 200]);
    await server.tls.rotate({ defect: 'expired' });
    assert.deepEqual([await tryTlsRequest(server, { agent }), await fetchSessionStatus()], ['ok', 200]);
    session.close();
    assert.equal(await tryTlsRequest(server), 'CERT_HAS_EXPIRED');
  },
);

testInBothModes(
  'an open connection that starts its handshake after rotate() receives the new certificate',
  { https: true },
  async (server) => {
    const opened = waitForEvent(server, 'connection-open');
    const socket = net.connect(server.port, server.address);
    await Promise.all([opened, once(socket, 'connect')]);
    await server.tls.rotate();
    assert.equal(String(await getPresentedCertificate(server, { socket })), server.tls.cert);
  },
);

for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
  testEachMode(
    `${maxVersion}: rotate() invalidates earlier TLS sessions, on that server only`,
    async (forked, t) => {
      const startServer = () => serve({ forked, https: { maxVersion } });
      const servers = [await startServer(), await startServer()];
      t.after(() => Promise.all(servers.map((server) => server.close())));
      const [rotated, other] = servers;
      const originalCert = other.tls.cert;
      const options = { agent: new https.Agent(), servername: 'shop.test' };
      const isSessionResumed = async (server) => {
        assert.equal(await tryTlsRequest(server, options), 'ok');
        return server.requests.at(-1).connection.tls.resumed;
      };
      for (const server of servers)
        assert.deepEqual([await isSessionResumed(server), await isSessionResumed(server)], [false, true]);
      await rotated.tls.rotate();
      assert.deepEqual(
        [await isSessionResumed(rotated), await isSessionResumed(rotated), await isSessionResumed(other)],
        [false, true, true],
      );
      servers.push(await startServer());
      for (const server of servers.slice(1)) {
        assert.deepEqual(
          [server.tls.cert, String(await getPresentedCertificate(server))],
          [originalCert, originalCert],
        );
      }
    },
  );
}

test('rotate() rejects invalid calls, and leaves the certificate unchanged', async () => {
  const { selfSigned: cert, key } = createExternalPki();
  await withServer({ https: { cert, key } }, (server) =>
    assert.rejects(server.tls.rotate(), /rotate\(\) .* cannot be combined with https\.cert/),
  );
  const server = await serve({ https: true });
  const originalCert = server.tls.cert;
  await assert.rejects(server.tls.rotate({ defect: 'old' }), /defect must be one of .* but was 'old'/);
  await assert.rejects(server.tls.rotate({ defects: 'expired' }), /Did you mean defect\?/);
  await assert.rejects(server.tls.rotate('expired'), /must be an object, but was 'expired'/);
  await server.close();
  await assert.rejects(server.tls.rotate(), /rotate\(\) was called after the server was closed/);
  assert.equal(server.tls.cert, originalCert);
});
