import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { test } from 'node:test';
import { domainToASCII } from 'node:url';
import * as fc from 'fast-check';
import { getTrustedAuthority } from '../../src/tls/issuing/authority.ts';
import {
  createCertificate,
  generateCertificateEntity,
  toSerialNumber,
} from '../../src/tls/issuing/certificate.ts';
import { getSecureContext } from '../../src/tls/context.ts';
import { canonicalizeHost } from '../../src/tls/host-name.ts';
import { prepareTls } from '../../src/tls/index.ts';

const PROPERTY_OPTIONS = { seed: 5280, numRuns: 60 };
const DAY_MS = 86_400_000;
const authority = new X509Certificate(getTrustedAuthority().cert);
const createLeafCertificate = (https) =>
  new X509Certificate(prepareTls(https, '127.0.0.1').settings.identity.cert);

test('a serial number is positive and minimally encoded for any random bytes', () => {
  const edgeCases = [0x00, 0x7f, 0x80, 0xff].map((byte) => [new Uint8Array(16).fill(byte)]);
  const property = fc.property(fc.uint8Array({ minLength: 16, maxLength: 16 }), (randomBytes) => {
    const serial = toSerialNumber(randomBytes);
    assert.ok(serial[0] > 0 && serial[0] < 0x80);
    assert.deepEqual(serial.slice(1), randomBytes.slice(1));
  });
  return fc.assert(property, { ...PROPERTY_OPTIONS, examples: edgeCases });
});

test('a commonName of any length and script is preserved', async () => {
  const { publicApi } = prepareTls(true, '127.0.0.1');
  const names = fc.string({ unit: 'grapheme', minLength: 1, maxLength: 200, size: 'max' });
  const serials = [];
  const property = fc.asyncProperty(names, async (commonName) => {
    const certificate = new X509Certificate((await publicApi.clientCertificate({ commonName })).cert);
    assert.equal(certificate.toLegacyObject().subject.CN, commonName);
    assert.ok(certificate.checkIssued(authority) && certificate.verify(authority.publicKey));
    assert.match(certificate.serialNumber, /^[4-7][0-9A-F]{31}$/);
    serials.push(certificate.serialNumber);
  });
  // A DER length needs one more byte at 128 and at 256.
  await fc.assert(property, {
    ...PROPERTY_OPTIONS,
    examples: [127, 128, 255, 256].map((size) => ['x'.repeat(size)]),
  });
  assert.equal(new Set(serials).size, serials.length);
});

test('the certificate covers every name and address in hosts', () => {
  const unit = fc.constantFrom(...'aZüéñжλ日本');
  const unicodeName = fc.string({ unit, minLength: 1, maxLength: 12 }).map((label) => `${label}.test`);
  const maxLengthName = `${'a'.repeat(63)}.`.repeat(3) + 'b'.repeat(61);
  const hostArbitraries = [
    fc.array(fc.oneof(fc.domain(), unicodeName)),
    fc.array(fc.oneof(fc.ipV4(), fc.ipV6())),
  ];
  const property = fc.property(...hostArbitraries, (generatedNames, addresses) => {
    const names = generatedNames.filter((name) => name.length <= 253);
    const leaf = createLeafCertificate({ hosts: [...names, ...addresses] });
    for (const name of names) assert.ok(leaf.checkHost(domainToASCII(name)), name);
    for (const address of addresses) assert.ok(leaf.checkIP(address), address);
    assert.ok(leaf.verify(authority.publicKey));
  });
  return fc.assert(property, {
    ...PROPERTY_OPTIONS,
    examples: [[[maxLengthName], ['::', '::ffff:1.2.3.4']]],
  });
});

test('canonicalizeHost() returns the canonical form, or undefined for an invalid host', () => {
  assert.deepEqual(
    ['Shop.TEST.', '[0:0::1]', 'fe80::1%lo', 'Bücher.test', '*.a.test'].map(canonicalizeHost),
    ['shop.test', '::1', 'fe80::1', 'xn--bcher-kva.test', '*.a.test'],
  );
  for (const invalidHost of ['', '.', 'a..b', 'a b', 'a:1', 'ü.test/x', 'a.*.test', 'a\0b', 'a'.repeat(64)]) {
    assert.equal(canonicalizeHost(invalidHost), undefined, invalidHost);
  }
});

test("a certificate is backdated and within its authority's validity period of under 398 days", () => {
  const getValidityPeriod = ({ validFrom, validTo }) => [Date.parse(validFrom), Date.parse(validTo)];
  const [start, end] = getValidityPeriod(authority);
  assert.ok(
    getValidityPeriod(createLeafCertificate(true))[0] < Date.now() - DAY_MS && end - start < 398 * DAY_MS,
  );
  for (const defect of [undefined, 'expired', 'not-yet-valid']) {
    const [from, to] = getValidityPeriod(createLeafCertificate({ defect }));
    assert.ok(start < from && from < to && to < end, defect);
  }
});

test("a fake Date does not affect a certificate's validity period", (t) => {
  const realNow = Date.now();
  t.mock.timers.enable({ apis: ['Date'], now: new Date('2001-01-01') });
  assert.ok(Date.parse(createLeafCertificate({ hosts: 'faked.test' }).validTo) > realNow);
});

test('a date after 2049 keeps its century', () => {
  const entity = generateCertificateEntity('far');
  const { validTo } = new X509Certificate(
    createCertificate(entity, { usage: 'server', hosts: [], validityDays: [0, 20_000] }, entity),
  );
  assert.ok(Date.parse(validTo) > Date.now() + 19_999 * DAY_MS);
});

test('equal settings share a secure context, and the context cache is bounded', () => {
  const { settings } = prepareTls({ hosts: '*.shop.test' }, '127.0.0.1');
  assert.equal(getSecureContext(structuredClone(settings)), getSecureContext(settings));
  for (const name of ['LOCALHOST', '[::1]', 'www.shop.test', 'not a name']) {
    assert.equal(getSecureContext(settings, name), getSecureContext(settings), name);
  }
  const firstContext = getSecureContext(settings, 'shop.test');
  assert.notEqual(firstContext, getSecureContext(settings));
  assert.equal(getSecureContext(settings, 'shop.test'), firstContext);
  for (let index = 0; index < 128; index++) getSecureContext(settings, `host${index}.test`);
  assert.notEqual(getSecureContext(settings, 'shop.test'), firstContext);
});
