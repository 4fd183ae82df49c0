// Runs both calls of each row of the tables in docs/from-nock.md, against the same requests.
import '../support/block-dns-lookups.js';
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { serve, withServer } from 'http-sparring';
import * as msw from 'msw';
import { graphql } from 'msw/graphql';
import { setupServer } from 'msw/node';
import { matchErrorCode } from '../capture/clients.ts';
import { readTable } from '../support/doc-table.ts';
import { testEachMode } from '../support/modes.ts';
import {
  FORM_HEADERS,
  JSON_HEADERS,
  sendRequest,
  sendPost,
  SHOP_ORIGIN,
  UNMATCHED,
  withNock,
} from './mocks.ts';

const getCart = (init?) => sendRequest('/cart', init);
const postUser = (body, headers = JSON_HEADERS) => sendPost('/users', body, headers);
const createCartSender = (headers) => () => getCart({ headers });

/** Creates a check that runs the row's call, then `steps`, which alternate request functions and expected results. */
const createSequenceCheck =
  (...steps) =>
  async (call) => {
    call();
    for (let index = 0; index < steps.length; index += 2)
      assert.equal(await steps[index](), steps[index + 1], String(steps[index]));
  };

async function assertResponseDelayed(call) {
  call();
  const startTime = performance.now();
  assert.equal(await getCart(), 204);
  // The bound is below the 50 ms delay: the mocks use Node's timers, whose clock lags behind `performance.now()`.
  assert.ok(performance.now() - startTime >= 25);
}

async function assertBodyEndDelayed(call) {
  call();
  const startTime = performance.now();
  assert.equal(await getCart(), 'ok');
  assert.ok(performance.now() - startTime >= 25);
}

const createRejectionCheck = (expectedError) => async (call) => {
  call();
  await assert.rejects(fetch(`${SHOP_ORIGIN}/cart`), expectedError);
};

async function assertNetworkBlocked(call) {
  const server = await call();
  try {
    assert.equal(await sendRequest('https://elsewhere.test/it'), UNMATCHED);
  } finally {
    if (server) await assert.rejects(server.close(), /No route matches GET \/it/);
  }
}

/**
 * The check for each row, by its "To" cell. A check receives the row's call, and `addCartMock`, which makes the same
 * tool answer GET /cart with 204.
 */
const CHECKS = {
  'answer once': createSequenceCheck(getCart, '{"items":2}', getCart, UNMATCHED),
  'answer twice': createSequenceCheck(getCart, 204, getCart, 204, getCart, UNMATCHED),
  'answer in turn': createSequenceCheck(getCart, 503, getCart, 204, getCart, UNMATCHED),
  'answer every time': createSequenceCheck(getCart, 204, getCart, 204, getCart, 204),
  async 'answer if asked'(call, { verify }) {
    call();
    verify();
    await createSequenceCheck(getCart, 204, getCart, UNMATCHED)(() => {});
  },
  'match the scheme and host': createSequenceCheck(
    () => sendRequest('http://api.shop.test/cart'),
    UNMATCHED,
    getCart,
    204,
  ),
  'match a path by a RegExp': createSequenceCheck(
    () => sendRequest('/users/me'),
    UNMATCHED,
    () => sendRequest('/users/7'),
    204,
  ),
  'match a query': createSequenceCheck(
    () => sendRequest('/cart?page=2&all=true&x=1'),
    UNMATCHED,
    () => sendRequest('/cart?all=true&page=2'),
    204,
  ),
  'accept any query': createSequenceCheck(() => sendRequest('/cart?x=1&x=2'), 204),
  'match JSON': createSequenceCheck(
    () => postUser('{"name":"Ada","x":1}'),
    UNMATCHED,
    () => postUser('{"name":"Ada"}'),
    201,
  ),
  'match a form': createSequenceCheck(
    () => postUser('name=Ada&x=1', FORM_HEADERS),
    UNMATCHED,
    () => postUser('name=Ada', FORM_HEADERS),
    201,
  ),
  'match a text body': createSequenceCheck(
    () => sendPost('/notes', 'hello!'),
    UNMATCHED,
    () => sendPost('/notes', 'hello'),
    201,
  ),
  'check a body by a function': createSequenceCheck(
    () => postUser('{"age":17}'),
    UNMATCHED,
    () => postUser('{"age":18,"x":1}'),
    201,
  ),
  'match a header': createSequenceCheck(getCart, UNMATCHED, createCartSender({ 'x-key': 'k' }), 204),
  'check a header by a function': createSequenceCheck(
    createCartSender({ 'x-key': 'j' }),
    UNMATCHED,
    createCartSender({ 'x-key': 'k' }),
    204,
  ),
  'forbid a header': createSequenceCheck(createCartSender({ cookie: 'a=1' }), UNMATCHED, getCart, 204),
  'match a password': createSequenceCheck(
    getCart,
    UNMATCHED,
    createCartSender({ authorization: 'Basic YWRhOnB3' }),
    204,
  ),
  'send a header': createSequenceCheck(
    async () => (await fetch(`${SHOP_ORIGIN}/cart`)).headers.get('retry-after'),
    '1',
  ),
  'compute the answer': createSequenceCheck(() => sendPost('/notes', 'hello'), 'HELLO'),
  'send a file': createSequenceCheck(() => sendRequest('/licence'), readFileSync('LICENSE', 'utf8')),
  'answer late': assertResponseDelayed,
  'end the body late': assertBodyEndDelayed,
  'break the connection': createRejectionCheck(matchErrorCode('ECONNRESET')),
  'fail a lookup': createRejectionCheck(matchErrorCode('EAI_AGAIN')),
  'take one away': createSequenceCheck(getCart, UNMATCHED),
  async 'check that all came'(call, { addCartMock }) {
    addCartMock();
    assert.throws(call, /\/cart/);
    await getCart();
    call();
  },
  async 'start afresh'(call, { addCartMock }) {
    addCartMock({ times: Infinity });
    assert.equal(await getCart(), 204);
    await createSequenceCheck(getCart, UNMATCHED)(call);
  },
  'keep off the network': assertNetworkBlocked,

  'answer with JSON': createSequenceCheck(getCart, '{"items":2}', getCart, '{"items":2}'),
  'read the path': createSequenceCheck(() => sendRequest('/users/7'), '7'),
  'read the body': createSequenceCheck(() => postUser('{"name":"Ada"}'), 'Ada'),
  async 'override one answer'(call, { addCartMock }) {
    addCartMock();
    await createSequenceCheck(getCart, 503, getCart, 204)(call);
  },
  'answer a GraphQL query': createSequenceCheck(
    ...[() => sendPost('/graphql', '{"query":"query Carts { id }"}', JSON_HEADERS), UNMATCHED],
    ...[() => sendPost('/graphql', '{"query":"query Cart { id }"}', JSON_HEADERS), '{"data":{}}'],
  ),
  'fail the network': createRejectionCheck(TypeError),
  async 'watch requests'(call, { addCartMock, seen }) {
    addCartMock();
    await createSequenceCheck(getCart, 204)(call);
    while (seen.length === 0) await new Promise(setImmediate);
    assert.deepEqual(seen, ['GET']);
  },
  'drop the overrides': (call, tool) => CHECKS['start afresh'](call, tool),
  'refuse other requests': assertNetworkBlocked,
};

