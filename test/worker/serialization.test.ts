import assert from 'node:assert/strict';
import { test } from 'node:test';
import { serve } from 'http-sparring';
import { lastValueFrom } from 'rxjs';
import { runScript } from '../support/child.ts';
import { testInBothModes } from '../support/modes.ts';
import { sendRawRequest } from '../support/raw-client.ts';

testInBothModes("a handler's error may have properties that cannot be cloned", async (server) => {
  server.route('/it', ({ url, query }) => {
    const fields = { url, query, response: new Response(''), stream: new ReadableStream(), count: 3 };
    throw Object.assign(new Error('mine'), fields);
  });
  assert.equal((await sendRawRequest(server, '/it')).status, 500);
  const [{ message, count }] = server.takeErrors();
  assert.deepEqual([message, count], ['mine', 3]);
});

testInBothModes(
  "an error from an intercepted reply's body may have properties that cannot be cloned",
  async (server) => {
    async function* generateBody() {
      yield 'a';
      throw Object.assign(new Error('mine'), { url: new URL(server.uri), stream: new ReadableStream() });
    }
    server.intercept('/it').subscribe(({ reply }) => reply({ body: generateBody() }));
    await sendRawRequest(server, '/it');
    assert.equal((await server.nextExchange()).outcome, 'error');
    assert.equal(server.takeErrors()[0].message, 'mine');
  },
);

test('close() reports the message of a DOMException that crashes the worker', async () => {
  const server = await serve({ forked: true });
  const eventsCompleted = lastValueFrom(server.events$, { defaultValue: undefined });
  server.route('/it', () => void setTimeout(() => AbortSignal.abort().throwIfAborted()));
  await sendRawRequest(server, '/it');
  await eventsCompleted;
  await assert.rejects(server.close(), /worker thread died: This operation was aborted/);
});

test("output that a handler prints while the test's thread is blocked is not lost on close()", async () => {
  const { stdout, stderr } = await runScript(`
    import { execFileSync } from 'node:child_process';
    const server = await serve({ forked: true });
    server.route('/it', () => {
      for (let line = 0; line < 5; line++) for (const print of [console.log, console.error]) print('line', line);
      return 'ok';
    });
    execFileSync(process.execPath, ['-e', 'fetch(process.argv[1])', server.url('/it')]);
    await server.close();
  `);
  const lines = 'line 0\nline 1\nline 2\nline 3\nline 4\n';
  assert.deepEqual([stdout, stderr], [lines, lines]);
});
