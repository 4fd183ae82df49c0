// Each timeout of docs/timeouts.md, set to 30 s, for each client that has it. A control case stays just below 30 s.
import { equal, rejects } from 'node:assert/strict';
import http from 'node:http';
import https from 'node:https';
import { setImmediate as waitForImmediate, setTimeout as sleep } from 'node:timers/promises';
import axios from 'axios';
import got from 'got';
import ky from 'ky';
import { filter, firstValueFrom } from 'rxjs';
import { Agent, fetch as packagedFetch, request } from 'undici';
import { assertDuration, describeInBothSetups } from './harness.js';

const [POOL_IDLE, SERVER_IDLE] = ['idle in the pool', 'idle, at the server'];
const UPLOAD_BODY = Buffer.alloc(32 * 2 ** 20);

/** undici's timers count ticks of half a second, and the first tick may have partly elapsed. */
const UNDICI_TICK_MS = 500;

const createFaultSetup = (at, effect, delay) => (server) =>
  server.route('/', { body: 'ok', fault: { at, effect, delay } });
const createThrottleSetup = (chunkCount) => (server) =>
  server.route('/', { body: 'x'.repeat(chunkCount), throttle: { bytes: 1, every: '7s' } });

/**
 * For each timeout, the server setup that triggers it, and that of its control case. The controls with a larger margin
 * include real work, which takes real time.
 */
const SETUPS_BY_TIMEOUT = {
  connect: [
    (server) => server.goOffline({ effect: 'hang' }),
    async (server) => {
      server.route('/', 'ok');
      await server.goOffline({ effect: 'hang' });
      void sleep(22_000).then(server.goOnline);
    },
  ],
  handshake: [
    (server) => server.failConnections({ at: 'handshake', effect: 'hang' }),
    (server) => {
      server.route('/', 'ok');
      server.failConnections({ at: 'handshake', effect: 'pause', delay: '28s' });
    },
  ],
  write: [createFaultSetup('upload', 'hang'), createFaultSetup('upload', 'pause', '25s')],
  'first byte': [createFaultSetup('head', 'hang'), createFaultSetup('head', 'pause', '28s')],
  'between bytes': [createFaultSetup('body', 'hang'), createFaultSetup('body', 'pause', '28s')],
  total: [createThrottleSetup(6), createThrottleSetup(5)],
  [POOL_IDLE]: [(server) => server.route('/', { body: 'ok', headers: { 'Keep-Alive': null } })],
  [SERVER_IDLE]: [
    (server) => server.route('/', ['ok', { fault: { at: 'head', effect: 'close' } }, 'ok']),
    (server) => server.route('/', { body: 'ok', keepAlive: false }),
  ],
};

/** Inside Jest, the built-in fetch belongs to another realm, and drops the codes of an undici Agent's errors. */
const fetchWithAgentSupport = globalThis.fetch instanceof Function ? globalThis.fetch : packagedFetch;

function sendWithNodeHttp(url, { body, ...options }) {
  return new Promise((resolve, reject) => {
    const outgoing = (url.startsWith('https') ? https : http).request(url, options, (response) =>
      response.on('error', reject).on('end', resolve).resume(),
    );
    if (options.timeout)
      outgoing.on('timeout', () => outgoing.destroy(Object.assign(new Error(), { code: 'timeout' })));
    outgoing.on('error', reject).end(body);
  });
}

/** Each takes the client's options, and returns a function that sends one request. */
const CLIENT_FACTORIES = {
  fetch({ signal, ...options }) {
    const dispatcher = new Agent(options);
    return async (url, init) => (await fetchWithAgentSupport(url, { ...init, signal, dispatcher })).text();
  },
  undici({ signal, ...options }) {
    const dispatcher = new Agent(options);
    return async (url, init) => (await request(url, { ...init, signal, dispatcher })).body.text();
  },
  axios:
    (options) =>
    (url, { method, body }) =>
      axios(url, { method, data: body, ...options }),
  got: (options) => (url, init) => got(url, { ...init, retry: { limit: 0 }, ...options }),
  ky: (options) => (url, init) => ky(url, { ...init, retry: 0, ...options }).text(),
  'node:http': (options) => (url, init) => sendWithNodeHttp(url, { ...init, ...options }),
};

/**
 * The options and reports of the clients that have no column in docs/timeouts.md. ky connects through fetch, whose
 * connect timeout is 10 s.
 */
