// Makes Deno's `fetch` trust additional CA certificates. That `fetch` is native, ignores `node:tls`, and accepts
// certificates only through its `client` option, so this module wraps the global `fetch` to supply a client.

interface DenoHttpClient {
  close(): void;
}

interface DenoGlobals {
  readonly Deno: { createHttpClient(options: { caCerts: string[] }): DenoHttpClient };
  fetch: (input: unknown, options?: { readonly client?: DenoHttpClient } | null) => Promise<unknown>;
}

const globals = globalThis as unknown as DenoGlobals;
const trustedCertificates = new Set<string>();
let client: DenoHttpClient | undefined;
let restoreFetch: (() => void) | undefined;

/**
 * Makes each `fetch` without a `client` option trust the PEM certificate `ca`, until the returned function is called.
 */
export function addCaToDenoFetch(ca: string): () => void {
  if (trustedCertificates.size === 0) restoreFetch = patchFetch();
  trustedCertificates.add(ca);
  closeClient();
  return () => {
    trustedCertificates.delete(ca);
    closeClient();
    if (trustedCertificates.size === 0) restoreFetch?.();
  };
}

function patchFetch(): () => void {
  const originalFetch = globals.fetch;
  const fetchWithClient: DenoGlobals['fetch'] = (input, options) => {
    if (options?.client || trustedCertificates.size === 0) return originalFetch(input, options);
    // Create `client` on first use, as Deno does its default client, because a client reads the proxy environment
    // variables only once.
    client ??= globals.Deno.createHttpClient({ caCerts: [...trustedCertificates] });
    return originalFetch(input, addClientOption(options ?? {}, client));
  };
  globals.fetch = fetchWithClient;
  // Restore `fetch` unless other code has wrapped it since. In that case, `fetchWithClient` stays installed and passes
  // calls through unchanged.
  return () => {
    if (globals.fetch === fetchWithClient) globals.fetch = originalFetch;
  };
}

/**
 * Returns `options` with `client` set to `httpClient`. The result is a `Proxy`, because `options` may be a `Request`,
 * whose getters a spread would lose.
 */
function addClientOption(options: object, httpClient: DenoHttpClient): object {
  const getProperty = (_: object, name: PropertyKey): unknown =>
    name === 'client' ? httpClient : Reflect.get(options, name);
  return new Proxy({ ...options, client: httpClient }, { get: getProperty });
}

function closeClient(): void {
  client?.close();
  client = undefined;
}
