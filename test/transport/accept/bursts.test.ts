import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setImmediate } from 'node:timers/promises';
import { withServer } from 'http-sparring';
import { collectValues } from '../../support/events.ts';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const LIMITED_OPTIONS = { maxconn: 10, keepAlive: false };

const countRefusedConnections = (events) => events.filter(({ type }) => type === 'connection-refuse').length;

for (const fetchCount of [10, 11, 30, 100]) {
  test(`of ${fetchCount} concurrent fetches, maxconn are served and the rest are refused`, () =>
    withServer(LIMITED_OPTIONS, async (server) => {
      const events = collectValues(server.events$);
      const fetches = Array.from({ length: fetchCount }, () => fetch(server.url('/repeat/1/x')));
      const served = (await Promise.allSettled(fetches)).filter(({ value }) => value?.status === 200);
      assert.deepEqual([served.length, countRefusedConnections(events)], [10, fetchCount - 10]);
    }));
}

testInBothModes(
  'maxconn counts connections with an intercepted request exactly',
  LIMITED_OPTIONS,
  async (server) => {
    const events = collectValues(server.events$);
    const heldRequests = collectValues(server.intercept('/held'));
    const responses = Array.from({ length: 30 }, () => sendRawRequest(server, '/held'));
    await new Promise((resolve) =>
      server.events$.subscribe(
        () => countRefusedConnections(events) === 20 && server.stats.requests === 10 && resolve(),
      ),
    );
    await server.settle();
    for (const heldRequest of heldRequests) void heldRequest.reply('ok');
    const served = (await Promise.all(responses)).filter(({ body }) => body === 'ok');
    assert.deepEqual([served.length, countRefusedConnections(events)], [10, 20]);
  },
);

testInBothModes('a client that stays within maxconn is never refused', LIMITED_OPTIONS, async (server) => {
  const sendSequentialRequests = async () => {
    for (let index = 0; index < 20; index++)
      assert.equal((await sendRawRequest(server, '/repeat/1/x')).body, 'x');
  };
  await Promise.all(Array.from({ length: 10 }, sendSequentialRequests));
});

for (const iterationCount of [1, 2, 3]) {
  test(`a client that connects every ${iterationCount} event-loop iterations is not counted as one burst`, () =>
    withServer(LIMITED_OPTIONS, async (server) => {
      const responses = [];
      for (let index = 0; index < 40; index++) {
        responses.push(sendRawRequest(server, '/repeat/1/x'));
        for (let iteration = 0; iteration < iterationCount; iteration++) await setImmediate();
      }
      assert.deepEqual(
        (await Promise.all(responses)).map(({ body }) => body),
        Array(40).fill('x'),
      );
    }));
}
