// Workloads of a given size, each run on a new server as a test would run it. Each workload checks its results.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import http from 'node:http';
import { text } from 'node:stream/consumers';
import { echoBody, createPayload } from '../clients/bulk.js';
import { openSocket, sendPipelined } from '../clients/pipeline.js';
import { startServer } from '../servers/sparring.js';

const createNumberedStrings = (count, prefix) =>
  Array.from({ length: count }, (_, index) => `${prefix}${index}`);
const fetchBodies = async (server, paths) =>
  (await sendPipelined(await openSocket(server.port), paths)).bodies;

const URLENCODED = 'application/x-www-form-urlencoded';

async function sendPost({ address, port }, path, headers, body) {
  const request = http.request({ host: address, port, path, method: 'POST', headers, agent: false });
  const [response] = await once(request.end(body), 'response');
  return text(response);
}

/** Sends `count` requests, and returns the last result of `readLength`. */
async function readAfterEachExchange(server, count, readLength) {
  let length;
  server.exchanges$.subscribe(() => (length = readLength()));
  await fetchBodies(server, createNumberedStrings(count, '/items/'));
  assert.equal(server.stats.requests, count);
  return length;
}

const WORKLOADS = {
  /** Sends each request, and then consumes it from the journal with `nextRequest()`. */
  async requests(server, count) {
    const paths = createNumberedStrings(count, '/repeat/1/');
    assert.deepEqual(await fetchBodies(server, paths), createNumberedStrings(count, ''));
    for (const path of paths) assert.equal((await server.nextRequest()).path, path);
  },
  /** Adds each route, and then requests it once. */
  async routes(server, count) {
    const paths = createNumberedStrings(count, '/items/');
    for (const path of paths) server.route(`GET ${path}`, path);
    assert.deepEqual(await fetchBodies(server, paths), paths);
  },
  /** All expectations share one path, like the pages of a list. They are met in the order in which they were added. */
  async expectations(server, count) {
    const targets = createNumberedStrings(count, '/items?page=');
    for (const target of targets) server.expect(`GET ${target}`, target);
    assert.deepEqual(await fetchBodies(server, targets), targets);
    server.verify();
  },
  /** All routes share one path. The newest route is tried first, and the oldest is requested first. */
  async pages(server, count) {
    const targets = createNumberedStrings(count, '/items?limit=10&page=');
    for (const target of targets) server.route(`GET ${target}`, target);
    assert.deepEqual(await fetchBodies(server, targets), targets);
  },
  /** All waits are pending at once, and their requests arrive in reverse order. */
  async waits(server, count) {
    const paths = createNumberedStrings(count, '/repeat/1/');
    const waits = Promise.all(paths.map((path) => server.nextRequest(path, { timeout: '5m' })));
    await fetchBodies(server, paths.toReversed());
    const receivedPaths = (await waits).map(({ path }) => path);
    assert.deepEqual(receivedPaths, paths);
  },
  /** One forwarded request has `count` header lines, and its Connection header has three times as many tokens. */
  async 'connection-tokens'(server, count) {
    const backend = await startServer({ address: server.address });
    server.route('/*', { forward: backend.server.origin });
    const socket = await openSocket(server.port);
    socket.write(
      `GET /status/204 HTTP/1.1\r\nHost: localhost\r\nConnection: ${'t,'.repeat(3 * count)}close\r\n${'h:1\r\n'.repeat(count)}\r\n`,
    );
    assert.match((await socket.toArray()).join(''), /^HTTP\/1.1 204 /);
    await backend.close();
  },
  /** One expectation lists all the query names, and one request contains them all. */
  async 'query names'(server, count) {
    const query = Object.fromEntries(createNumberedStrings(count, 'k').map((name) => [name, '1']));
    server.expect({ path: '/search', query }, 'ok');
    assert.deepEqual(await fetchBodies(server, [`/search?${new URLSearchParams(query)}`]), ['ok']);
  },
  async 'form fields'(server, count) {
    const form = Object.fromEntries(createNumberedStrings(count, 'k').map((name) => [name, '1']));
    server.expect({ path: '/form', form }, 'ok');
    assert.equal(
      await sendPost(server, '/form', { 'Content-Type': URLENCODED }, `${new URLSearchParams(form)}`),
      'ok',
    );
  },
  /** Each header is an array in the pattern, and so is compared line by line. */
  async headers(server, count) {
    const headers = Object.fromEntries(createNumberedStrings(count, 'h').map((name) => [name, ['1']]));
    server.expect({ path: '/headers', headers }, 'ok');
    assert.equal(await sendPost(server, '/headers', headers, ''), 'ok');
  },
  /** Only the last name differs, so the explanation of the mismatch compares all the names again. */
  async 'names in a miss'(server, count) {
    const query = Object.fromEntries(createNumberedStrings(count, 'k').map((name) => [name, '1']));
    server.route({ path: '/search', query: { ...query, last: '1' } }, 'ok', { optional: true });
    const explanation = await sendPost(server, `/search?${new URLSearchParams(query)}`, {}, '');
    assert.match(explanation, /query\.last/);
  },
  /** All credentials are in one request body, and `snapshot()` redacts them. */
  async credentials(server, count) {
    server.route('/login', 'ok');
    await sendPost(server, '/login', {}, createNumberedStrings(count, 'password=').join('&'));
    assert.equal(server.requests[0].snapshot().body.split('REDACTED').length - 1, count);
  },
  /** All waits are pending at once, for one path. */
  async 'waits for one path'(server, count) {
    const paths = Array(count).fill('/repeat/1/x');
    const waits = Promise.all(paths.map((path) => server.nextRequest(path, { timeout: '5m' })));
    await fetchBodies(server, paths);
    assert.equal(new Set(await waits).size, count);
  },
  /** Each wait has to skip the older requests for its path that no wait consumes. */
  async 'waits behind other requests'(server, count) {
    const targets = Array.from({ length: count }, (_, index) => `/repeat/1/x?parity=${index % 2}`);
    await fetchBodies(server, targets);
    for (let index = 1; index < count; index += 2)
      assert.equal((await server.nextRequest('/repeat/1/x?parity=1')).target, targets[index]);
  },
  /** Reads `route.requests` after each request. */
  async 'reads of route.requests'(server, count) {
    const route = server.route('GET /items/:id', 'ok');
    assert.equal(await readAfterEachExchange(server, count, () => route.requests.length), count);
  },
  /** Reads `server.requests` and `server.exchanges` after each request. */
  async 'reads of the journal'(server, count) {
    server.route('GET /items/:id', 'ok');
    const readLength = () => Math.min(server.requests.length, server.exchanges.length);
    assert.equal(await readAfterEachExchange(server, count, readLength), count);
  },
  /** All subscribers subscribe, receive one request, and unsubscribe. */
  async subscriptions(server, count) {
    let callCount = 0;
    const subscriptions = Array.from({ length: count }, () => server.requests$.subscribe(() => callCount++));
    await fetchBodies(server, ['/repeat/1/x']);
    await server.nextRequest();
    for (const subscription of subscriptions) subscription.unsubscribe();
    assert.equal(callCount, count);
  },
  /** A handler adds an object to `state` for each request. */
  async 'objects in state'(server, count, state) {
    server.route('GET /items/:id', ({ params }, { state }) => String(state.items.push({ id: params.id })));
    for (const path of createNumberedStrings(count, '/items/')) await (await fetch(server.url(path))).text();
    assert.equal(state.items.length, count);
  },
  async body(server, size) {
    await echoBody(server.port, createPayload(size));
    assert.equal(server.requests[0].body.length, size);
  },
};

/** Returns the milliseconds that the workload takes, excluding the server's start and close. */
export async function timeWorkload(subject, kind, size) {
  const state = kind === 'objects in state' ? { items: [] } : undefined;
  const { server } = await startServer({ ...subject, state });
  // Warm up first. A new worker runs unoptimized code, which would slow the small size and so understate the ratio.
  await fetchBodies(server, createNumberedStrings(3000, '/repeat/1/'));
  server.reset();
  globalThis.gc();
  const startTime = performance.now();
  await WORKLOADS[kind](server, size, state);
  const elapsedMs = performance.now() - startTime;
  await server.close();
  return elapsedMs;
}