const UNDOCUMENTED_CLIENTS = {
  ky: {
    write: ['timeout: 2000', 'TimeoutError'],
    'first byte': ['timeout: 2000', 'TimeoutError'],
    total: ['timeout: false, signal: AbortSignal.timeout(2000)', 'TimeoutError'],
    [SERVER_IDLE]: ['', 'UND_ERR_SOCKET'],
  },
  'node:http': {
    connect: ['timeout: 2000', 'timeout'],
    handshake: ['timeout: 2000', 'timeout', 2],
    write: ['timeout: 2000', 'timeout', 2],
    'first byte': ['timeout: 2000', 'timeout'],
    'between bytes': ['timeout: 2000', 'timeout'],
    total: ['signal: AbortSignal.timeout(2000)', 'ABORT_ERR'],
    [POOL_IDLE]: ['agent: new http.Agent({ keepAlive: true, timeout: 2000 })', 'closes it'],
    [SERVER_IDLE]: ['', 'ECONNRESET'],
  },
};

function formatErrorReport(error) {
  // ky wraps the error of fetch.
  if (error.name === 'NetworkError') return formatErrorReport(error.cause);
  if (error.name === 'TimeoutError' && !error.event) return error.name;
  const code = error.name === 'TypeError' ? error.cause.code : error.code;
  return error.event ? `${code}, ${error.event}` : code;
}

async function measureRequest(server, client, timeout, setUpServer, optionsSource) {
  await setUpServer(server);
  const closed = firstValueFrom(server.events$.pipe(filter(({ type }) => type === 'connection-close')), {
    defaultValue: undefined,
  });
  const startTime = performance.now();
  const send = CLIENT_FACTORIES[client](
    new Function('http', `return { ${optionsSource.replaceAll('2000', '30_000')} }`)(http),
  );
  const url = server.url('/', { scheme: timeout === 'handshake' ? 'https' : 'http' });
  let report = 'no error';
  try {
    for (
      let remainingRequests = timeout === SERVER_IDLE ? 2 : 1;
      remainingRequests > 0;
      remainingRequests--
    ) {
      await send(url, timeout === 'write' ? { method: 'POST', body: UPLOAD_BODY } : { method: 'GET' });
      // A connection returns to the pool one event-loop iteration after its response.
      await waitForImmediate();
    }
    if (timeout === POOL_IDLE && (await closed).reason === 'client') report = 'closes it';
  } catch (error) {
    report = formatErrorReport(error);
  }
  return { report, elapsedMs: performance.now() - startTime };
}

/** `tables` has the `options` and `reports` tables of docs/timeouts.md. */
export function defineTimeoutTests(runner, tables) {
  const getCell = (table, timeout, column) =>
    tables[table].find(({ Timeout }) => Timeout === timeout)?.[column].replaceAll('`', '') ?? '';
  const getDocumentedCase = (client, timeout) => [
    getCell('options', timeout, client === 'fetch' || client === 'undici' ? 'fetch, undici' : client),
    getCell('reports', timeout, client),
  ];
  const options = { https: { trust: true }, timeout: Infinity };
  describeInBothSetups(runner, 'timeouts', options, (test) => {
    for (const { Timeout: timeout } of tables.reports) {
      if (timeout === 'connect' && process.platform === 'win32') continue;
      const [setUpTimeout, setUpControl] = SETUPS_BY_TIMEOUT[timeout];
      for (const client of Object.keys(CLIENT_FACTORIES)) {
        // Node ignores one expiry of a socket's timeout while a write is pending, so some cases take two periods.
        const [optionsSource, expectedReport, maxPeriodCount = 1] = UNDOCUMENTED_CLIENTS[client]
          ? (UNDOCUMENTED_CLIENTS[client][timeout] ?? [])
          : getDocumentedCase(client, timeout);
        if (!expectedReport) continue;
        test(`${client}, ${timeout}: ${expectedReport}`, async (server) => {
          const { report, elapsedMs } = await measureRequest(
            server,
            client,
            timeout,
            setUpTimeout,
            optionsSource,
          );
          equal(report, expectedReport);
          if (timeout !== SERVER_IDLE)
            assertDuration(
              elapsedMs,
              30_000 * maxPeriodCount,
              30_000 * (maxPeriodCount - 1) + UNDICI_TICK_MS,
            );
        });
        if (!setUpControl) continue;
        test(`${client}, ${timeout}: no error just below the timeout`, async (server) => {
          const { report, elapsedMs } = await measureRequest(
            server,
            client,
            timeout,
            setUpControl,
            optionsSource,
          );
          equal(report, 'no error');
          if (timeout !== SERVER_IDLE) assertDuration(elapsedMs, 28_000, 7000);
        });
      }
    }

    test("fetch's default timeout is 300 s", async (server) => {
      server.route('/late', { body: 'in time', delay: '297s' });
      equal(await (await fetch(server.url('/late', { scheme: 'http' }))).text(), 'in time');
      const startTime = Date.now();
      await rejects(
        fetch(server.url('/fault/head/hang', { scheme: 'http' })),
        (error) => error.cause.code === 'UND_ERR_HEADERS_TIMEOUT',
      );
      assertDuration(Date.now() - startTime, 300_000, UNDICI_TICK_MS);
    });
  });
}
