// When fastForward() reaches its `limit`, and the error message. Each rejection takes a second of real time, so the
// tests run concurrently, in child processes.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { runScript } from '../support/child.ts';
import { skipOnWindows } from '../support/platform.ts';

/**
 * Runs `workSource` in fastForward(), and returns its result or error message. The process must then exit by itself.
 */
async function runInChildProcess(workSource, options = {}) {
  const { stdout, stderr } = await runScript(`
    import { spawn } from 'node:child_process';
    import { once } from 'node:events';
    import http from 'node:http';
    import https from 'node:https';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { fastForward } from 'http-sparring';
    const sendRequest = async (request) => once((await once(request.end(), 'response'))[0].resume(), 'end');
    const servers = [];
    const startServer = async (options) => servers[servers.push(await serve(options)) - 1];
    const startTime = performance.now();
    const call = fastForward(async () => { ${workSource} }, ${JSON.stringify(options)});
    console.log(await call.catch((error) => {
      if (performance.now() - startTime < 1000 || !error.stack.includes('[eval')) throw error;
      for (const server of servers) server.takeErrors();
      return error.message;
    }));`);
  assert.equal(stderr, '');
  return stdout.trim();
}

const NOT_TIMED_OUT = 'and the client has not timed out.';

describe('the limit option', { concurrency: 4 }, () => {
  for (const [name, workSource, message, skip] of [
    [
      'a request without a reply',
      `server.disturb('POST /charges', 'no-reply');
       await sendRequest(http.request(server.url('/charges'), { method: 'POST' }));`,
      `POST /charges has received no reply, ${NOT_TIMED_OUT}`,
    ],
    [
      'a reply that stalls',
      `await (await fetch(server.url('/fault/body/hang'), { signal: AbortSignal.timeout(1e6) })).text().catch(() => {});
       await sendRequest(http.request(server.url('/fault/body/hang?again')));`,
      `GET /fault/body/hang?again has received only part of its reply, ${NOT_TIMED_OUT}`,
    ],
    [
      'many requests',
      `await Promise.all(Array.from({ length: 7 }, () => sendRequest(http.request(server.url('/fault/head/hang')))));`,
      `${`GET /fault/head/hang has received no reply, ${NOT_TIMED_OUT} `.repeat(5)}2 more are open.`,
    ],
    [
      'a handshake',
      `const tlsServer = await startServer({ https: true });
       tlsServer.failConnections({ at: 'handshake', effect: 'hang' });
       await sendRequest(https.request(tlsServer.uri));`,
      `A TLS handshake has received no reply, ${NOT_TIMED_OUT}`,
    ],
    [
      'a connection attempt',
      `await server.goOffline({ effect: 'hang' });
       await sendRequest(http.request(server.uri));`,
      `A connection attempt has received no reply, ${NOT_TIMED_OUT}`,
      skipOnWindows('a backlog that hangs'),
    ],
    [
      'an interval',
      'await new Promise(() => setInterval(() => {}, 300));',
      'No request is open, but a timer is still running. A client may be retrying indefinitely. ' +
        'If the work just needs more time, raise the limit.',
    ],
    [
      'that nothing is pending, ignoring a request from before reset()',
      `http.get(server.url('/fault/head/hang')).on('error', () => {});
       await server.nextRequest();
       server.reset();
       await new Promise(() => {});`,
      'No request is open and no timer is left. The work is waiting for an event that never occurs, or that ' +
        'fastForward() cannot observe, such as a timer from outside the call.',
    ],
  ]) {
    test(`the error reports ${name}, and the process can exit`, { skip }, async () => {
      const outcome = await runInChildProcess(`const server = await startServer(); ${workSource}`);
      assert.equal(outcome, `Still waiting after 10m. ${message}`);
    });
  }

  test('work can take exactly limit, but no longer', async () => {
    assert.equal(await runInChildProcess("return sleep(7_200_000, 'in time');", { limit: '2h' }), 'in time');
    assert.match(
      await runInChildProcess('await sleep(7_260_000);', { limit: '2h' }),
      /^Still waiting after 2h\. No req/,
    );
  });

  test('with limit: Infinity, the call still rejects when nothing is pending', async () => {
    const workSource = 'return fastForward(() => new Promise(() => {}), { limit: Infinity });';
    assert.match(
      await runInChildProcess(workSource, { limit: '1h' }),
      /^Still waiting\. No request is open and no timer/,
    );
  });

  test('real time counts toward limit, and the error names the work that blocks virtual time', async () => {
    const workSource = `const child = spawn(process.execPath, ['-e', 'process.stdin.resume()'], { stdio: ['pipe', 'ignore', 'ignore'] });
      child.stdin.unref();
      child.unref();
      await once(child, 'exit');`;
    assert.match(
      await runInChildProcess(workSource, { limit: 200 }),
      /^Still waiting after 200ms\. Virtual time could not advance, because a child process was still running \(.*node.*\)\.$/,
    );
  });

  test('a nested call has its own limit, and the outer call continues', async () => {
    const workSource = `const inner = await fastForward(() => sleep(120_000), { limit: '1m' }).catch((error) => error);
      return sleep(300_000, inner.message);`;
    assert.match(await runInChildProcess(workSource), /^Still waiting after 1m\. /);
  });
});
