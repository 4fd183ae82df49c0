// Ten small clients, each with a common bug and a fixed variant, and a test that asserts only an invariant.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { catchError, concat, concatMap, EMPTY, from, map, mergeMap, of, switchMap, timer } from 'rxjs';
import { createClient } from '../support/protocols.ts';

const TIMEOUT_MS = 20_000;
const REPORT = 'abcdefghijklmnopqrstuvwxyz';

/**
 * Each creates `sendRequest(path, { method, headers, timeout })`, which never rejects. It resolves with `{ status, headers,
 * body, error }`, where `body` is the part that was received.
 */
const CLIENT_FACTORIES = {
  fetch: (server) => ({
    async sendRequest(path, { timeout = TIMEOUT_MS, ...init } = {}) {
      const result = { body: '' };
      try {
        const signal = timeout === Infinity ? undefined : AbortSignal.timeout(timeout);
        const response = await fetch(server.url(path), { ...init, signal });
        Object.assign(result, { status: response.status, headers: Object.fromEntries(response.headers) });
        for await (const chunk of response.body ?? []) result.body += Buffer.from(chunk);
      } catch (error) {
        result.error = error;
      }
      return result;
    },
    close() {},
  }),
  node(server, protocol) {
    const client = createClient(server, protocol);
    async function sendRequest(path, { timeout = TIMEOUT_MS, ...options } = {}) {
      const { upload, result, abort } = client.open(path, options);
      const timer = timeout === Infinity ? undefined : setTimeout(abort, timeout);
      upload.end();
      const response = await result.finally(() => clearTimeout(timer));
      // Node's HTTP/2 client ends a stream without an error when its connection closes.
      const isTruncated = response.body.length < Number(response.headers?.['content-length']);
      return { ...response, error: response.error ?? (isTruncated ? 'too short' : undefined) };
    }
    return { sendRequest, close: client.close };
  },
};

export const SERVER_OPTIONS_BY_TRANSPORT = {
  fetch: {},
  http: {},
  https: { https: true },
  h2: { https: true, http2: true },
};

const isSuccess = ({ status, error }) => !error && status < 300;

/** Makes up to three attempts, and returns the last result. */
async function runWithRetries(sendAttempt, getRetryDelayMs = () => 1500) {
  for (let remainingRetries = 2; ; remainingRetries--) {
    const result = await sendAttempt();
    if (isSuccess(result) || remainingRetries === 0) return result;
    await sleep(getRetryDelayMs(result));
  }
}

