// Runs the same clients against nock and against `expect()`, which must reject every client that nock rejects.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import * as fc from 'fast-check';
import { withServer } from 'http-sparring';
import { matchErrorCode } from '../capture/clients.ts';
import { testEachMode } from '../support/modes.ts';
import { collectProblems } from '../support/problems.ts';
import {
  FORM_HEADERS,
  JSON_HEADERS,
  sendRequest,
  sendPost,
  SHOP_ORIGIN,
  UNMATCHED,
  withNock,
} from './mocks.ts';

const SERVER_OPTIONS = {
  capture: { hosts: 'api.shop.test', afterClose: 'release' },
  strict: true,
  limits: { body: 1000 },
};

const createSequentialClient = (count, send) => async () => {
  const results = [];
  while (results.length < count) results.push(await send());
  return results;
};
const createConcurrentClient = (count, send) => () => Promise.all(Array.from({ length: count }, send));
const postCharge = () => sendPost('/charges', '');
const refreshToken = () => sendPost('/token', '');
const createAuthorizedClient = (authorization) => () => sendRequest('/cart', { headers: { authorization } });

async function getCartWithLookupRetry() {
  return sendRequest('/cart').catch((error) =>
    (error.cause ?? error).code === 'EAI_AGAIN' ? sendRequest('/cart') : UNMATCHED,
  );
}

/** Each case has the setup for nock, the setup for http-sparring, a correct client, and incorrect clients. */
const CASES = {
  'more or fewer POSTs than the two expected': [
    (api) => api.post('/charges').reply(503).post('/charges').reply(201),
    (server) => server.expect('POST /charges', [{ status: 503 }, { status: 201 }]),
    createSequentialClient(2, postCharge),
    createSequentialClient(4, postCharge),
    createSequentialClient(1, postCharge),
  ],
  'three concurrent token refreshes instead of one': [
    (api) => api.post('/token').reply(200, 't'),
    (server) => server.expect('POST /token', 't'),
    createConcurrentClient(1, refreshToken),
    createConcurrentClient(3, refreshToken),
  ],
  'an extra password field in JSON': [
    (api) => api.post('/users', { name: 'Ada' }).reply(201),
    (server) => server.expect({ path: '/users', json: { name: 'Ada' } }, { status: 201 }),
    () => sendPost('/users', '{"name":"Ada"}', JSON_HEADERS),
    () => sendPost('/users', '{"name":"Ada","password":"x"}', JSON_HEADERS),
  ],
  'an extra password field in a form': [
    (api) => api.post('/users', { name: 'Ada' }).reply(201),
    (server) => server.expect({ path: '/users', form: { name: 'Ada' } }, { status: 201 }),
    () => sendPost('/users', 'name=Ada', FORM_HEADERS),
    () => sendPost('/users', 'name=Ada&password=x', FORM_HEADERS),
  ],
  'a repeated query parameter': [
    (api) => api.get('/cart?page=2').reply(204),
    (server) => server.expect('GET /cart?page=2', { status: 204 }),
    () => sendRequest('/cart?page=2'),
    () => sendRequest('/cart?page=1&page=2'),
    () => sendRequest('/cart?page=2&page=2'),
  ],
  'an unexpected query, or HEAD instead of GET': [
    (api) => api.get('/cart').reply(204),
    (server) => server.expect('GET /cart', { status: 204 }),
    () => sendRequest('/cart'),
    () => sendRequest('/cart?token=t'),
    () => sendRequest('/cart', { method: 'HEAD' }),
  ],
  'two expectations for one path': [
    (api) => ['a', 'b'].map((text) => api.get('/cart').reply(200, text)),
    (server) => ['a', 'b'].map((text) => server.expect('GET /cart', text)),
    createSequentialClient(2, () => sendRequest('/cart')),
    createSequentialClient(3, () => sendRequest('/cart')),
  ],
  'a header that a function checks': [
    (api) =>
      api
        .get('/cart')
        .matchHeader('authorization', (value) => /^Bearer /.test(value))
        .reply(204),
    (server) =>
      server.expect({ headers: { authorization: (value) => /^Bearer /.test(value) } }, { status: 204 }),
    createAuthorizedClient('Bearer t'),
    createAuthorizedClient('Basic t'),
    () => sendRequest('/cart'),
  ],
  'a token over plain http': [
    (api) => api.post('/token').reply(204),
    (server) => server.expect({ scheme: 'https', path: '/token' }, { status: 204 }),
    refreshToken,
    () => sendPost('http://api.shop.test/token', ''),
  ],
  'an unmatched request with a body above limits.body': [
    () => {},
    () => {},
    () => 'nothing',
    () => sendPost('/upload', 'x'.repeat(2000)),
  ],
  'one EAI_AGAIN, and then success': [
    (api) =>
      api
        .get('/cart')
        .replyWithError(Object.assign(new Error(), { code: 'EAI_AGAIN' }))
        .get('/cart')
        .reply(204),
    (server) => {
      server.failConnections({ at: 'lookup', effect: 'try-again' });
      server.expect('GET /cart', { status: 204 });
    },
    getCartWithLookupRetry,
    () => sendRequest('/cart').catch(() => 'gave up'),
  ],
};

