// Runs the server code in docs/timeouts.md against real clients with that page's options, and checks its tables.
// With UPDATE_DOCS=1 it rewrites them. If a client's version differs from the documented one, it checks only whether
// there is an error.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import http from 'node:http';
import { describe, test } from 'node:test';
import axios from 'axios';
import got from 'got';
import { withServer } from 'http-sparring';
import { Agent, request } from 'undici';
import { waitForEvent } from '../support/events.ts';
import { CURL_VERSION, NODE_VERSION, getPackageVersion } from './audit-clients.ts';
import { readTable, IS_UPDATING_DOCS, writeTable } from '../support/doc-table.ts';

const PAGE = 'timeouts.md';
const SUCCESS_CELL = 'no error';
const CLOSED_CELL = 'closes it';
const [POOL_IDLE_ROW, SERVER_IDLE_ROW] = ['idle in the pool', 'idle, at the server'];
const UPLOAD_BODY = Buffer.alloc(32 * 1024 * 1024);

/** Ends the run of a client that does not time out. The timeline then records that the server closed the connection. */
const SERVER_TIMEOUT = '20s';

const stripBackticks = (cell = '') => cell.replaceAll('`', '');
const evaluateOptions = (code) => new Function('http', `return { ${code} }`)(http);

/** Creates a client that runs in this process. `createSender(options)` returns the function that sends one request. */
const createInProcessClient =
  (createSender) =>
  async (code, { url, body, requestCount }) => {
    const sendRequest = createSender(evaluateOptions(code));
    try {
      for (let remaining = requestCount; remaining > 0; remaining--) {
        await sendRequest(url, { method: body ? 'POST' : 'GET', body });
        // A connection returns to the pool one event-loop iteration after its response.
        await new Promise(setImmediate);
      }
      return SUCCESS_CELL;
    } catch (error) {
      if (error instanceof DOMException) return `\`${error.name}\``;
      const code = error.name === 'TypeError' ? error.cause.code : error.code;
      return error.event ? `\`${code}\`, \`${error.event}\`` : `\`${code}\``;
    }
  };

const CLIENTS = {
  fetch: createInProcessClient(({ signal, ...options }) => {
    const dispatcher = new Agent(options);
    return async (url, init) => (await fetch(url, { ...init, signal, dispatcher })).text();
  }),
  undici: createInProcessClient(({ signal, ...options }) => {
    const dispatcher = new Agent(options);
    return async (url, init) => (await request(url, { ...init, signal, dispatcher })).body.text();
  }),
  axios: createInProcessClient(
    (options) =>
      (url, { method, body }) =>
        axios(url, { method, data: body, ...options }),
  ),
  got: createInProcessClient(
    (options) => (url, init) => got(url, { ...init, retry: { limit: 0 }, ...options }),
  ),
  curl: (code, { url, body, requestCount, caFile }) =>
    new Promise((resolve, reject) => {
      const args = ['-s', '--http1.1', '--cacert', caFile, ...code.split(' ').filter(Boolean)];
      if (body) args.push('--data-binary', '@-');
      const { stdin } = execFile('curl', [...args, ...Array(requestCount).fill(url)], (error) => {
        if (typeof error?.code === 'string') reject(error);
        else resolve(error ? `exit ${error.code}` : SUCCESS_CELL);
      });
      stdin.end(body);
    }),
};

const VERSIONS = {
  fetch: NODE_VERSION,
  undici: getPackageVersion('undici'),
  axios: getPackageVersion('axios'),
  got: getPackageVersion('got'),
  curl: CURL_VERSION,
};

const SERVER_CODE_ROWS = readTable(PAGE, 'lines');
const CLIENT_OPTION_ROWS = readTable(PAGE, 'options');

/** Runs `serverCode`, and returns what `client` reports when it has its option for `timeout` set. */
function observeClient(client, timeout, serverCode) {
  const row = CLIENT_OPTION_ROWS.find(({ Timeout }) => Timeout === timeout) ?? {};
  const code = stripBackticks(row[client === 'fetch' || client === 'undici' ? 'fetch, undici' : client]);
  if (timeout === POOL_IDLE_ROW && !code) return '';
  return withServer({ https: { trust: true }, timeout: SERVER_TIMEOUT }, async (server) => {
    await new Function('server', `return (async () => ${stripBackticks(serverCode)})()`)(server);
    const closeEvent = timeout === POOL_IDLE_ROW && waitForEvent(server, 'connection-close');
    const startTime = performance.now();
    const report = await CLIENTS[client](code, {
      url: server.url('/', { scheme: timeout === 'handshake' ? 'https' : 'http' }),
      body: timeout === 'write' ? UPLOAD_BODY : undefined,
      requestCount: timeout === SERVER_IDLE_ROW ? 2 : 1,
      caFile: server.tls.caFile,
    });
    if (closeEvent) assert.deepEqual([report, (await closeEvent).reason], [SUCCESS_CELL, 'client']);
    const elapsedMs = performance.now() - startTime;
    if (timeout !== SERVER_IDLE_ROW && (closeEvent || report !== SUCCESS_CELL)) {
      assert.ok(
        elapsedMs > 1400,
        `${client} reported ${report} after ${elapsedMs} ms, which is too early for a timeout of 2 s`,
      );
      assert.doesNotMatch(server.timeline(), /the server's timeout/, `${client} did not time out`);
    }
    return closeEvent ? CLOSED_CELL : report;
  });
}

const observeAllClients = async (timeout, serverCode) =>
  Object.fromEntries(
    await Promise.all(
      Object.keys(CLIENTS).map(async (client) => [client, await observeClient(client, timeout, serverCode)]),
    ),
  );

if (IS_UPDATING_DOCS) {
  test('the tables are rewritten', async () => {
    const table = [];
    for (const { Timeout, 'Trips it': serverCode } of SERVER_CODE_ROWS)
      table.push({ Timeout, ...(await observeAllClients(Timeout, serverCode)) });
    await writeTable(PAGE, 'reports', table);
    await writeTable(PAGE, 'versions', [VERSIONS]);
    assert.deepEqual(readTable(PAGE, 'reports'), table);
  });
} else {
  const [documentedVersions] = readTable(PAGE, 'versions');
  const reports = readTable(PAGE, 'reports');
  // These tests can run concurrently: they only wait, and a busy thread cannot make a timeout fire too early.
  describe('server code that triggers a timeout', { concurrency: true }, () => {
    for (const { Timeout, 'Trips it': serverCode } of SERVER_CODE_ROWS) {
      test(Timeout, async () => {
        const documentedRow = reports.find((row) => row.Timeout === Timeout);
        for (const [client, observed] of Object.entries(await observeAllClients(Timeout, serverCode))) {
          const normalizeCell = (cell) =>
            documentedVersions[client] === VERSIONS[client] ? cell : cell === SUCCESS_CELL;
          assert.equal(
            normalizeCell(observed),
            normalizeCell(documentedRow[client]),
            `${client} reported ${observed}, but the table has ${documentedRow[client]}`,
          );
        }
      });
    }
  });
  describe('server code that does not trigger a timeout', () => {
    for (const { Timeout, 'Does not': serverCode } of SERVER_CODE_ROWS.filter((row) => row['Does not'])) {
      // Run one large upload at a time, so that no client's timeout elapses while another client blocks the thread.
      describe(Timeout, { concurrency: Timeout !== 'write' }, () => {
        for (const client of Object.keys(CLIENTS))
          test(client, async () =>
            assert.equal(await observeClient(client, Timeout, serverCode), SUCCESS_CELL),
          );
      });
    }
  });
}
