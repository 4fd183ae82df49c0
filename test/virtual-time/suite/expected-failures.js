// Each test whose name starts with "abandoned" exceeds its runner's timeout while its fastForward() call is still
// pending. The two tests after it must be unaffected.
import { equal, ok, rejects } from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { fastForward, serve } from 'http-sparring';

/** Returns real time, because it is bound before any fastForward() call. */
const realNow = performance.now.bind(performance);
const TIMEOUT_MS = 300;

/** Each runs until `signal` aborts. */
const WORK_BY_DESCRIPTION = {
  'advances virtual time indefinitely': async (server, signal) => {
    while (!signal.aborted) {
      await (await fetch(server.url('/delay/5'))).text();
      await sleep(60_000);
    }
  },
  'waits for a child process': (_server, signal) =>
    new Promise((resolve) => {
      setInterval(() => {}, 1000).unref();
      const child = spawn(process.execPath, ['-e', 'process.stdin.resume()'], { signal });
      child.on('error', () => {}).on('close', resolve);
    }),
  'waits for a forked server': async (_server, signal) => {
    const forkedServer = await serve({ forked: true, timeout: Infinity });
    await fetch(forkedServer.url('/fault/head/hang'), { signal }).catch(forkedServer.close);
  },
};

/** `testWithTimeout(name, timeoutMs, body)` defines a test with a timeout. */
export function defineExpectedFailures({ describe, testWithTimeout, beforeAll, afterAll }) {
  for (const [description, work] of Object.entries(WORK_BY_DESCRIPTION)) {
    describe(description, () => {
      const controller = new AbortController();
      let server, call, abandonedStartTime;
      beforeAll(async () => void (server = await serve()));
      afterAll(async () => {
        controller.abort();
        await call;
        await server.close();
      });

      testWithTimeout(`abandoned: a call that ${description}`, TIMEOUT_MS, () => {
        abandonedStartTime = realNow();
        return (call = fastForward(() => work(server, controller.signal), { limit: Infinity }));
      });

      testWithTimeout(`the next test uses real time, after a call that ${description}`, 20_000, async () => {
        const [realStartTime, dateStartTime] = [realNow(), Date.now()];
        // The runner starts its timer a moment before the test.
        ok(
          realStartTime - abandonedStartTime > TIMEOUT_MS / 2,
          `The runner's timeout fired after ${realStartTime - abandonedStartTime} ms.`,
        );
        const response = await fetch(server.url('/delay/0.2'), { signal: AbortSignal.timeout(15_000) });
        await response.text();
        await sleep(100);
        ok(realNow() - realStartTime >= 295, `300 ms of waits took ${realNow() - realStartTime} ms.`);
        ok(Math.abs(Date.now() - dateStartTime - (realNow() - realStartTime)) < 5000);
        ok(Math.abs(Date.parse(response.headers.get('date')) - Date.now()) < 20_000);
      });

      testWithTimeout(`the next call advances virtual time, after a call that ${description}`, 20_000, () =>
        fastForward(async () => {
          const sendRequest = (path) => fetch(server.url(path), { signal: AbortSignal.timeout(30_000) });
          equal((await sendRequest('/delay/25')).status, 200);
          await rejects(sendRequest('/delay/35'), { name: 'TimeoutError' });
        }),
      );
    });
  }
}
