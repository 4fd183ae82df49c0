import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { test } from 'node:test';
import tls, { createSecureContext } from 'node:tls';
import { promisify } from 'node:util';
import { serve, withServer } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';
import { createExternalPki, tryTlsRequest } from './clients.ts';

const UNTRUSTED_ERROR_CODE = 'UNABLE_TO_VERIFY_LEAF_SIGNATURE';
const tryWithDefaultTrust = (server, options = {}) => tryTlsRequest(server, { ca: undefined, ...options });
const getTlsDefaults = () => [
  tls.createSecureContext,
  new Set(tls.getCACertificates?.().map((pem) => pem.trim())),
];
const runModule = async (source, env = {}) => {
  const options = { env: { ...process.env, ...env }, cwd: import.meta.dirname };
  return (await promisify(execFile)(process.execPath, ['--input-type=module', '-e', source], options)).stdout;
};

testInBothModes('trust applies to fetch and node:https', { https: { trust: true } }, async (server) => {
  assert.equal(await (await fetch(server.url('/repeat/2/x'))).text(), 'xx');
  assert.equal(await tryWithDefaultTrust(server), 'ok');
});

test('trust does not disable certificate verification', async () => {
  await withServer({ https: { trust: true, defect: 'expired' } }, async (server) => {
    await assert.rejects(fetch(server.uri), ({ cause }) => cause.code === 'CERT_HAS_EXPIRED');
  });
});

test("trust preserves a client's TLS options", async () => {
  await withServer({ https: { trust: true, clientAuth: 'request' } }, async (server) => {
    assert.equal(await tryTlsRequest(server, { ca: createExternalPki().root }), 'SELF_SIGNED_CERT_IN_CHAIN');
    await tryWithDefaultTrust(server);
    await tryWithDefaultTrust(server, { maxVersion: 'TLSv1.2' });
    await tryWithDefaultTrust(server, await server.tls.clientCertificate());
    await tryWithDefaultTrust(server);
    assert.deepEqual(
      server.requests.map(({ connection: { tls } }) => `${tls.protocol} ${tls.clientCertificate?.subject}`),
      ['TLSv1.3 undefined', 'TLSv1.2 undefined', 'TLSv1.3 CN=client', 'TLSv1.3 undefined'],
    );
  });
});

test('trust lasts until the last server closes, and then the TLS defaults are restored', async () => {
  const originalDefaults = getTlsDefaults();
  await withServer({ https: true }, async (control) => {
    assert.equal(await tryWithDefaultTrust(control), UNTRUSTED_ERROR_CODE);
    const [first, second] = [
      await serve({ https: { trust: true } }),
      await serve({ https: { trust: true } }),
    ];
    await first.close();
    await first.close();
    assert.equal(await tryWithDefaultTrust(control), 'ok');
    await second.close();
    assert.equal(await tryWithDefaultTrust(control), UNTRUSTED_ERROR_CODE);
  });
  assert.deepEqual(getTlsDefaults(), originalDefaults);
});

test('trust in two authorities is removed independently', async () => {
  const { selfSigned: cert, key } = createExternalPki();
  await withServer({ https: true }, async (control) => {
    const generatedServer = await serve({ https: { trust: true } });
    await withServer({ https: { cert, key, trust: true } }, async (customServer) => {
      assert.deepEqual(
        [await tryWithDefaultTrust(control), await tryWithDefaultTrust(customServer)],
        ['ok', 'ok'],
      );
      await generatedServer.close();
      assert.deepEqual(
        [await tryWithDefaultTrust(control), await tryWithDefaultTrust(customServer)],
        [UNTRUSTED_ERROR_CODE, 'ok'],
      );
    });
  });
});

test('a failed serve() does not leave its authority trusted', async () => {
  await withServer({ https: true }, async (control) => {
    await assert.rejects(serve({ port: control.port, https: { trust: true } }), { code: 'EADDRINUSE' });
    await assert.rejects(serve({ https: { trust: true }, maxconn: 0 }), /maxconn/);
    assert.equal(await tryWithDefaultTrust(control), UNTRUSTED_ERROR_CODE);
  });
});

