import assert from 'node:assert/strict';
import { createPrivateKey, X509Certificate } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { serve, withServer } from 'http-sparring';
import { testInBothModes } from '../support/modes.ts';
import { createExternalPki, tryTlsRequest } from './clients.ts';

const { root, rootKey, intermediate, leaf, selfSigned, key, client } = createExternalPki();
const chain = leaf + intermediate + root;
const tempDirectory = mkdtempSync(join(tmpdir(), 'own-certificate-'));
after(() => rmSync(tempDirectory, { recursive: true }));

function writeTempFile(name, content) {
  writeFileSync(join(tempDirectory, name), content);
  return join(tempDirectory, name);
}

const exportKey = (options) => createPrivateKey(key).export({ format: 'pem', type: 'pkcs8', ...options });
const ENCRYPTION_OPTIONS = { cipher: 'aes-128-cbc', passphrase: 'sésame' };

function testServedIdentity(name, https, ca = root) {
  test(`serves ${name}`, () =>
    withServer({ https }, async (server) => {
      assert.equal(server.tls.ca, ca);
      assert.equal(await tryTlsRequest(server), 'ok');
    }));
}

testInBothModes(
  'a user-supplied certificate is served unchanged',
  { https: { cert: chain, key } },
  async (server) => {
    assert.equal(await tryTlsRequest(server, { ca: root }), 'ok');
    assert.equal(await tryTlsRequest(server, { servername: 'shop.test' }), 'ERR_TLS_CERT_ALTNAME_INVALID');
  },
);

const PEM_VARIANTS = {
  'CRLF line endings': (pem) => pem.replaceAll('\n', '\r\n'),
  'CR line endings': (pem) => pem.replaceAll('\n', '\r'),
  'a byte-order mark on each block': (pem) => pem.replaceAll('-----BEGIN', '\ufeff$&'),
  'UTF-16LE': (pem) => Buffer.from(`\ufeff${pem}`, 'utf16le'),
  'UTF-16BE': (pem) => Buffer.from(`\ufeff${pem}`, 'utf16le').swap16(),
  'Latin-1 text before the block': (pem) => Buffer.from(`Bag Attributes\n  name: Müller\n${pem}`, 'latin1'),
  indentation: (pem) => pem.replace(/^/gm, '    '),
  'no line ending between blocks': (pem) => pem.replaceAll('-\n-', '--').trim(),
  'spaces instead of line endings': (pem) => pem.replaceAll('\n', ' '),
  'escaped line endings': (pem) => JSON.stringify(pem),
};
for (const [name, reformatPem] of Object.entries(PEM_VARIANTS))
  testServedIdentity(`PEM with ${name}`, { cert: reformatPem(chain), key: reformatPem(key) });

testServedIdentity('a path and a URL', {
  cert: writeTempFile('chain.pem', chain),
  key: pathToFileURL(writeTempFile('ключ 1.pem', key)),
});
testServedIdentity('a key and a chain that are both in https.cert', {
  cert: writeTempFile('both.pem', key + chain),
});
testServedIdentity('a key and a chain that are both in https.key', {
  key: new TextEncoder().encode(chain + key),
});
testServedIdentity('a chain with its root first', { cert: root + intermediate + leaf, key });
testServedIdentity('a chain whose root is in ca', { cert: leaf + intermediate, key, ca: [selfSigned, root] });
testServedIdentity('a self-signed certificate', { cert: selfSigned, key }, selfSigned);
testServedIdentity(
  'DER',
  { cert: new X509Certificate(selfSigned).raw, key: exportKey({ format: 'der' }) },
  selfSigned,
);
testServedIdentity('a SEC 1 key', { cert: chain, key: exportKey({ type: 'sec1' }) });
for (const keyFormat of [{}, { type: 'sec1' }, { format: 'der' }]) {
  const https = { cert: chain, key: exportKey({ ...ENCRYPTION_OPTIONS, ...keyFormat }) };
  testServedIdentity(`an encrypted key ${JSON.stringify(keyFormat)}`, {
    ...https,
    passphrase: ENCRYPTION_OPTIONS.passphrase,
  });
  test(`an encrypted key ${JSON.stringify(keyFormat)} needs its passphrase`, async () => {
    await assert.rejects(serve({ https }), /https\.key is encrypted, so https\.passphrase is needed/);
    await assert.rejects(
      serve({ https: { ...https, passphrase: 'no' } }),
      /passphrase does not decrypt https\.key/,
    );
  });
}

const INVALID_OPTIONS = [
  [{ cert: chain }, /https\.cert contains no private key, so https\.key is needed/],
  [{ key }, /https\.key must contain a certificate, but it contains only PRIVATE KEY/],
  [{ cert: chain, key: client.key }, /key in https\.key does not match the certificate .* \(CN=Own Leaf\)/],
  [{ cert: chain, key: rootKey }, /does not match/],
  [{ cert: key, key: chain }, /https\.cert must contain a certificate, but it contains only PRIVATE KEY/],
  [{ cert: chain, key: chain }, /https\.key must contain a private key, but it contains only CERTIFICATE/],
  [{ cert: chain.slice(0, -60), key }, /https\.cert is truncated: its CERTIFICATE block has no END line/],
  [{ cert: leaf + root.replace(/\n.{8}/, '\n'), key }, /Certificate 2 in https\.cert is corrupt/],
  [{ cert: chain, key: key.replace(/\n.{8}/, '\n') }, /private key in https\.key is corrupt/],
  [
    { cert: chain, key: key.replace(/-.*-|\n/g, '') },
    /must contain a private key, but it has no -----BEGIN line/,
  ],
  [{ cert: join(tempDirectory, 'none.pem'), key }, /https\.cert \(.*none\.pem\) does not exist/],
  [{ cert: tempDirectory, key }, /cannot be read: EISDIR/],
  [{ cert: writeTempFile('empty.pem', ''), key }, /empty\.pem\) must contain a certificate, but it is empty/],
  [{ cert: chain, key: [key] }, /https\.key must be PEM text, bytes or a path, but was an array/],
  [{ pfx: chain + key }, /https\.pfx cannot be read as PKCS #12: it is PEM/],
  [{ pfx: Buffer.from('nonsense') }, /https\.pfx cannot be read as PKCS #12/],
  [
    { cert: leaf + intermediate, key, trust: true },
    /lacks the issuer CN=Own Root\. Pass the rest of the chain/,
  ],
];
for (const [https, message] of INVALID_OPTIONS) {
  test(`serve() rejects with ${message.source}`, async () => {
    await assert.rejects(serve({ https }), (error) => {
      assert.match(error.message, message);
      assert.ok(!error.message.includes(key.split('\n')[1]), 'the error message contains the private key');
      return true;
    });
  });
}
