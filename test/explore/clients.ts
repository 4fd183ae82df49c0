import { explore } from 'http-sparring';

/** Sends one request with a timeout, and never rejects. Resolves with whether a complete 2xx response was received. */
export const tryRequest = (server, path, method = 'GET', init = {}) =>
  fetch(server.url(path), { method, signal: AbortSignal.timeout(30_000), ...init })
    .then(async (response) => (await response.text(), response.ok))
    .catch(() => false);

/** Repeats `tryRequest` until it succeeds. */
export async function retryUntilOk(server, path, method) {
  while (!(await tryRequest(server, path, method)));
}

/** Options of `explore` with which every request receives a 200. */
export const FALLBACK_OPTIONS = { server: { fallback: 'ok', fixedRoutes: false } };

/**
 * Calls `explore` with `FALLBACK_OPTIONS`. Returns its result or error as `outcome`, and the injected disturbances of
 * each run, such as `GET /a=lost-reply`.
 */
export async function exploreWithTrace(body, options = {}) {
  const runs = [];
  const recordRun = (server, run) => (runs.push(run), body(server, run));
  const outcome = await explore(recordRun, { ...FALLBACK_OPTIONS, ...options }).catch((error) => error);
  const injectionsByRun = runs.map(({ disturbances }) =>
    disturbances.map(({ request, name }) => `${request.method} ${request.target}=${name}`).join(' '),
  );
  return { outcome, injectionsByRun };
}