/** For each bug: the expected `only`, its test, and its `depth` if that is not 1. */
export const BUGS = {
  'a POST is retried without an idempotency key': {
    only: 'POST /charges#1=lost-reply',
    async test(server, sendRequest, isFixed) {
      const charges = new Set();
      server.route('POST /charges', (request) => {
        charges.add(request.headers['idempotency-key'] ?? request.id);
        return { status: 201 };
      });
      const headers = isFixed ? { 'idempotency-key': randomUUID() } : {};
      await runWithRetries(() => sendRequest('/charges', { method: 'POST', headers }));
      assert.ok(charges.size <= 1, 'charged twice');
    },
  },

  'a request has no timeout': {
    only: 'GET /stock#1=no-reply',
    // Below the built-in timeout of fetch, which is five minutes.
    limit: '2m',
    async test(server, sendRequest, isFixed) {
      server.route('GET /stock', 'in stock');
      await sendRequest('/stock', { timeout: isFixed ? TIMEOUT_MS : Infinity });
    },
  },

  'a truncated download is saved as complete': {
    only: 'GET /report#1=cut-reply',
    async test(server, sendRequest, isFixed) {
      server.route('GET /report', REPORT);
      const { status, body, error } = await sendRequest('/report');
      const savedBody = status === 200 && !(isFixed && error) ? body : undefined;
      if (savedBody !== undefined) assert.equal(savedBody, REPORT);
    },
  },

  'a resumed download repeats bytes': {
    only: 'GET /report#1=cut-reply',
    async test(server, sendRequest, isFixed) {
      server.route('GET /report', ({ headers }) => {
        const start = /^bytes=(\d+)-$/.exec(headers.range)?.[1];
        return start ? { status: 206, body: REPORT.slice(start) } : REPORT;
      });
      let file = '';
      await runWithRetries(async () => {
        const start = isFixed ? file.length : file.length - 1;
        const result = await sendRequest('/report', { headers: file ? { range: `bytes=${start}-` } : {} });
        if (result.status < 300) file += result.body;
        return result;
      });
      assert.equal(file, REPORT);
    },
  },

  'a 429 is retried before its Retry-After': {
    only: 'GET /stock#1=rate-limited',
    async test(server, sendRequest, isFixed) {
      server.route('GET /stock', 'in stock');
      await runWithRetries(
        () => sendRequest('/stock'),
        ({ headers }) => (isFixed && headers?.['retry-after'] * 1000) || 10,
      );
      for (const { request, response } of server.exchanges) {
        const nextRequest = server.requests.find(({ id }) => id > request.id);
        const retryAfterMs = Number(response?.headers['retry-after'] ?? 0) * 1000;
        // Node's timers count whole milliseconds.
        if (nextRequest)
          assert.ok(
            nextRequest.receivedAt - request.receivedAt >= retryAfterMs - 2,
            'retried before Retry-After had elapsed',
          );
      }
    },
  },

  'a rejected promise is cached permanently': {
    only: 'GET /config#1=lost-request',
    async test(server, sendRequest, isFixed) {
      server.route('GET /config', 'the config');
      let cached;
      const loadConfig = async () => {
        const result = await sendRequest('/config');
        if (isSuccess(result)) return result.body;
        if (isFixed) cached = undefined;
        throw new Error('no config');
      };
      const getConfig = () => (cached ??= loadConfig());
      assert.equal(await getConfig().catch(getConfig), 'the config');
    },
  },

  'mergeMap displays a stale search result': {
    only: 'GET /search#1=late-request',
    async test(server, sendRequest, isFixed) {
      server.route('GET /search', ({ query }) => query.get('q'));
      const queries$ = concat(of('ca'), timer(1000).pipe(map(() => 'cat')));
      const fetchResults = (text) =>
        from(
          runWithRetries(
            () => sendRequest(`/search?q=${text}`),
            () => 10,
          ),
        ).pipe(
          concatMap((result) => (isSuccess(result) ? of(result.body) : EMPTY)),
          catchError(() => EMPTY),
        );
      let displayedResult;
      await queries$
        .pipe((isFixed ? switchMap : mergeMap)(fetchResults))
        .forEach((result) => (displayedResult = result));
      assert.equal(displayedResult, 'cat');
    },
  },

  'two requests refresh one token twice': {
    only: 'GET /orders#1=late-request',
    async test(server, sendRequest, isFixed) {
      let issuedTokenCount = 0;
      server.route('POST /token', () => `token ${++issuedTokenCount}`);
      server.route('GET /:page', ({ headers }) => (headers.authorization === 'old' ? { status: 401 } : 'ok'));
      let token = 'old';
      let pendingRefresh;
      const refreshToken = async () => {
        const result = await sendRequest('/token', { method: 'POST' });
        if (!isSuccess(result)) throw new Error('signed out');
        token = result.body;
        pendingRefresh = undefined;
      };
      async function fetchPath(path) {
        const sentToken = token;
        const result = await sendRequest(path, { headers: { authorization: sentToken } });
        if (result.status !== 401) return;
        // Both variants share a pending refresh. Only the fixed variant detects that a refresh has already completed.
        if (!isFixed || sentToken === token) await (pendingRefresh ??= refreshToken());
        await sendRequest(path, { headers: { authorization: token } });
      }
      // Delay the token, so that both 401 responses arrive before it.
      server.disturb('POST /token', { delay: '1s' }, { optional: true });
      await Promise.allSettled([fetchPath('/orders'), fetchPath('/profile')]);
      assert.ok(issuedTokenCount <= 1, 'refreshed twice');
    },
  },

  "a pool's slot is not released after an error": {
    only: 'GET /a#1=lost-request',
    async test(server, sendRequest, isFixed) {
      server.route('GET /:name', 'ok');
      let isFree = true;
      const waiters = [];
      const releaseSlot = () => (waiters.length > 0 ? waiters.shift()() : (isFree = true));
      async function fetchPath(path) {
        if (isFree) isFree = false;
        else await new Promise((resolve) => waiters.push(resolve));
        const { error } = await sendRequest(path);
        if (!error || isFixed) releaseSlot();
      }
      await Promise.all([fetchPath('/a'), fetchPath('/b')]);
    },
  },

  'a rollback is not retried': {
    only: 'POST /pay#1=lost-request, DELETE /seat#1=lost-request',
    depth: 2,
    async test(server, sendRequest, isFixed) {
      let [isHeld, isPaid] = [false, false];
      server.route('PUT /seat', () => ((isHeld = true), { status: 204 }));
      server.route('DELETE /seat', () => ((isHeld = false), { status: 204 }));
      server.route('POST /pay', () => ((isPaid = true), { status: 204 }));
      const rollBack = () => sendRequest('/seat', { method: 'DELETE' });
      await runWithRetries(() => sendRequest('/seat', { method: 'PUT' }));
      if (!isSuccess(await sendRequest('/pay', { method: 'POST' })))
        await (isFixed ? runWithRetries(rollBack) : rollBack());
      assert.ok(isPaid || !isHeld, 'a seat is held that nobody has paid for');
    },
  },
};

/** Returns the arguments of `explore` for a buggy client, or for its fixed variant. */
export function createExploreArguments({ test, depth, limit }, transport, isFixed) {
  async function withClient(server) {
    const { sendRequest, close } =
      transport === 'fetch' ? CLIENT_FACTORIES.fetch(server) : CLIENT_FACTORIES.node(server, transport);
    try {
      await test(server, sendRequest, isFixed);
    } finally {
      close();
    }
  }
  return [withClient, { server: SERVER_OPTIONS_BY_TRANSPORT[transport], depth, limit }];
}
