import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { fastForward } from 'http-sparring';
import { testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const HOUR_MS = 3_600_000;

testInBothModes(
  'receivedAt never decreases, and keeps the intervals of each fastForward',
  { timeout: Infinity },
  async (server) => {
    server.route('/it', ({ receivedAt }) => ({ json: receivedAt }));
    const handlerTimes = [];
    const sendRequest = async () => handlerTimes.push(Number((await sendRawRequest(server, '/it')).body));
    for (const delayMs of [HOUR_MS, 60_000]) {
      await fastForward(
        async () => {
          await sendRequest();
          await sleep(delayMs);
          await sendRequest();
        },
        { limit: '2h' },
      );
    }
    await sendRequest();
    const times = server.requests.map(({ receivedAt }) => receivedAt);
    assert.deepEqual(times, handlerTimes);
    assert.deepEqual(
      times,
      times.toSorted((a, b) => a - b),
    );
    assert.ok(times[1] - times[0] >= HOUR_MS - 5 && times[3] - times[2] >= 60_000 - 5);

    // After `fastForward`, dates in responses use real time again.
    const { body } = await sendRawRequest(server, '/delay/0');
    assert.ok(Date.parse(`${body.slice('issued '.length).trim()} UTC`) <= Date.now() + HOUR_MS / 2);
  },
);
