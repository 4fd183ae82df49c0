// The real backend commits, its reply is lost, and the client's retry must not repeat the charge.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { test } from 'node:test';
import express from 'express';
import { serve } from 'http-sparring';

/** The code under test. Both attempts have the same Idempotency-Key, so the backend can detect the retry. */
async function sendPayment(origin) {
  const options = { method: 'POST', headers: { 'Idempotency-Key': randomUUID() } };
  const sendRequest = () => fetch(`${origin}/charges`, options);
  return (await sendRequest().catch(sendRequest)).status;
}

/** Starts a substitute for your real backend, which may be any program that listens on a port. */
async function startBackend(t, charges) {
  const app = express().post('/charges', (req, res) => {
    charges.add(req.get('Idempotency-Key') ?? randomUUID());
    res.sendStatus(201);
  });
  const backend = app.listen(0, '127.0.0.1');
  t.after(() => backend.close().closeAllConnections());
  await once(backend, 'listening');
  return `http://127.0.0.1:${backend.address().port}`;
}

test('a retry after a lost reply charges the customer once', async (t) => {
  const charges = new Set();
  const server = await serve({ forward: await startBackend(t, charges), strict: true });
  t.after(server.close);
  server.disturb('POST /charges', 'lost-reply');

  assert.equal(await sendPayment(server.origin), 201);

  assert.equal(server.requests.length, 2);
  assert.equal(charges.size, 1);
});
