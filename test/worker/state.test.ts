// The object that the test passes as `state` reflects the changes that handlers make.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';
import { inspect } from 'node:util';
import { serve, withServer } from 'http-sparring';
import { testEachMode } from '../support/modes.ts';
import { sendRawRequest } from '../support/raw-client.ts';

const fetchSync = (url) => execFileSync(process.execPath, ['-e', `fetch('${url}')`]);
const countCall = (_request, { state }) => String(++state.callCount);

testEachMode('state reflects every kind of change, and objects keep their identity', async (forked) => {
  class Account {
    balance = 5;
  }
  const [ada, bob] = [{ name: 'Ada' }, { name: 'Bob' }];
  const users = [ada, bob];
  const state = { users, account: new Account(), ids: new Set([1, 2]), counts: new Uint8Array(2), old: 1 };
  function handler({ path }, { state }) {
    if (path === '/first') {
      state.users.shift();
      state.account.balance--;
      state.counts[1]++;
      state.byName = new Map([['Bob', state.users[0]]]);
      Object.assign(state, {
        self: state,
        date: new Date(1),
        bytes: Buffer.from('a'),
        error: new TypeError('mine'),
      });
      delete state.old;
    } else {
      state.byName.get('Bob').isPaid = true;
      state.ids.delete(1);
      state.ids.add(1);
      state.date.setTime(2);
    }
    return 'ok';
  }
  await withServer({ forked, state, handler }, async (server) => {
    await sendRawRequest(server, '/first');
    assert.deepEqual([users, ada], [[{ name: 'Bob' }], { name: 'Ada' }]);
    await sendRawRequest(server, '/second');
    assert.equal(state.byName.get('Bob'), bob);
    assert.equal(state.self, state);
    assert.ok(state.account instanceof Account);
    assert.deepEqual(
      [bob.isPaid, state.account.balance, [...state.ids], state.counts[1], state.date, state.bytes],
      [true, 4, [2, 1], 1, new Date(2), Buffer.from('a')],
    );
    assert.deepEqual([state.error.name, 'old' in state], ['TypeError', false]);
  });
});

test('a change is visible as soon as a blocking client returns, and state is a plain object after close()', async () => {
  const state = { callCount: 0 };
  await withServer({ forked: true, state, handler: countCall }, (server) => {
    fetchSync(server.uri);
    assert.deepEqual(state, { callCount: 1 });
    assert.equal(inspect(state), '{ callCount: 1 }');
  });
  assert.deepEqual(
    Object.getOwnPropertyDescriptors(state),
    Object.getOwnPropertyDescriptors({ callCount: 1 }),
  );
});

test('a Map is current as soon as a blocking client returns, and a nested object is current after any await', async () => {
  const paths = [];
  const state = new Map([['paths', paths]]);
  const handler = ({ path }, { state }) => String(state.set(path, 1).get('paths').push(path));
  await withServer({ forked: true, state, handler }, async (server) => {
    fetchSync(server.url('/a'));
    assert.equal(state.size, 2);
    fetchSync(server.url('/b'));
    await Promise.resolve();
    assert.deepEqual(paths, ['/a', '/b']);
  });
});

test('a large state is current when it is read, and after close()', async () => {
  const items = Array(10_000).fill(0);
  const state = { items };
  const handler = (_request, { state }) => String(state.items.push(1));
  await withServer({ forked: true, state, handler }, async (server) => {
    for (let count = 1; count <= 3; count++) {
      await sendRawRequest(server, '/');
      assert.equal(state.items.length, 10_000 + count);
    }
    await sendRawRequest(server, '/');
  });
  assert.equal(items.length, 10_004);
});

test('a change made by a timer or before a crash is visible, and a function is replaced by its description', async () => {
  const state = {};
  const server = await serve({ forked: true, state });
  server.route('/timer', (_request, { state }) => String(+setTimeout(() => (state.callback = Math.abs), 5)));
  server.route('/crash', (_request, { state }) => process.exit((state.exitCode = 3)));
  await sendRawRequest(server, '/timer');
  while (!state.callback) await new Promise((resolve) => setTimeout(resolve, 5));
  await sendRawRequest(server, '/crash');
  await assert.rejects(server.close(), /exited with code 3/);
  assert.deepEqual(state, { callback: '[Function: abs]', exitCode: 3 });
});

test('two open servers may read the same state, but not both change it', async () => {
  const state = { callCount: 0 };
  const options = { forked: true, state, handler: countCall };
  await using first = await serve(options);
  const second = await serve(options);
  await sendRawRequest(first, '/');
  assert.deepEqual([state.callCount, second.takeErrors()], [1, []]);
  await sendRawRequest(second, '/');
  await assert.rejects(second.close(), /two forked servers changed .* the same state object/);
});

test("close() rejects if the test overwrites a handler's change to state, and a handler runs afterwards", async () => {
  const overwrites = {
    isCharged: (state) => (state.isCharged = false),
    length: (state) => (state.log.length = 0),
  };
  for (const [key, overwrite] of Object.entries(overwrites)) {
    const state = { isCharged: false, log: [], note: '' };
    const handler = (_request, { state }) => String(state.log.push((state.isCharged = true)));
    const server = await serve({ forked: true, state, handler });
    await sendRawRequest(server, '/');
    state.note = 'No handler writes this.';
    await sendRawRequest(server, '/');
    overwrite(state);
    await server.reset();
    await sendRawRequest(server, '/');
    await assert.rejects(server.close(), { message: new RegExp(`^The test changed '${key}' in state`) });
  }
});
