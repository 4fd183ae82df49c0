// A failure in the server is thrown to the test or fails the process, regardless of how the test ends.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { explore, withServer } from 'http-sparring';
import { runScript } from '../../support/child.ts';
import { testEachMode, testInBothModes } from '../../support/modes.ts';

async function postOrder(server, count) {
  const response = await fetch(server.url('/orders'), { method: 'POST', body: JSON.stringify({ count }) });
  await response.body?.cancel();
  if (!response.ok) throw new RangeError(`HTTP ${response.status}`);
}

async function sendUnmatchedRequest(server) {
  server.route({ method: 'POST', path: '/orders', json: { count: 2 } }, { status: 201 });
  await postOrder(server, 2);
  await postOrder(server, '2');
}

function callFailingHandler(server) {
  server.route('POST /orders', () => {
    throw new Error('The count must be 2.');
  });
  return postOrder(server, 3);
}

const UNMATCHED_REQUEST_ERROR = {
  name: 'RangeError',
  message: /^HTTP 404\n.*json\.count: expected 2, received "2"/s,
  stack: /json\.count/,
};
const HANDLER_ERROR = { name: 'RangeError', message: /^HTTP 500\n.*The count must be 2\..*POST \/orders/s };

testEachMode("withServer appends the server's failures to the callback's error", async (forked) => {
  await assert.rejects(withServer({ forked }, sendUnmatchedRequest), UNMATCHED_REQUEST_ERROR);
  await assert.rejects(withServer({ forked }, callFailingHandler), HANDLER_ERROR);
});

test("explore appends the server's failures to the error of its baseline", async () => {
  await assert.rejects(explore(sendUnmatchedRequest), UNMATCHED_REQUEST_ERROR);
  await assert.rejects(explore(callFailingHandler), HANDLER_ERROR);
});

test('withServer rethrows the error unchanged if the server has no failures, and otherwise wraps a frozen error', async () => {
  const frozen = Object.freeze(new Error('frozen'));
  await assert.rejects(
    withServer({}, () => Promise.reject(frozen)),
    (error) => error === frozen,
  );
  await assert.rejects(
    withServer({}, (server) => callFailingHandler(server).catch(() => Promise.reject(frozen))),
    { message: /^frozen\n.*The count must be 2/s, cause: frozen },
  );
});

testInBothModes(
  'the errors after the first are listed with their control characters escaped',
  async (server) => {
    server.route('/:name', ({ params }) => {
      throw new Error(params.name);
    });
    for (const name of ['first', 'second%1b[2J']) await (await fetch(server.url(name))).text();
    await assert.rejects(server.close(), { message: /^ {2}second\\x1b\[2J$/m });
  },
);

testInBothModes(
  'above history.bytes, only the first line of a handler error is retained',
  { history: { bytes: 2500 } },
  async (server) => {
    server.route('/', () => {
      throw new TypeError('first line\nsecond line');
    });
    for (let index = 0; index < 3; index++)
      await (await fetch(server.uri, { method: 'POST', body: 'a'.repeat(1000) })).text();
    assert.deepEqual(server.takeErrors().map(String), [
      'TypeError: first line\nsecond line',
      'TypeError: first line\nsecond line',
      'TypeError: first line',
    ]);
  },
);

const FAILING_HANDLER = `server.route('/', () => { throw new Error('wrong body'); }); await fetch(server.uri);`;
const UNINJECTED_DISTURBANCE = `server.disturb('/', 'lost-reply');`;

for (const [optionName, options, shutdownStatement] of [
  ['signal', 'signal: controller.signal', 'controller.abort();'],
  ['unref', 'unref: true', ''],
]) {
  testEachMode(
    `with ${optionName} and no close(), a failure fails the process`,
    { redundantWhenForked: optionName === 'signal' },
    async (forked) => {
      const runServer = (body, lastStatement = '') =>
        runScript(`const controller = new AbortController();
        const server = await serve({ forked: ${forked}, ${options} }); ${body} ${shutdownStatement} ${lastStatement}`);
      await Promise.all([
        assert.rejects(runServer(FAILING_HANDLER), { code: 1, stderr: /wrong body.*Nothing called/s }),
        assert.rejects(runServer(UNINJECTED_DISTURBANCE), {
          code: 1,
          stderr: /was never injected.*Nothing called close/s,
        }),
        runServer(UNINJECTED_DISTURBANCE, 'await server.close().catch(() => {});'),
      ]);
    },
  );
}

test('a handler that throws after close() fails the process', async () => {
  const script = `const server = await serve();
    const closed = Promise.withResolvers();
    server.route('/', () => closed.promise.then(() => { throw new Error('wrong body'); }));
    fetch(server.uri).catch(() => {});
    await server.nextRequest();
    await server.close();
    closed.resolve();`;
  await assert.rejects(runScript(script), { code: 1, stderr: /wrong body/ });
});

test('a fastForward that times out fails the process if its own work closes the server', async () => {
  const script = `import { fastForward, withServer } from 'http-sparring';
    const work = () => withServer({}, (server) => fetch(server.url('/fault/head/hang')));
    await fastForward(work, { limit: '10s' }).catch(() => {});`;
  await assert.rejects(runScript(script), { code: 1, stderr: /Still waiting after 10s.*Nothing called/s });
});
