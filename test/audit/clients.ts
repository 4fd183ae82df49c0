// A correct client on node:http, with flaws that can be enabled one at a time.
import http from 'node:http';
import https from 'node:https';

const TICK_MS = 50;

/**
 * Starts a timer that counts interval ticks, not elapsed time, so that it slows down with a server in the same
 * CPU-starved process.
 */
function startTickTimer(durationMs, callback) {
  let remainingMs = durationMs;
  const timer = setInterval(() => {
    if ((remainingMs -= TICK_MS) > 0) return;
    clearInterval(timer);
    callback();
  }, TICK_MS);
  return { restart: () => (remainingMs = durationMs), stop: () => clearInterval(timer) };
}

/**
 * `timeout` covers the whole call. Its default is long, so that machine load changes no verdict.
 * `flaws` may have: `acceptsPartialBody`, `decodesEachChunk`, `idleTimeoutOnly`, `leaksSocket`, `forwardsCredentials`,
 * `retries` (a count), `maxRedirects`, `resolvesFromFirstUrl`.
 */
export function createNodeClient({ timeout = 60_000, ...flaws } = {}) {
  async function followRedirects(firstUrl, options, signal) {
    let url = new URL(firstUrl);
    for (let redirectCount = 0; redirectCount <= (flaws.maxRedirects ?? 10); redirectCount++) {
      const { status, location, body } = await sendRequest(url, options, signal);
      if (status >= 400) throw new Error(`HTTP ${status}`);
      if (!location) return body;
      const nextUrl = new URL(location, flaws.resolvesFromFirstUrl ? firstUrl : url);
      if (nextUrl.origin !== url.origin && !flaws.forwardsCredentials) options = { ...options, headers: {} };
      url = nextUrl;
    }
    throw new Error('too many redirects');
  }

  function sendRequest(url, options, signal) {
    return new Promise((resolve, reject) => {
      const request = (url.protocol === 'https:' ? https : http).request(url, {
        ...options,
        agent: false,
        signal: flaws.leaksSocket || flaws.idleTimeoutOnly ? undefined : signal,
      });
      if (flaws.leaksSocket) signal.addEventListener('abort', () => reject(signal.reason));
      if (flaws.idleTimeoutOnly) {
        const { restart, stop } = startTickTimer(timeout, () => request.destroy(new Error('idle')));
        request.on('socket', (socket) => socket.on('data', restart)).on('close', stop);
      }
      request.on('error', reject).end();
      request.on('response', (response) => {
        const chunks = [];
        const resolveResponse = () => {
          const body = flaws.decodesEachChunk ? chunks.join('') : Buffer.concat(chunks);
          resolve({ status: response.statusCode, location: response.headers.location, body });
        };
        response.on('data', (chunk) => chunks.push(chunk));
        response.on('end', resolveResponse).on('error', flaws.acceptsPartialBody ? resolveResponse : reject);
      });
    });
  }

  return async (url, options) => {
    const controller = new AbortController();
    const timer = startTickTimer(timeout, () => controller.abort(new Error('timed out')));
    try {
      for (let remainingRetries = flaws.retries ?? 0; ; remainingRetries--) {
        try {
          return await followRedirects(url, options, controller.signal);
        } catch (error) {
          if (remainingRetries === 0) throw error;
        }
      }
    } finally {
      timer.stop();
    }
  };
}

/** Returns the verdicts of a report, keyed by scenario name. */
export function getVerdicts({ results }) {
  return Object.fromEntries(results.map(({ name, verdict }) => [name, verdict]));
}

/** Returns the names of the scenarios whose verdict is `expectedVerdict`. */
export function getScenariosByVerdict(expectedVerdict, { results }) {
  return results.filter(({ verdict }) => verdict === expectedVerdict).map(({ name }) => name);
}
