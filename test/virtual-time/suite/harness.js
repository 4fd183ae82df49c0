// The suite in this directory is plain JavaScript, so that node:test, Vitest and Jest can all run it.
import { fastForward, serve, withServer } from 'http-sparring';

/**
 * Defines each test twice: with a server that is started inside `fastForward`, and with one from a `beforeEach`.
 * `defineTests` receives a function like `test`, whose bodies receive the server and run inside `fastForward`.
 */
export function describeInBothSetups({ describe, test, beforeEach, afterEach }, title, options, defineTests) {
  const limit = '2h';
  describe(`${title}, with the server started in the call`, () => {
    defineTests((name, body) => test(name, () => fastForward(() => withServer(options, body), { limit })));
  });
  describe(`${title}, with the server started in beforeEach`, () => {
    let server;
    beforeEach(async () => void (server = await serve(options)));
    afterEach(() => server.close());
    defineTests((name, body) => test(name, () => fastForward(() => body(server), { limit })));
  });
}

/**
 * Checks a duration in virtual time. It includes the real time that elapsed, which can be seconds on a busy machine.
 */
export function assertDuration(actualMs, expectedMs, earlyToleranceMs = 0) {
  if (actualMs >= expectedMs - earlyToleranceMs && actualMs < expectedMs + 10_000) return;
  throw new Error(`Expected a duration of ${expectedMs} ms, but it was ${actualMs} ms.`);
}

/** Returns the milliseconds between consecutive requests of a server. */
export function getRequestIntervals({ requests }) {
  return requests.slice(1).map(({ receivedAt }, index) => receivedAt - requests[index].receivedAt);
}
