// Back-offs, heartbeats and expiry, in real clients with their own settings.
import { deepEqual, equal, ok, rejects } from 'node:assert/strict';
import dns from 'node:dns';
import { once } from 'node:events';
import { isIP } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Octokit } from '@octokit/core';
import { retry as retryPlugin } from '@octokit/plugin-retry';
import got from 'got';
import { JSDOM } from 'jsdom';
import ky from 'ky';
import { concatMap, debounceTime, defer, firstValueFrom, retry, Subject, timeout } from 'rxjs';
import Stripe from 'stripe';
import { EventSource } from 'undici';
import WebSocket from 'ws';
import { assertDuration, getRequestIntervals, describeInBothSetups } from './harness.js';

const createFailuresThenSuccess = (count, status = 503) => [
  ...Array(count).fill({ status }),
  { json: { id: 'done' } },
];
const createRetryAfterAnswers = (seconds) => [
  { status: 429, headers: { 'Retry-After': `${seconds}` } },
  { json: {} },
];
const fetchText = async (url) => (await fetch(url)).text();

function assertRequestIntervals(server, expectedIntervalsMs, earlyToleranceMs) {
  const intervals = getRequestIntervals(server);
  equal(intervals.length, expectedIntervalsMs.length);
  for (const [index, interval] of intervals.entries())
    assertDuration(interval, expectedIntervalsMs[index], earlyToleranceMs);
}

function defineBackOffTests(test) {
  test('got backs off for 1, 2, 4, 8 and 16 s', async (server) => {
    server.route('/it', createFailuresThenSuccess(5));
    await got(server.url('/it'), { retry: { limit: 5 } });
    assertRequestIntervals(server, [1000, 2000, 4000, 8000, 16_000]);
  });

  test('ky backs off for 0.3 s, and doubles the delay for each retry', async (server) => {
    server.route('/it', createFailuresThenSuccess(7, 502));
    await ky(server.url('/it'), { retry: 7 });
    assertRequestIntervals(server, [300, 600, 1200, 2400, 4800, 9600, 19_200]);
  });

  for (const [name, get] of Object.entries({ got, ky })) {
    test(`${name} waits for the number of seconds in Retry-After`, async (server) => {
      server.route('/it', createRetryAfterAnswers(120));
      await get(server.url('/it'));
      assertRequestIntervals(server, [120_000]);
    });

    test(`${name} waits until the date in Retry-After`, async (server) => {
      await sleep(600_000);
      const headers = { 'Retry-After': new Date(Date.now() + 120_000).toUTCString() };
      server.route('/it', [{ status: 503, headers }, 'ok']);
      await get(server.url('/it'));
      const latenessMs = server.requests[1].receivedAt - Date.parse(headers['Retry-After']);
      // The two clocks that are compared here can drift apart.
      assertDuration(latenessMs, 0, 50);
    });
  }

  test('Octokit backs off for 1, 4 and 9 s', async (server) => {
    server.route('GET /user', createFailuresThenSuccess(3, 500));
    await new (Octokit.plugin(retryPlugin))({ baseUrl: server.origin }).request('GET /user');
    assertRequestIntervals(server, [1000, 4000, 9000]);
  });
}

/** Blocks DNS lookups during `callback`, so an uncaptured request reaches no host. A captured host needs no lookup. */
async function withStripe(callback) {
  const { lookup } = dns;
  dns.lookup = (name, ...rest) =>
    isIP(name) ? lookup(name, ...rest) : queueMicrotask(() => rest.at(-1)(new Error(`Looked up ${name}.`)));
  const stripe = new Stripe('sk_test_example', { host: 'api.stripe.test', telemetry: false });
  try {
    return await callback(() => stripe.paymentIntents.create({ amount: 5, currency: 'eur' }));
  } finally {
    dns.lookup = lookup;
  }
}

function defineStripeTests(test) {
  test('backs off for at least 0.5 s before each of two retries', (server) =>
    withStripe(async (createPayment) => {
      server.route('POST /v1/payment_intents', [
        ...Array(2).fill({ status: 503, json: { error: {} } }),
        { json: {} },
      ]);
      await createPayment();
      assertRequestIntervals(server, [500, 500]);
    }));

  test('accepts a reply after 78 s, and retries after a timeout of 80 s', (server) =>
    withStripe(async (createPayment) => {
      server.route('POST /v1/payment_intents', [
        { json: {}, delay: '78s' },
        { json: {}, delay: '90s' },
        { json: {} },
      ]);
      await createPayment();
      await createPayment();
      assertRequestIntervals(server, [78_000, 80_500]);
    }));
}

function defineRxjsTests(test) {
  test('timeout(30_000) emits a reply that takes 28 s, and errors for one that takes 31 s', async (server) => {
    const sendRequest = (path) => firstValueFrom(defer(() => fetch(server.url(path))).pipe(timeout(30_000)));
    equal((await sendRequest('/delay/28')).status, 200);
    const startTime = Date.now();
    await rejects(sendRequest('/delay/31'), { name: 'TimeoutError' });
    assertDuration(Date.now() - startTime, 30_000);
  });

  test('retry waits for its delay', async (server) => {
    server.route('/it', [...Array(2).fill({ fault: { at: 'head', effect: 'close' } }), 'ok']);
    equal(
      await firstValueFrom(defer(() => fetchText(server.url('/it'))).pipe(retry({ delay: 20_000 }))),
      'ok',
    );
    assertRequestIntervals(server, [20_000, 20_000]);
  });

  test('debounceTime sends a request only for the last input', async (server) => {
    const queries$ = new Subject();
    const fetchResults = (text) => fetchText(server.url(`/repeat/1/${text}`));
    const firstResult = firstValueFrom(queries$.pipe(debounceTime(30_000), concatMap(fetchResults)));
    const startTime = performance.timeOrigin + performance.now();
    for (const text of ['c', 'ca', 'cat']) {
      queries$.next(text);
      await sleep(28_000);
    }
    deepEqual([await firstResult, server.requests.length], ['cat', 1]);
    assertDuration(server.requests[0].receivedAt - startTime, 2 * 28_000 + 30_000, 1);
  });
}

