// The head and five bytes arrive, and then the response stalls. The client's timeout must also cover the body.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import got from 'got';
import { serve } from 'http-sparring';

const stalledReply = { body: 'hello world', fault: { at: 'body', effect: 'hang', bytes: 5 } };

test("fetch's signal aborts the body after the head has arrived", async (t) => {
  const server = await serve();
  t.after(() => server.close());
  server.route('GET /report', stalledReply);
  const controller = new AbortController();

  const response = await fetch(server.url('/report'), { signal: controller.signal });
  assert.equal(response.status, 200);
  const text = response.text();
  setTimeout(() => controller.abort(), 100);

  await assert.rejects(text, { name: 'AbortError' });
});

test("got's read timeout covers the body", async (t) => {
  const server = await serve();
  t.after(() => server.close());
  server.route('GET /report', stalledReply);

  const report = got(server.url('/report'), { timeout: { read: 100 }, retry: { limit: 0 } });

  await assert.rejects(report, { name: 'TimeoutError', event: 'read' });
  const { response } = await server.nextExchange('GET /report');
  assert.equal(response.bytes, 5);
});
