// Tests the batches of worker messages that are queued until the test's thread reads them.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';
import { withServer } from 'http-sparring';
import { BatchReceiver } from '../../src/worker/batch-receiver.ts';
import { BatchSender } from '../../src/worker/batch-sender.ts';
import { waitForIterationEnd } from '../../src/platform/event-loop.ts';
import { collectValues } from '../support/events.ts';

const MIB = 2 ** 20;

/** Creates both ends of a channel on this thread. `sendMessage` posts one batch. */
function createChannel(t, onMessage) {
  const receiver = new BatchReceiver(0, onMessage);
  t.after(() => receiver.dispose());
  const sender = new BatchSender(receiver.workerEnd);
  function sendMessage(message = { type: 'pong' }) {
    sender.add(message);
    sender.flush();
  }
  return { receiver, sendMessage };
}

test('a subscriber receives every body from a blocking client, even beyond history.bytes', () =>
  withServer({ forked: true, history: { bytes: MIB } }, (server) => {
    server.route('PUT /part', { status: 204 });
    const requests = collectValues(server.requests$);
    const script = `for (let index = 0; index < 10; index++)
      await fetch('${server.url('/part')}', { method: 'PUT', body: Buffer.alloc(${MIB}, index) });`;
    execFileSync(process.execPath, ['--input-type=module', '-e', script]);
    assert.deepEqual(server.requests, [requests.at(-1)]);
    assert.deepEqual(
      requests.map(({ body }, index) => body.equals(Buffer.alloc(MIB, index))),
      Array(10).fill(true),
    );
  }));

test('unread batches beyond the limit are written to the spill file, and keep their order', (t) => {
  const firstBytes = [];
  const { receiver, sendMessage } = createChannel(t, ({ body }) => firstBytes.push(body.bytes[0]));
  const postMessage = t.mock.method(receiver.workerEnd.port, 'postMessage');
  for (let id = 0; id < 7; id++) {
    sendMessage({ type: 'body', id, body: { bytes: Buffer.alloc(MIB, id), trailers: [], complete: true } });
    if (id >= 5) receiver.drain();
  }
  assert.deepEqual(firstBytes, [0, 1, 2, 3, 4, 5, 6]);
  assert.deepEqual(
    postMessage.mock.calls.map(({ arguments: [[, content]] }) => 'position' in content),
    [false, false, false, false, true, true, false],
  );
});

test('drain() does not deliver messages that are posted while it runs', (t) => {
  let messageCount = 0;
  const { receiver, sendMessage } = createChannel(t, () => ++messageCount < 100 && sendMessage());
  sendMessage();
  sendMessage();
  receiver.drain();
  assert.equal(messageCount, 2);
});

test('a slow subscriber lets the event loop run, and misses no message', async (t) => {
  let messageCount = 0;
  const { sendMessage } = createChannel(t, () => {
    messageCount++;
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 30);
  });
  for (let index = 0; index < 5; index++) sendMessage();
  const observedCounts = new Set();
  while (messageCount < 5) {
    observedCounts.add(messageCount);
    await waitForIterationEnd();
  }
  assert.ok(observedCounts.has(1) || observedCounts.has(2));
});