/** Resolves after 30 s without a heartbeat. `subscribe` receives the function to call on each heartbeat. */
function waitForHeartbeatTimeout(subscribe) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, 30_000);
    subscribe(() => timer.refresh());
  });
}

async function* generateHeartbeats(count, createMessage) {
  for (let beat = 1; beat <= count; beat++) {
    await sleep(28_000);
    yield createMessage(beat);
  }
  await new Promise(() => {});
}

function defineStreamTests(test) {
  test('ws misses a heartbeat, and reconnects', async (server) => {
    server.route('/live', {
      async websocket(socket) {
        for await (const beat of generateHeartbeats(3, String)) socket.send(beat);
      },
    });
    const received = [];
    for (let attempt = 0; attempt < 2; attempt++) {
      const socket = new WebSocket(server.url('/live', { scheme: 'ws' }));
      await once(socket, 'open');
      await waitForHeartbeatTimeout((onHeartbeat) =>
        socket.on('message', (data) => onHeartbeat(received.push(String(data)))),
      );
      socket.terminate();
      await sleep(5000);
    }
    deepEqual(received, ['1', '2', '3', '1', '2', '3']);
    assertRequestIntervals(server, [3 * 28_000 + 30_000 + 5000]);
  });

  test('ws receives a pong for each ping, for an hour', async (server) => {
    server.route('/live', { websocket: 'echo' });
    const socket = new WebSocket(server.url('/live', { scheme: 'ws' }));
    await once(socket, 'open');
    let [pingCount, pongCount] = [0, 0];
    socket.on('pong', () => pongCount++);
    await new Promise((resolve) => {
      const interval = setInterval(() => {
        if (pongCount < pingCount || pingCount === 120) resolve(clearInterval(interval));
        else socket.ping(++pingCount);
      }, 30_000);
    });
    socket.terminate();
    deepEqual([pingCount, pongCount], [120, 120]);
  });

  test('an event stream misses a heartbeat', async (server) => {
    server.route('/live', () => ({ sse: generateHeartbeats(3, (beat) => ({ data: `${beat}` })) }));
    const startTime = Date.now();
    const source = new EventSource(server.url('/live'));
    const received = [];
    await waitForHeartbeatTimeout(
      (onHeartbeat) => (source.onmessage = ({ data }) => onHeartbeat(received.push(data))),
    );
    source.close();
    deepEqual(received, ['1', '2', '3']);
    assertDuration(Date.now() - startTime, 3 * 28_000 + 30_000);
  });

  test('an event stream reconnects after the delay in its retry field', async (server) => {
    server.route('/live', [{ sse: [{ id: '7', data: 'a', retry: 45_000 }] }, { sse: [{ data: 'b' }] }]);
    const source = new EventSource(server.url('/live'));
    await new Promise((resolve) => (source.onmessage = ({ data }) => data === 'b' && resolve()));
    source.close();
    equal(server.requests[1].headers['last-event-id'], '7');
    assertRequestIntervals(server, [45_000]);
  });
}

function defineOtherTests(test) {
  test('a token is refreshed after an hour, and not before', async (server) => {
    server.route('/token', () => ({
      json: { token: server.requests.length, expires: Date.now() + 3_600_000 },
    }));
    let cached;
    const getToken = async () => {
      if (!cached || new Date() >= new Date(cached.expires))
        cached = JSON.parse(await fetchText(server.url('/token')));
      return cached.token;
    };
    const firstToken = await getToken();
    await sleep(3_590_000);
    equal(await getToken(), firstToken);
    await sleep(10_000);
    equal(await getToken(), firstToken + 1);
    assertRequestIntervals(server, [3_600_000]);
  });

  test("jsdom's XMLHttpRequest receives a reply at 28 s, and times out at 30 s", async (server) => {
    const { window } = new JSDOM('', { url: server.uri });
    const sendRequest = (path) =>
      new Promise((resolve) => {
        const request = Object.assign(new window.XMLHttpRequest(), { timeout: 30_000 });
        for (const type of ['load', 'timeout', 'error']) request.addEventListener(type, () => resolve(type));
        request.open('GET', path);
        request.send();
      });
    equal(await sendRequest('/delay/28'), 'load');
    const startTime = Date.now();
    equal(await sendRequest('/delay/31'), 'timeout');
    assertDuration(Date.now() - startTime, 30_000);
    ok(window.performance.now() >= 58_000);
    window.close();
  });
}

export function defineClientTests(runner) {
  describeInBothSetups(runner, 'back-offs', {}, defineBackOffTests);
  describeInBothSetups(
    runner,
    "Stripe's SDK",
    { capture: 'api.stripe.test', timeout: Infinity },
    defineStripeTests,
  );
  describeInBothSetups(runner, 'RxJS', {}, defineRxjsTests);
  describeInBothSetups(runner, 'streams', {}, defineStreamTests);
  describeInBothSetups(runner, 'token expiry and jsdom', {}, defineOtherTests);
}