/** Resolves to the client's result, or to `UNMATCHED` if a request or an interceptor is unmatched. */
const runWithNock = (setUpMocks, runClient) =>
  withNock(async (nock) => {
    setUpMocks(nock(SHOP_ORIGIN));
    const result = await runClient();
    return [result].flat().includes(UNMATCHED) || !nock.isDone() ? UNMATCHED : result;
  });

/** Resolves to the client's result, or to `UNMATCHED` if `server.reset()` reports a problem. */
async function runWithServer(server, setUpMocks, runClient) {
  setUpMocks(server);
  const result = await runClient();
  return (await collectProblems(server.reset)).length > 0 ? UNMATCHED : result;
}

for (const [name, [setUpNock, setUpServer, correctClient, ...incorrectClients]] of Object.entries(CASES)) {
  testEachMode(`${name}: nock and expect() accept only the correct client`, async (forked) => {
    for (const runClient of [correctClient, ...incorrectClients]) {
      const nockResult = await runWithNock(setUpNock, runClient);
      assert.equal(nockResult === UNMATCHED, runClient !== correctClient, String(runClient));
      const serverResult = await withServer({ ...SERVER_OPTIONS, forked }, (server) =>
        runWithServer(server, setUpServer, runClient),
      );
      assert.deepEqual(serverResult, nockResult, String(runClient));
    }
  });
}

test('nock passes a lower-case method to the network, and http-sparring rejects it', async (t) => {
  t.mock.method(process, 'emitWarning', () => {});
  const runClient = () => sendRequest('/cart', { method: 'patch' });
  await assert.rejects(
    runWithNock((api) => api.patch('/cart').reply(204), runClient),
    matchErrorCode('ELOOKEDUP'),
  );
  const setUpMocks = (server) => server.route('PATCH /cart', { status: 204 }, { optional: true });
  assert.equal(
    await withServer(SERVER_OPTIONS, (server) => runWithServer(server, setUpMocks, runClient)),
    UNMATCHED,
  );
});

// The value space is small, so that two generated values are often nearly equal.
const keyArbitrary = fc.constantFrom('a', 'b');
const { json: jsonArbitrary } = fc.letrec((tie) => ({
  json: fc.dictionary(keyArbitrary, tie('value'), { maxKeys: 2, noNullPrototype: true }),
  value: fc.oneof(
    { maxDepth: 2 },
    fc.constantFrom(1, '1', null),
    fc.array(tie('value'), { maxLength: 2 }),
    tie('json'),
  ),
}));
const entriesArbitrary = fc.array(fc.tuple(keyArbitrary, fc.constantFrom('1', '2')), {
  minLength: 1,
  maxLength: 3,
});
const encodeEntries = (entries) => String(new URLSearchParams(entries));

function groupByName(entries) {
  const params = new URLSearchParams(entries);
  return Object.fromEntries(
    entries.map(([key, value]) => [key, params.getAll(key).length > 1 ? params.getAll(key) : value]),
  );
}

for (const [part, arbitrary, mergeValues, setUpNock, send] of [
  [
    'json',
    jsonArbitrary,
    (original, other) => ({ ...other, ...original }),
    (api, expected) => api.post('/it', expected),
    (sent) => sendPost('/it', JSON.stringify(sent), JSON_HEADERS),
  ],
  [
    'form',
    entriesArbitrary,
    (original, other) => [...original, ...other],
    (api, expected) => api.post('/it', expected),
    (sent) => sendPost('/it', encodeEntries(sent), FORM_HEADERS),
  ],
  [
    'query',
    entriesArbitrary,
    (original, other) => [...original, ...other],
    (api, expected) => api.get('/it').query(expected),
    (sent) => sendRequest(`/it?${encodeEntries(sent)}`),
  ],
]) {
  test(`expect() rejects every ${part} value that nock rejects`, () =>
    // Without `keepAlive: false`, a request meant for nock would bypass it on a pooled connection to the server.
    withServer({ ...SERVER_OPTIONS, keepAlive: false }, (server) => {
      async function compareWithNock(original, other) {
        const expected = part === 'json' ? original : groupByName(original);
        for (const sent of [original, other, mergeValues(original, other)]) {
          const setUpMocks = (api) => setUpNock(api, structuredClone(expected)).reply(204);
          const nockResult = await runWithNock(setUpMocks, () => send(sent));
          const addExpectation = () => server.expect({ [part]: expected }, { status: 204 });
          const serverResult = await runWithServer(server, addExpectation, () => send(sent));
          if (sent === original) assert.equal(serverResult, 204);
          if (nockResult === UNMATCHED && sent !== original)
            assert.equal(serverResult, UNMATCHED, JSON.stringify(sent));
        }
      }
      const seed = Number(process.env.SEED ?? 1);
      return fc.assert(fc.asyncProperty(arbitrary, arbitrary, compareWithNock), { seed, numRuns: 30 });
    }));
}