test('a child process trusts the server through tls.env, even while it uses trust itself', async () => {
  await withServer({ https: true }, async (server) => {
    const source = `
      import { withServer } from 'http-sparring';
      await withServer({ https: { trust: true } }, async (childServer) => {
        for (const uri of [childServer.uri, '${server.uri}']) process.stdout.write((await fetch(uri)).status + ' ');
      });`;
    assert.equal(await runModule(source, server.tls.env), '200 200 ');
  });
});

test("trust keeps OpenSSL's store, while the server is open and afterwards", () =>
  withServer({ https: true }, async (server) => {
    const source = `
      import { get } from 'node:https';
      import { once } from 'node:events';
      import { withServer } from 'http-sparring';
      async function printStatus(uri) {
        const [response] = await once(get(uri, { agent: false }), 'response');
        console.log(response.resume().statusCode);
      }
      await withServer({ https: { trust: true } }, async (childServer) => {
        for (const uri of [childServer.uri, '${server.uri}']) await printStatus(uri);
      });
      await printStatus('${server.uri}');`;
    const env = {
      NODE_OPTIONS: '--use-openssl-ca',
      SSL_CERT_FILE: server.tls.caFile,
      NODE_EXTRA_CA_CERTS: '',
    };
    assert.equal(await runModule(source, env), '200\n200\n200\n');
  }));

test('trust keeps the default authorities that the test has set', async () => {
  const { selfSigned: cert, key } = createExternalPki();
  await withServer({ https: { cert, key } }, async (server) => {
    const source = `
      import tls from 'node:tls';
      import { withServer } from 'http-sparring';
      tls.setDefaultCACertificates([${JSON.stringify(cert)}]);
      await withServer({ https: { trust: true } }, async (childServer) => {
        for (const uri of [childServer.uri, '${server.uri}']) console.log((await fetch(uri)).status);
      });`;
    assert.equal(await runModule(source), '200\n200\n');
  });
});

test('trust applies to a secureContext that the client creates, unless it specifies ca', () =>
  withServer({ https: { trust: true } }, async (server) => {
    assert.equal(await tryWithDefaultTrust(server, { secureContext: createSecureContext() }), 'ok');
    for (const ca of [[], tls.rootCertificates.slice(0, 1)])
      assert.equal(
        await tryWithDefaultTrust(server, { secureContext: createSecureContext({ ca }) }),
        UNTRUSTED_ERROR_CODE,
      );
  }));

test('caFile is removed when a process exits with its server open', async () => {
  const path = await runModule(`
    import { serve } from 'http-sparring';
    process.stdout.write((await serve({ https: true, unref: true })).tls.caFile);`);
  assert.match(path, /\.pem$/);
  assert.ok(!existsSync(path));
});

test('trust applies to fetch only while the server is open, and preserves its arguments', async () => {
  const originalFetch = fetch;
  await withServer({ https: true }, async (control) => {
    await withServer({ https: { trust: true } }, async (server) => {
      await fetch(server.uri, { method: 'PUT', body: 'a' });
      await fetch(new Request(server.uri, { method: 'POST', body: 'b' }));
      await fetch(server.uri, new Request(server.uri, { method: 'DELETE' }));
      const received = server.requests.map((request) => request.method + request.text());
      assert.deepEqual(received, ['PUTa', 'POSTb', 'DELETE']);
    });
    await assert.rejects(fetch(control.uri));
    assert.deepEqual(control.requests, []);
  });
  assert.equal(fetch, originalFetch);
});

test('on Deno, fetch receives a client that trusts the CA, unless the caller passes a client', async () => {
  const stdout = await runModule(`
    import tls, { createSecureContext } from 'node:tls';
    import { withServer } from 'http-sparring';
    Object.assign(tls, { getCACertificates: () => [], setDefaultCACertificates() {} });
    process.versions.deno = '2.9.6';
    globalThis.Deno = { createHttpClient: ({ caCerts }) => ({ caCerts, close: () => console.log('closed') }) };
    const nativeFetch = (globalThis.fetch = (url, options) => options);
    await withServer({ https: { trust: true } }, ({ uri, tls: { ca } }) => {
      const { client, method } = fetch(uri, new Request(uri, { method: 'PUT' }));
      console.log(String(client.caCerts) === ca, method, fetch(uri).client === client);
      console.log(fetch(uri, { client: 'own' }).client);
    });
    console.log(fetch === nativeFetch);`);
  assert.equal(stdout, 'true PUT true\nown\nclosed\ntrue\n');
});
