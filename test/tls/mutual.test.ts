import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import https from 'node:https';
import { testInBothModes } from '../support/modes.ts';
import { connectRawClient, sendRawBytes } from '../support/raw-client.ts';
import { waitForEvent } from '../support/events.ts';
import { createExternalPki, tryTlsRequest } from './clients.ts';

const ERROR_CODE_BY_DEFECT = {
  expired: 'CERT_HAS_EXPIRED',
  'not-yet-valid': 'CERT_NOT_YET_VALID',
  'self-signed': 'DEPTH_ZERO_SELF_SIGNED_CERT',
  'untrusted-root': 'SELF_SIGNED_CERT_IN_CHAIN',
  'incomplete-chain': 'UNABLE_TO_VERIFY_LEAF_SIGNATURE',
  'wrong-usage': 'INVALID_PURPOSE',
  revoked: 'CERT_REVOKED',
};
const getClientCertificates = (server) =>
  server.requests.map(({ connection }) => connection.tls.clientCertificate);

for (const maxVersion of ['TLSv1.2', 'TLSv1.3']) {
  const requireOptions = { https: { clientAuth: 'require', maxVersion } };
  const requestOptions = { https: { clientAuth: 'request', maxVersion } };

  testInBothModes(
    `${maxVersion}: connection.tls reports a valid client certificate`,
    requireOptions,
    async (server) => {
      const credentials = await server.tls.clientCertificate({ commonName: 'Zoë' });
      const options = { ...credentials, agent: new https.Agent(), servername: 'shop.test' };
      assert.deepEqual(
        [await tryTlsRequest(server, options), await tryTlsRequest(server, options)],
        ['ok', 'ok'],
      );
      const { fingerprint256 } = new X509Certificate(credentials.cert);
      assert.deepEqual(
        getClientCertificates(server),
        Array(2).fill({ subject: 'CN=Zoë', fingerprint256, authorized: true }),
      );
      assert.equal(server.requests[1].connection.tls.resumed, true);
    },
  );

  testInBothModes(
    `${maxVersion}: clientAuth: 'require' rejects a client without a certificate`,
    requireOptions,
    async (server) => {
      const errorEvent = waitForEvent(server, 'tls-error');
      assert.notEqual(await tryTlsRequest(server), 'ok');
      assert.equal((await errorEvent).code, 'ERR_SSL_PEER_DID_NOT_RETURN_A_CERTIFICATE');
      assert.match((await errorEvent).message, /clientAuth/);
      assert.deepEqual(server.requests, []);
    },
  );

  testInBothModes(
    `${maxVersion}: clientAuth: 'require' rejects each defect, and reports its error code`,
    requireOptions,
    async (server) => {
      for (const [defect, code] of Object.entries(ERROR_CODE_BY_DEFECT)) {
        const errorEvent = waitForEvent(server, 'tls-error');
        const options = { ...(await server.tls.clientCertificate({ defect })), agent: new https.Agent() };
        assert.notEqual(await tryTlsRequest(server, options), 'ok');
        assert.equal((await errorEvent).code, code);
        assert.match((await errorEvent).message, /CN=client/);
        assert.notEqual(await tryTlsRequest(server, options), 'ok', 'a resumed session was accepted');
      }
      assert.deepEqual(server.requests, []);
    },
  );

  testInBothModes(
    `${maxVersion}: clientAuth: 'request' accepts every client, and sets authorized`,
    requestOptions,
    async (server) => {
      for (const defect of [undefined, 'expired', 'untrusted-root', 'revoked']) {
        const options = { ...(await server.tls.clientCertificate({ defect })), agent: new https.Agent() };
        assert.deepEqual(
          [await tryTlsRequest(server, options), await tryTlsRequest(server, options)],
          ['ok', 'ok'],
        );
      }
      assert.equal(await tryTlsRequest(server), 'ok');
      assert.deepEqual(
        getClientCertificates(server).map((certificate) => certificate?.authorized),
        [true, true, false, false, false, false, false, false, undefined],
      );
    },
  );
}

const REQUIRE_AUTH_OPTIONS = { https: { clientAuth: 'require' }, http2: true };
const PLAIN_REQUEST = 'GET /admin HTTP/1.1\r\nHost: shop.test\r\n\r\n';
const CONNECT_REQUEST = 'CONNECT shop.test:80 HTTP/1.1\r\nHost: shop.test:80\r\n\r\n';

