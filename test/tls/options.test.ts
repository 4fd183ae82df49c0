import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';

const INVALID_OPTIONS = [
  ['yes', /https must be true, false or an object of options, but was 'yes'/],
  [{ keytype: 'rsa' }, /Unknown key 'keytype' in https\. Did you mean keyType\?/],
  [{ requestCert: true }, /Unknown key 'requestCert' in https\. .*clientAuth/],
  [{ defect: 'stolen' }, /https\.defect must be one of 'expired', .*'revoked', but was 'stolen'/],
  [{ keyType: 'dsa' }, /https\.keyType must be one of 'ec', 'rsa'/],
  [{ clientAuth: true }, /https\.clientAuth must be one of 'request', 'require', but was true/],
  [{ trust: 1 }, /https\.trust must be true or false/],
  [{ hosts: ['https://shop.test'] }, /https\.hosts must be a host name or an IP address/],
  [{ hosts: 'shop.test:443' }, /with no scheme or port, but was 'shop\.test:443'/],
  [{ minVersion: '1.2' }, /https\.minVersion must be one of 'TLSv1', /],
  [{ minVersion: 'TLSv1.3', maxVersion: 'TLSv1.2' }, /minVersion must be no newer than https\.maxVersion/],
  [
    { ciphers: 'ROT13' },
    /https\.ciphers must be a list with a suite that OpenSSL supports.* but was 'ROT13'/,
  ],
  [
    { ciphers: 'TLS_AES_128_GCM_SHA256', maxVersion: 'TLSv1.2' },
    /a suite for TLSv1\.2, not for TLSv1\.3 alone/,
  ],
  [{ ciphers: 'DEFAULT:@SECLEVEL=5' }, /refuses to serve its certificate with https\.ciphers: .*too small/],
  [{ ca: 'ca.pem' }, /https\.ca .* needs https\.clientAuth/],
  [{ clientAuth: 'require', ca: [] }, /https\.ca must be one certificate or more/],
  [{ passphrase: 'x' }, /https\.passphrase decrypts https\.key or https\.pfx, but neither was given/],
  [{ pfx: 'a.pfx', passphrase: 1234 }, /https\.passphrase must be a string, but its type was number/],
  [{ cert: 'a.pem', defect: 'expired' }, /https\.defect .* cannot be combined with https\.cert/],
  [{ cert: 'a.pem', pfx: 'a.pfx' }, /https\.pfx .* cannot be combined with https\.cert/],
];

for (const [https, message] of INVALID_OPTIONS) {
  test(`serve() rejects https: ${JSON.stringify(https)}`, () => assert.rejects(serve({ https }), message));
}

test('clientCertificate() rejects invalid options', () =>
  withServer({ https: true }, async ({ tls }) => {
    await assert.rejects(tls.clientCertificate({ defect: 'wrong-host' }), /defect must be one of/);
    await assert.rejects(tls.clientCertificate({ commonName: '' }), /commonName must be a string/);
    await assert.rejects(tls.clientCertificate({ commonname: 'a' }), /Did you mean commonName\?/);
    await assert.rejects(tls.clientCertificate('alice'), /must be an object, but was 'alice'/);
  }));
