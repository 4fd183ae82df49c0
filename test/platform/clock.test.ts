import assert from 'node:assert/strict';
import { test } from 'node:test';
import { runScript } from '../support/child.ts';

test("responses are sent even when a mix of fake and real timers has stalled Node's immediates", async () => {
  const { stdout } = await runScript(`
    import { once } from 'node:events';
    import { get } from 'node:http';
    const server = await serve();
    for (let count = 0; count < 3; count++) {
      clearImmediate({});
      console.log((await once(get(server.url('/status/201')), 'response'))[0].statusCode);
    }
    process.exit();`);
  assert.deepEqual(stdout.trim().split(/\s+/), ['201', '201', '201']);
});
