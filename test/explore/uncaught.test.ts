// An uncaught error fails its run. If it reached the test runner, these tests would fail too.
import assert from 'node:assert/strict';
import { EventEmitter } from 'node:events';
import { test } from 'node:test';
import { throwError } from 'rxjs';
import { runScript } from '../support/child.ts';
import { tryRequest, exploreWithTrace } from './clients.ts';

const createThrower = (error) => () => {
  throw error;
};

for (const [name, raiseError] of Object.entries({
  'a timer that throws': (error) => setTimeout(createThrower(error)),
  'a microtask that throws': (error) => queueMicrotask(createThrower(error)),
  'an unhandled rejection': (error) => void Promise.reject(error),
  "an 'error' event": (error) => setImmediate(() => new EventEmitter().emit('error', error)),
  'a subscriber without an error handler': (error) => throwError(() => error).subscribe(),
  'a timer that is still pending': (error) => setTimeout(createThrower(error), 30_000),
})) {
  for (const shouldHang of [false, true]) {
    test(`${name} fails its own run, whose test ${shouldHang ? 'hangs' : 'returns'}`, async () => {
      const error = new Error('Nobody caught me.');
      const { outcome } = await exploreWithTrace(async (server, run) => {
        await tryRequest(server, '/a');
        if (run.disturbances[0]?.name !== 'bad-gateway') return;
        raiseError(error);
        if (shouldHang) await new Promise(() => {});
      });
      assert.match(outcome.message, /^1 of 11 runs failed.*Uncaught error[^\n]*:\nNobody caught me/s);
      assert.deepEqual([outcome.only, outcome.cause], ['GET /a#1=bad-gateway', error]);
    });
  }
}

test('the message reports an uncaught error in the undisturbed run', async () => {
  const error = new Error('Nobody caught me.');
  const { outcome } = await exploreWithTrace(() => void setTimeout(createThrower(error), 1000));
  assert.match(
    outcome.message,
    /^The undisturbed run failed\. Uncaught error after the test ended.*\nNobody caught me/,
  );
  assert.equal(outcome.cause, error);
});

test("a failed run's unreferenced timers throw in that run, and not in a later test", async () => {
  const { outcome } = await exploreWithTrace(
    async (server) => {
      if (await tryRequest(server, '/a')) return;
      setTimeout(createThrower(new Error('Later.')), 30_000).unref();
      throw new Error('First.');
    },
    { disturbances: ['unavailable'] },
  );
  assert.match(outcome.message, /First\..*Uncaught error after the test ended.*Later\./s);
});

test('an error from code outside the search fails the run, but is not attributed to it', async () => {
  let throwFromOutside;
  void new Promise((resolve) => (throwFromOutside = resolve)).then(createThrower(new Error('Foreign.')));
  const { outcome } = await exploreWithTrace(
    async (server) => (await tryRequest(server, '/a')) || throwFromOutside(),
  );
  assert.match(outcome.message, /Uncaught error during this run, possibly from code outside it.*\nForeign\./);
});

test('of two concurrent searches, only the one with the error fails', async () => {
  const createBody = (shouldThrow) => async (server) => {
    if (!(await tryRequest(server, '/a')) && shouldThrow) setTimeout(createThrower(new Error('Mine.')), 5);
  };
  const [failingSearch, passingSearch] = await Promise.all([
    exploreWithTrace(createBody(true)),
    exploreWithTrace(createBody(false)),
  ]);
  assert.match(failingSearch.outcome.message, /^8 of 11 runs failed/);
  assert.deepEqual(passingSearch.outcome, { runs: 11, missed: 0 });
});

test('uncaught errors are not intercepted after the search has ended, or after its runner has abandoned it', async () => {
  const { stdout } = await runScript(`
    import { explore } from 'http-sparring';
    process.on('uncaughtException', (error) => console.log(error.message));
    const throwAsync = (message) => setImmediate(() => { throw new Error(message); });
    let hasReceivedError = false;
    process.once('uncaughtException', () => (hasReceivedError = true));
    setTimeout(() => throwAsync('during'), 150);
    const body = async (server, run) => {
      do await fetch(server.url('/status/200')); while (!hasReceivedError && run.disturbances.length === 0);
    };
    console.log(await explore(body, { requests: { where: ({ id }) => id === 1 }, disturbances: ['unavailable'] }));
    throwAsync('after');`);
  assert.equal(stdout, 'during\n{ runs: 2, missed: 0 }\nafter\n');
});
