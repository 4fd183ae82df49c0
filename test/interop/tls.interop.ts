// Tests generated certificates with OpenSSL, curl, Python, Java and git, and serves files that OpenSSL created.
import assert from 'node:assert/strict';
import { execFile, execFileSync, spawnSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import { getAuthorityForDefect } from '../../src/tls/issuing/authority.ts';
import { prepareTls } from '../../src/tls/index.ts';
import { testEachMode, testInBothModes } from '../support/modes.ts';
import { waitForEvent } from '../support/events.ts';
import { computePublicKeyPin, getPresentedCertificate, tryTlsRequest } from '../tls/clients.ts';

const tempDirectory = mkdtempSync(join(tmpdir(), 'tls-interop-'));
after(() => rmSync(tempDirectory, { recursive: true }));

function writeTempFile(name, content) {
  writeFileSync(join(tempDirectory, name), content);
  return join(tempDirectory, name);
}

/** Resolves to the program's stdout if it succeeds, and otherwise to its exit code and stderr. */
function runProgram(program, args, env = {}) {
  return new Promise((resolve, reject) => {
    const options = { cwd: tempDirectory, env: { ...process.env, ...env }, timeout: 120_000 };
    execFile(program, args, options, (error, stdout, stderr) => {
      if (error && typeof error.code !== 'number') reject(error);
      else resolve(error ? `exit ${error.code}: ${stderr}` : stdout);
    });
  });
}

const STRICT_PYTHON_SCRIPT = `
import ssl, sys, urllib.request
context = ssl.create_default_context()
context.verify_flags |= ssl.VERIFY_X509_STRICT
try:
    print(urllib.request.urlopen(sys.argv[1], context=context).read().decode(), end='')
except urllib.error.URLError as error:
    print(error.reason.verify_code, error.reason.verify_message, end='')`;

const JAVA_CLIENT_SOURCE = `
import java.net.URI;
import java.net.http.*;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import javax.net.ssl.*;

class Get {
  public static void main(String[] args) throws Exception {
    var store = KeyStore.getInstance("PKCS12");
    store.load(null, null);
    var file = new java.io.FileInputStream(args[0]);
    store.setCertificateEntry("ca", CertificateFactory.getInstance("X.509").generateCertificate(file));
    var managers = TrustManagerFactory.getInstance("PKIX");
    managers.init(store);
    var context = SSLContext.getInstance("TLS");
    context.init(null, managers.getTrustManagers(), null);
    var client = HttpClient.newBuilder().sslContext(context).build();
    for (int i = 1; i < args.length; i++) {
      try {
        var request = HttpRequest.newBuilder(URI.create(args[i])).build();
        System.out.println(client.send(request, HttpResponse.BodyHandlers.ofString()).body());
      } catch (SSLHandshakeException error) {
        System.out.println("refused");
      }
    }
  }
}`;

const getOkUrl = (server, host?) => server.url('/repeat/1/ok', { host });
const runCurl = (server, ...args) => runProgram('curl', ['-sS', ...args, getOkUrl(server)], server.tls.env);
const runPython = (server) =>
  runProgram('/usr/bin/python3', ['-c', STRICT_PYTHON_SCRIPT, getOkUrl(server)], server.tls.env);
const runOpenssl = (line) => execFileSync('openssl', line.split(' '), { cwd: tempDirectory, stdio: 'pipe' });

const ERRORS_BY_DEFECT = {
  expired: [/certificate has expired/, /^10 certificate has expired/, /CERTIFICATE_EXPIRED$/],
  'not-yet-valid': [/certificate is not yet valid/, /^9 certificate is not yet valid/, /BAD_CERTIFICATE$/],
  'wrong-host': [/no alternative certificate subject name/, /^64 IP address mismatch/, /BAD_CERTIFICATE$/],
  'self-signed': [/self.signed certificate$/m, /^18 self.signed certificate$/, /UNKNOWN_CA$/],
  'untrusted-root': [/self.signed certificate in certificate chain/, /^19 self.signed/, /UNKNOWN_CA$/],
  'incomplete-chain': [/unable to get local issuer certificate/, /^20 unable to get local/, /UNKNOWN_CA$/],
  'wrong-usage': [/(unsupported|unsuitable) certificate purpose/, /^26 /, /UNSUPPORTED_CERTIFICATE$/],
};

for (const keyType of ['ec', 'rsa']) {
  testInBothModes(`curl and strict Python accept ${keyType}`, { https: { keyType } }, async (server) => {
    assert.deepEqual([await runCurl(server), await runPython(server)], ['ok', 'ok']);
  });

  testInBothModes(
    `openssl verify -x509_strict accepts ${keyType}`,
    { https: { keyType } },
    async (server) => {
      const strictVerifyArgs = [
        'verify',
        '-x509_strict',
        '-check_ss_sig',
        '-auth_level',
        '2',
        '-CAfile',
        server.tls.caFile,
      ];
      const oneHourAgoArgs = ['-attime', String(Math.floor(Date.now() / 1000) - 3600)];
      for (const servername of ['localhost', 'shop.test']) {
        writeTempFile('leaf.pem', String(await getPresentedCertificate(server, { servername })));
        const checkArgs = ['-purpose', 'sslserver', '-verify_hostname', servername, ...oneHourAgoArgs];
        assert.equal(
          await runProgram('openssl', [...strictVerifyArgs, ...checkArgs, 'leaf.pem']),
          'leaf.pem: OK\n',
        );
      }
      writeTempFile('leaf.pem', (await server.tls.clientCertificate({ commonName: 'Zoë 🔑' })).cert);
      assert.equal(
        await runProgram('openssl', [...strictVerifyArgs, '-purpose', 'sslclient', 'leaf.pem']),
        'leaf.pem: OK\n',
      );
    },
  );
}

for (const [defect, [curlError, pythonError, alert]] of Object.entries(ERRORS_BY_DEFECT)) {
  testInBothModes(`curl and Python report the defect ${defect}`, { https: { defect } }, async (server) => {
    const failure = waitForEvent(server, 'tls-error');
    assert.match(await runPython(server), pythonError);
    assert.match((await failure).code, alert);
    assert.match((await failure).message, /refused the server's certificate/);
    const output = await runCurl(server);
    assert.match(output, /^exit 60: /);
    assert.match(output, curlError);
    assert.deepEqual(server.requests, []);
  });

  test(`a certificate with the defect ${defect} has no other defect`, async () => {
    const { settings, publicApi } = prepareTls({ defect }, '127.0.0.1', assert.fail);
    const leaf = writeTempFile('leaf.pem', settings.identity.cert);
    const signer = writeTempFile('signer.pem', getAuthorityForDefect(defect).cert);
    const getUnixTimeAfterDays = (days) => String(Math.floor(Date.now() / 1000) + days * 86_400);
    const defaultFlags = {
      '-CAfile': writeTempFile('ca.pem', publicApi.ca),
      '-purpose': 'sslserver',
      '-verify_hostname': 'localhost',
    };
    const overrideFlags = {
      expired: { '-attime': getUnixTimeAfterDays(-10) },
      'not-yet-valid': { '-attime': getUnixTimeAfterDays(10) },
      'wrong-host': { '-verify_hostname': 'wrong-host.invalid' },
      'self-signed': { '-CAfile': leaf },
      'untrusted-root': { '-CAfile': signer },
      'incomplete-chain': { '-untrusted': signer },
      'wrong-usage': { '-purpose': 'sslclient' },
    }[defect];
    const verifyLeaf = (flags) =>
      runProgram('openssl', ['verify', '-x509_strict', ...Object.entries(flags).flat(), leaf]);
    assert.match(await verifyLeaf(defaultFlags), /^exit 2: /);
    assert.equal(await verifyLeaf({ ...defaultFlags, ...overrideFlags }), `${leaf}: OK\n`);
  });
}

const CRL_PYTHON_SCRIPT = STRICT_PYTHON_SCRIPT.replace(
  'try:',
  'context.load_verify_locations(sys.argv[2])\ncontext.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF\ntry:',
);

testInBothModes(
  'with the CRL, curl and Python reject only a revoked certificate',
  { https: true },
  async (server) => {
    const { crlFile, env } = server.tls;
    const runPythonWithCrl = () =>
      runProgram('/usr/bin/python3', ['-c', CRL_PYTHON_SCRIPT, getOkUrl(server), crlFile], env);
    assert.deepEqual([await runCurl(server, '--crlfile', crlFile), await runPythonWithCrl()], ['ok', 'ok']);
    await server.tls.rotate({ defect: 'revoked' });
    const failure = waitForEvent(server, 'tls-error');
    assert.equal(await runPythonWithCrl(), '23 certificate revoked');
    assert.match((await failure).code, /CERTIFICATE_REVOKED$/);
    assert.match(await runCurl(server, '--crlfile', crlFile), /^exit 60: .*certificate revoked/);
    assert.equal(server.requests.length, 2);
    assert.deepEqual([await runCurl(server), await runPython(server)], ['ok', 'ok']);
  },
);

test('OpenSSL verifies the CRL, and finds a revoked client certificate in it', () =>
  withServer({ https: true }, async ({ tls }) => {
    const verifyCrl = (ca) =>
      spawnSync('openssl', ['crl', '-verify', '-noout', '-in', tls.crlFile, '-CAfile', ca]);
    assert.equal(String(verifyCrl(tls.caFile).stderr), 'verify OK\n');
    assert.equal(
      verifyCrl(writeTempFile('untrusted-ca.pem', getAuthorityForDefect('untrusted-root').cert)).status,
      1,
    );
    const verifyClientCertificate = async (defect) => {
      writeTempFile('leaf.pem', (await tls.clientCertificate({ defect })).cert);
      const trustArgs = ['-CAfile', tls.caFile, '-CRLfile', tls.crlFile];
      return runProgram('openssl', ['verify', '-x509_strict', '-crl_check_all', ...trustArgs, 'leaf.pem']);
    };
    assert.equal(await verifyClientCertificate(undefined), 'leaf.pem: OK\n');
    assert.match(await verifyClientCertificate('revoked'), /^exit 2: .*certificate revoked/s);
  }));

testInBothModes("curl's --pinnedpubkey matches until tls.rotate()", { https: true }, async (server) => {
  const getPinArgs = () => ['--pinnedpubkey', `sha256//${computePublicKeyPin(server.tls.cert)}`];
  const originalPinArgs = getPinArgs();
  assert.equal(await runCurl(server, ...originalPinArgs), 'ok');
  await server.tls.rotate();
  assert.match(await runCurl(server, ...originalPinArgs), /^exit 90: /);
  assert.equal(await runCurl(server, ...getPinArgs()), 'ok');
});

test("Java's HttpClient accepts valid certificates, and rejects each defect", async (t) => {
  const options = [{}, { keyType: 'rsa' }, ...Object.keys(ERRORS_BY_DEFECT).map((defect) => ({ defect }))];
  const servers = await Promise.all(options.map((https) => serve({ https })));
  t.after(() => Promise.all(servers.map((server) => server.close())));
  const urls = [getOkUrl(servers[0], 'localhost'), ...servers.map((server) => getOkUrl(server))];
  const output = await runProgram('java', [
    writeTempFile('Get.java', JAVA_CLIENT_SOURCE),
    servers[0].tls.caFile,
    ...urls,
  ]);
  assert.equal(output, 'ok\n'.repeat(3) + 'refused\n'.repeat(7));
});

testInBothModes(
  "tls.env makes Python's requests and git trust the server",
  { https: true },
  async (server) => {
    const script = 'import requests, sys; print(requests.get(sys.argv[1]).text, end="")';
    assert.equal(
      await runProgram('/usr/bin/python3', ['-c', script, getOkUrl(server)], server.tls.env),
      'ok',
    );
    const refs = `${'1'.repeat(40)}\trefs/heads/main\n`;
    server.route('/repo.git/info/refs', refs);
    assert.equal(await runProgram('git', ['ls-remote', server.url('/repo.git')], server.tls.env), refs);
    assert.match(await runProgram('git', ['ls-remote', server.url('/repo.git')]), /^exit 128: .*certificate/);
  },
);

testInBothModes(
  'curl presents a client certificate',
  { https: { clientAuth: 'require' } },
  async (server) => {
    const { cert, key } = await server.tls.clientCertificate({ commonName: 'curl' });
    assert.equal(await runCurl(server, '--cert', writeTempFile('client.pem', cert + key)), 'ok');
    assert.equal(server.requests[0].connection.tls.clientCertificate.subject, 'CN=curl');
    assert.match(await runCurl(server), /^exit \d+: /);
    assert.equal(server.requests.length, 1);
  },
);

testInBothModes('curl can connect with TLS 1.0', { https: { maxVersion: 'TLSv1' } }, async (server) => {
  assert.equal(await runCurl(server, '--tlsv1.0', '--ciphers', 'DEFAULT:@SECLEVEL=0'), 'ok');
  assert.equal(server.requests[0].connection.tls.protocol, 'TLSv1');
});

const NEW_CERTIFICATE_ARGS = 'req -x509 -nodes -days 2 -newkey';
const SITE_SUBJECT_ARGS = '-subj /CN=site -addext subjectAltName=IP:127.0.0.1';
runOpenssl(`${NEW_CERTIFICATE_ARGS} rsa:2048 -subj /CN=root -keyout root.key -out root.pem`);
runOpenssl(
  `${NEW_CERTIFICATE_ARGS} rsa:2048 ${SITE_SUBJECT_ARGS} -CA root.pem -CAkey root.key -keyout site.key -out site.pem`,
);
const PKCS12_EXPORT_ARGS =
  'pkcs12 -export -in site.pem -inkey site.key -certfile root.pem -passout pass:secret';
const pfx = writeTempFile('site.pfx', runOpenssl(PKCS12_EXPORT_ARGS));

testEachMode('a PKCS #12 file is served', async (forked) => {
  for (const source of [pfx, new Uint8Array(readFileSync(pfx))]) {
    await withServer({ forked, https: { pfx: source, passphrase: 'secret' } }, async (server) => {
      assert.equal(server.tls.ca, readFileSync(join(tempDirectory, 'root.pem'), 'utf8'));
      assert.equal(server.tls.cert, readFileSync(join(tempDirectory, 'site.pem'), 'utf8'));
      assert.deepEqual([await tryTlsRequest(server), await runCurl(server)], ['ok', 'ok']);
    });
  }
});

testEachMode('the authorities in a PKCS #12 file verify client certificates', async (forked) => {
  const https = { pfx, passphrase: 'secret', clientAuth: 'require' };
  await withServer({ forked, https }, async (server) => {
    const [cert, key] = ['site.pem', 'site.key'].map((name) => readFileSync(join(tempDirectory, name)));
    assert.equal(await tryTlsRequest(server, { cert, key }), 'ok');
    assert.notEqual(await tryTlsRequest(server), 'ok');
  });
});

test('other OpenSSL certificate and key formats are served', async () => {
  runOpenssl(`${NEW_CERTIFICATE_ARGS} ed25519 ${SITE_SUBJECT_ARGS} -keyout ed.key -out ed.pem`);
  const ca = join(tempDirectory, 'root.pem');
  for (const https of [
    { cert: runOpenssl('pkcs12 -in site.pfx -passin pass:secret -passout pass:other'), passphrase: 'other' },
    { cert: runOpenssl('x509 -in site.pem -text'), key: runOpenssl('rsa -in site.key -traditional'), ca },
    {
      cert: runOpenssl('x509 -in site.pem -outform der'),
      key: runOpenssl('rsa -in site.key -outform der'),
      ca,
    },
    { cert: join(tempDirectory, 'ed.pem'), key: join(tempDirectory, 'ed.key') },
  ]) {
    await withServer({ https }, async (server) => assert.equal(await runCurl(server), 'ok'));
  }
});

test('serve() reports why a certificate file cannot be used', async () => {
  runOpenssl(`${NEW_CERTIFICATE_ARGS} rsa:512 ${SITE_SUBJECT_ARGS} -keyout weak.key -out weak.pem`);
  for (const [https, message] of [
    [{ pfx }, /site\.pfx\) is encrypted, so https\.passphrase is needed/],
    [{ pfx, passphrase: 'guess' }, /https\.passphrase does not decrypt https\.pfx/],
    [{ pfx: runOpenssl(`${PKCS12_EXPORT_ARGS} -legacy`), passphrase: 'secret' }, /Export it again with AES/],
    [{ pfx: runOpenssl(`${PKCS12_EXPORT_ARGS} -nokeys`), passphrase: 'secret' }, /it has no private key/],
    [{ cert: pfx }, /PKCS #12 goes in https\.pfx/],
    [
      { cert: join(tempDirectory, 'weak.pem'), key: join(tempDirectory, 'weak.key') },
      /refuses to serve .*key too small/,
    ],
  ]) {
    await assert.rejects(serve({ https }), message);
  }
});
