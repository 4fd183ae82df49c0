// Write the test for the success case, and let explore() find the failure that charges a customer twice.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { explore } from 'http-sparring';

/** The code under test. It makes up to three attempts, with the same headers. */
async function sendPayment(origin, headers) {
  for (let attempt = 1; attempt <= 3; attempt++) {
    const options = { method: 'POST', headers, signal: AbortSignal.timeout(30_000) };
    const response = await fetch(`${origin}/charges`, options).catch(() => undefined);
    if (response?.ok) return 'paid';
    await sleep(1000);
  }
  return 'gave up';
}

/** Creates a test whose assertions must hold under every disturbance. */
const createSingleChargeTest = (headers) => async (server, run) => {
  const charges = new Set();
  server.route('POST /charges', (request) => {
    charges.add(request.headers['idempotency-key'] ?? request.id);
    return { status: 201 };
  });

  const result = await sendPayment(server.origin, headers);

  assert.ok(charges.size <= 1, 'The customer was charged twice.');
  if (run.disturbances.length === 0) assert.equal(result, 'paid');
};

test('without an idempotency key, a lost reply charges the customer twice', () =>
  assert.rejects(explore(createSingleChargeTest({})), {
    message: /The customer was charged twice/,
    only: 'POST /charges#1=lost-reply',
  }));

test('with an idempotency key, no pair of disturbances charges the customer twice', async (t) => {
  const testWithKey = createSingleChargeTest({ 'Idempotency-Key': randomUUID() });
  const { missed } = await explore(testWithKey, { depth: 2, signal: t.signal });
  assert.equal(missed, 0);
});
