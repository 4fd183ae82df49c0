// A client must reject a bad certificate, with the expected error code, before it sends anything.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { withServer } from 'http-sparring';

// Without this control, a client that rejects every certificate would pass.
test('fetch accepts a valid certificate', () =>
  withServer({ https: { trust: true } }, async (server) => {
    assert.equal((await fetch(server.uri)).status, 200);
  }));

for (const [defect, code] of [
  ['expired', 'CERT_HAS_EXPIRED'],
  ['wrong-host', 'ERR_TLS_CERT_ALTNAME_INVALID'],
  ['self-signed', 'DEPTH_ZERO_SELF_SIGNED_CERT'],
]) {
  test(`fetch rejects a certificate with the defect '${defect}'`, () =>
    withServer({ https: { trust: true, defect } }, async (server) => {
      await assert.rejects(fetch(server.uri), (error) => error.cause.code === code);
      assert.equal(server.requests.length, 0);
    }));
}