testInBothModes(
  "clientAuth: 'require' rejects plaintext HTTP/1 and HTTP/2",
  REQUIRE_AUTH_OPTIONS,
  async (server) => {
    for (const bytes of [PLAIN_REQUEST, 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n']) {
      const errorEvent = waitForEvent(server, 'tls-error');
      assert.equal((await sendRawBytes(server, bytes)).text, '');
      assert.equal((await errorEvent).code, 'ERR_SSL_HTTP_REQUEST');
      assert.match((await errorEvent).message, /https.clientAuth is 'require'/);
    }
    assert.deepEqual(server.requests, []);
  },
);

for (const status of [200, 407]) {
  testInBothModes(
    `clientAuth: 'require' rejects plaintext HTTP after a ${status} response to CONNECT`,
    REQUIRE_AUTH_OPTIONS,
    async (server) => {
      server.route({ method: 'CONNECT' }, { status });
      server.route('/admin', 'secret', { optional: true });
      const errorEvent = waitForEvent(server, 'tls-error');
      const client = await connectRawClient(server);
      await client.write(CONNECT_REQUEST);
      const responseHead = await client.waitForText('\r\n\r\n');
      await client.write(PLAIN_REQUEST);
      assert.equal((await client.ended).text, responseHead);
      assert.equal((await errorEvent).code, 'ERR_SSL_HTTP_REQUEST');
    },
  );
}

const externalPki = createExternalPki();

testInBothModes(
  'https.ca replaces the generated authority for client certificates',
  { https: { clientAuth: 'request', ca: externalPki.root } },
  async (server) => {
    for (const servername of ['localhost', 'shop.test']) {
      await tryTlsRequest(server, { ...externalPki.client, servername });
      await tryTlsRequest(server, { ...(await server.tls.clientCertificate()), servername });
    }
    assert.deepEqual(
      getClientCertificates(server).map(({ authorized }) => authorized),
      [true, false, true, false],
    );
  },
);

testInBothModes(
  'generated client certificates work with a user-supplied server certificate',
  { https: { cert: externalPki.selfSigned, key: externalPki.key, clientAuth: 'require' } },
  async (server) => assert.equal(await tryTlsRequest(server, await server.tls.clientCertificate()), 'ok'),
);

testInBothModes('without clientAuth, no client certificate is requested', { https: true }, async (server) => {
  await tryTlsRequest(server, await server.tls.clientCertificate());
  assert.deepEqual(getClientCertificates(server), [undefined]);
});

const REQUEST_AUTH_OPTIONS = { https: { clientAuth: 'request' } };

testInBothModes(
  'x509 is the certificate that the client presented, and is not enumerable',
  REQUEST_AUTH_OPTIONS,
  async (server) => {
    const trusted = await server.tls.clientCertificate();
    const untrusted = await server.tls.clientCertificate({ defect: 'untrusted-root' });
    const [options, closed] = [
      { ...trusted, agent: new https.Agent() },
      waitForEvent(server, 'connection-close'),
    ];
    for (const clientOptions of [options, options, untrusted])
      assert.equal(await tryTlsRequest(server, clientOptions), 'ok');
    const [first, resumed, other] = getClientCertificates(server);
    assert.equal(server.requests[1].connection.tls.resumed, true);
    for (const { x509 } of [first, resumed, (await closed).connection.tls.clientCertificate]) {
      assert.ok(x509 instanceof X509Certificate);
      assert.equal(String(x509), trusted.cert);
    }
    const authority = new X509Certificate(server.tls.ca);
    assert.deepEqual([first.x509.checkIssued(authority), other.x509.checkIssued(authority)], [true, false]);
    assert.equal(first.x509, first.x509);
    assert.deepEqual(Object.keys(first), ['subject', 'fingerprint256', 'authorized']);
    assert.ok(Object.isFrozen(first));
  },
);

testInBothModes(
  'x509 is available in a handler',
  { ...REQUEST_AUTH_OPTIONS, handler: ({ connection }) => connection.tls.clientCertificate.x509.issuer },
  async (server) => {
    const issuer = await tryTlsRequest(server, await server.tls.clientCertificate());
    assert.equal(issuer, new X509Certificate(server.tls.ca).subject);
  },
);
