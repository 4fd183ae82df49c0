import assert from 'node:assert/strict';
import { serve } from 'http-sparring';
import { config, map, merge, NEVER, share, take, tap, toArray } from 'rxjs';
import { runScript } from '../../support/child.ts';
import { collectValues } from '../../support/events.ts';
import { testEachMode, testInBothModes } from '../../support/modes.ts';
import { sendRawRequest } from '../../support/raw-client.ts';

const createFailingCallback = (message) => () => assert.fail(message);
const takeErrorMessages = (server) => server.takeErrors().map(({ message }) => message);

testInBothModes(
  "each subscriber's error is reported, and the other subscribers still receive the value",
  async (server) => {
    const { requests$, exchanges$, events$ } = server;
    requests$.subscribe(createFailingCallback('plain'));
    requests$.pipe(map(String), share()).subscribe({ next: createFailingCallback('piped') });
    requests$.pipe(tap(createFailingCallback('operator'))).subscribe();
    merge(NEVER, exchanges$).subscribe(createFailingCallback('merged'));
    requests$.pipe(tap(createFailingCallback('handled'))).subscribe({ error() {} });
    events$.pipe(take(1)).subscribe(createFailingCallback('event'));
    const emittedRequests = collectValues(requests$);
    assert.equal((await sendRawRequest(server, '/echo')).status, 200);
    await server.nextExchange();
    const [event, plain, piped, operator, merged, ...rest] = takeErrorMessages(server);
    assert.deepEqual(
      [event, plain, piped, operator, merged],
      ['event', 'plain', 'piped', 'operator', 'merged'],
    );
    assert.deepEqual(
      [rest, emittedRequests.length, config.useDeprecatedSynchronousErrorHandling],
      [[], 1, false],
    );
  },
);

testEachMode(
  'reset() and close() throw the original error of a subscriber, including one thrown on completion',
  async (forked) => {
    const server = await serve({ forked });
    const error = new Error('mine');
    server.requests$.pipe(take(1)).subscribe(() => assert.fail(error));
    server.requests$.pipe(toArray()).subscribe((requests) => assert.equal(requests.length, 2));
    await sendRawRequest(server, '/echo');
    assert.throws(server.reset, (thrown) => thrown === error);
    assert.match(error.message, /^mine\n\nThis error was thrown by a subscriber of requests\$\./);
    await assert.rejects(server.close(), { actual: 1, expected: 2 });
  },
);

testInBothModes('an intercepted request receives a 500 if a subscriber throws', async (server) => {
  const interception = server.intercept('/it');
  interception.subscribe(createFailingCallback('wrong'));
  const heldRequests = collectValues(interception);
  const { status, body } = await sendRawRequest(server, '/it');
  assert.deepEqual([status, body, takeErrorMessages(server)], [500, 'wrong\n', ['wrong']]);
  assert.equal((await heldRequests[0].reply('too late')).response.status, 500);
  interception.subscribe(({ reply }) => reply('in time'));
  assert.equal((await sendRawRequest(server, '/it')).body, 'in time');
  assert.deepEqual(takeErrorMessages(server), ['wrong']);
});

testEachMode('an unreported subscriber error fails the process at exit', async (forked) => {
  const createScript = (lastStatement) => `
    const server = await serve({ forked: ${forked}, unref: true });
    server.requests$.subscribe(() => { throw new Error('unheard'); });
    await fetch(server.url('/echo'), { headers: { connection: 'close' } });
    await server.nextRequest();
    ${lastStatement}`;
  await assert.rejects(runScript(createScript('')), {
    code: 1,
    stderr: /Error: unheard.*subscriber of requests\$/s,
  });
  assert.equal((await runScript(createScript('server.takeErrors();'))).stderr, '');
});

testInBothModes('the error of each subscriber to one share() is reported', async (server) => {
  const shared = server.requests$.pipe(share());
  for (const message of ['first', 'second', 'third']) shared.subscribe(createFailingCallback(message));
  await sendRawRequest(server, '/status/200');
  assert.deepEqual(takeErrorMessages(server), ['first', 'second', 'third']);
});
