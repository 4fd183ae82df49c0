import assert from 'node:assert/strict';
import { test } from 'node:test';
import { OpenExchange } from '../../../src/transport/exchange/open-exchange.ts';
import { EXCHANGE_TRANSITIONS, UPLOAD_TRANSITIONS } from '../../../src/transport/exchange/states.ts';

test('every state is reachable', () => {
  for (const transitions of [EXCHANGE_TRANSITIONS, UPLOAD_TRANSITIONS]) {
    const reachedStates = new Set([Object.keys(transitions)[0]]);
    for (const state of reachedStates)
      for (const nextState of Object.values(transitions[state])) reachedStates.add(nextState);
    assert.deepEqual([...reachedStates].sort(), Object.keys(transitions).sort());
  }
});

test("'attach', 'stop' and 'drain' lead from any state to 'ended', which is terminal", () => {
  for (const state of Object.keys(EXCHANGE_TRANSITIONS)) {
    assert.equal(
      ['attach', 'stop', 'drain'].reduce(
        (currentState, event) => EXCHANGE_TRANSITIONS[currentState][event] ?? currentState,
        state,
      ),
      'ended',
    );
  }
  assert.deepEqual(EXCHANGE_TRANSITIONS.ended, {});
});

test("an invalid transition does not change the state, and emits an 'error' event", () => {
  const events = [];
  const eventSink = { emit: (event) => events.push(event) };
  const server = {
    eventSink,
    settings: { limits: { body: 10 } },
    allocateRequestId: () => 1,
    arrivalOffset: { updateOffset: () => 0 },
  };
  const exchange = new OpenExchange({ connection: { server } }, {}, {}, {}, 0);
  exchange.onResponseStart();
  assert.equal(exchange.state, 'routing');
  assert.deepEqual(
    events.map(({ type, error }) => [type, error.message]),
    [['error', "This is a bug in http-sparring: 'begin' cannot happen in the state 'routing'."]],
  );
});