/** Compiles the code in a table cell to a function, with the properties of `scope` as variables. */
function compileCell(cell, scope) {
  const evaluateCell = new Function(...Object.keys(scope), `return ${cell.slice(1, -1)}`);
  return () => evaluateCell(...Object.values(scope));
}

const LIBRARY_RUNNERS = {
  nock: (row) =>
    withNock((nock) => {
      const api = nock(SHOP_ORIGIN);
      const addCartMock = ({ times = 1 } = {}) => api.get('/cart').times(Math.min(times, 9)).reply(204);
      if (row.nock.includes('disableNetConnect')) nock.enableNetConnect();
      const interceptor = row.nock.includes('interceptor') && api.get('/cart');
      if (interceptor) interceptor.reply(204);
      return CHECKS[row.To](compileCell(row.nock, { nock, api, interceptor, setTimeout }), {
        addCartMock,
        verify: () => api.done(),
      });
    }),
  async msw(row, t) {
    const [mocks, seen] = [setupServer(), []];
    t.mock.method(console, 'error', () => {});
    t.after(() => mocks.close());
    if (!row.msw.includes('listen')) mocks.listen({ onUnhandledFrame: 'error' });
    const addCartMock = () => mocks.use(msw.http.get('*/cart', () => new Response(null, { status: 204 })));
    await CHECKS[row.To](compileCell(row.msw, { ...msw, graphql, mocks, seen }), { addCartMock, seen });
  },
};

for (const [library, runWithLibrary] of Object.entries(LIBRARY_RUNNERS)) {
  for (const row of readTable('from-nock.md', library)) {
    test(`${library}: ${row.To}`, (t) => runWithLibrary(row, t));

    testEachMode(`the http-sparring equivalent of ${library}: ${row.To}`, (forked) =>
      withServer({ capture: 'api.shop.test', forked }, async (server) => {
        const seen = [];
        const addCartMock = (options?) => server.route('GET /cart', { status: 204 }, options);
        const expectation = row['http-sparring'].includes('expectation') && server.expect('/cart', 'ok');
        const scope = { server, seen, expectation, serve: (options) => serve({ ...options, forked }) };
        await CHECKS[row.To](compileCell(row['http-sparring'], scope), {
          addCartMock,
          seen,
          verify: server.verify,
        });
        // Some checks deliberately send one more request than the expectation allows.
        await server
          .close()
          .catch((error) => assert.match(error.message, /^GET \/cart was received once more than expected/));
      }),
    );
  }
}
