// The application creates its own SDK client, so a test cannot pass a URL. `capture` redirects it to the server.
import assert from 'node:assert/strict';
import dns from 'node:dns';
import { isIP } from 'node:net';
import { mock, test } from 'node:test';
import { withServer } from 'http-sparring';
import Stripe from 'stripe';

// The code under test. Yours would omit `host`, and capture 'api.stripe.com'.
const stripe = new Stripe('sk_test_example', { host: 'api.stripe.test', telemetry: false });
const createPayment = (amount) => stripe.paymentIntents.create({ amount, currency: 'eur' });

// A captured host is never looked up. With DNS lookups blocked, an uncaptured request cannot reach the network.
const { lookup } = dns;
mock.method(dns, 'lookup', (name, ...rest) =>
  isIP(name) ? lookup(name, ...rest) : queueMicrotask(() => rest.at(-1)(new Error(`Looked up ${name}.`))),
);

test('a payment whose reply is lost is retried with the same idempotency key', () =>
  withServer({ capture: 'api.stripe.test' }, async (server) => {
    server.route('POST /v1/payment_intents', [
      { fault: { at: 'head', effect: 'reset' } },
      { json: { id: 'pi_1', status: 'succeeded' } },
    ]);

    assert.equal((await createPayment(1200)).id, 'pi_1');

    const [first, second] = server.requests;
    assert.equal(second.url.href, 'https://api.stripe.test/v1/payment_intents');
    assert.ok(first.headers['idempotency-key']);
    assert.equal(second.headers['idempotency-key'], first.headers['idempotency-key']);
  }));

test('the secret key is not sent to a server with the wrong certificate', () =>
  withServer({ capture: 'api.stripe.test', https: { defect: 'wrong-host' } }, async (server) => {
    await assert.rejects(
      createPayment(1200),
      (error) => error.detail.code === 'ERR_TLS_CERT_ALTNAME_INVALID',
    );
    assert.equal(server.requests.length, 0);
  }));
