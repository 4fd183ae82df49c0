// The proxy environment variables: `disableProxy` removes them, and `server.env` sets them.
import { getNativeProcess, getProcessSingleton } from '../platform/native.ts';

const getCaseVariants = (name: string): string[] => [name, name.toUpperCase()];
const PROXY_VARIABLES = [
  'http_proxy',
  'https_proxy',
  'ftp_proxy',
  'all_proxy',
  'http_proxy_all',
  'cgi_http_proxy',
].flatMap(getCaseVariants);
const NO_PROXY_VARIABLES = getCaseVariants('no_proxy');
const ALL_VARIABLES = [...PROXY_VARIABLES, ...NO_PROXY_VARIABLES];
/** Matches `PROXY_VARIABLES`, and those that only some clients read, such as `npm_config_proxy`, in any letter case. */
const PROXY_VARIABLE_PATTERN =
  /^(?:npm_config_|global_agent_|cgi_)?(?:(?:https?|wss?|ftp|grpc|all)_)?proxy(?:_all)?$/i;

/** The state of one environment from which open servers have removed the proxy variables. */
interface ProxyRemoval {
  referenceCount: number;
  /** The original values of the variables. */
  readonly savedValues: Readonly<Record<string, string | undefined>>;
  /** The `no_proxy` variables that were not removed. */
  readonly keptNames: readonly string[];
}

const removals = getProcessSingleton('proxy-variables', new WeakMap<NodeJS.ProcessEnv, ProxyRemoval>());

/**
 * Removes the proxy variables, and returns a release function. The variables are restored when every caller has
 * released them.
 */
export function disableProxy(): () => void {
  // In Jest, `process.env` is a copy, but child processes inherit the real environment.
  const restorers = [...new Set([process.env, getNativeProcess().env])].map(acquireProxyRemoval);
  return () => restorers.forEach((restore) => restore());
}

function acquireProxyRemoval(environment: NodeJS.ProcessEnv): () => void {
  const removal = removals.get(environment) ?? removeProxyVariables(environment);
  removals.set(environment, removal);
  removal.referenceCount++;
  return () => {
    if (--removal.referenceCount > 0) return;
    removals.delete(environment);
    for (const name in removal.savedValues) {
      const value = removal.savedValues[name];
      if (value !== undefined) environment[name] = value;
      else if (name in environment) Reflect.deleteProperty(environment, name);
    }
  };
}

function removeProxyVariables(environment: NodeJS.ProcessEnv): ProxyRemoval {
  const savedValues: Record<string, string | undefined> = {};
  for (const name of ALL_VARIABLES) savedValues[name] = environment[name];
  // If a proxy is set, keep `no_proxy`: a client that has cached the proxy URL may read `no_proxy` for each request.
  const keptNames = PROXY_VARIABLES.some((name) => savedValues[name])
    ? NO_PROXY_VARIABLES.filter((name) => savedValues[name])
    : [];
  for (const name of ALL_VARIABLES)
    if (savedValues[name] !== undefined && !keptNames.includes(name))
      Reflect.deleteProperty(environment, name);
  return { referenceCount: 0, savedValues, keptNames };
}

/** Returns the proxy URLs that a client may already have read, including those that an open server has removed. */
export function listProxyUrls(): string[] {
  return [...new Set([process.env, getNativeProcess().env])]
    .flatMap((environment) => [environment, removals.get(environment)?.savedValues ?? {}])
    .flatMap((variables) =>
      // Use `getOwnPropertyNames`, because `Object.keys` would also read the value of every variable in `process.env`.
      Object.getOwnPropertyNames(variables)
        .filter((name) => PROXY_VARIABLE_PATTERN.test(name))
        .flatMap((name) => variables[name] || []),
    );
}

/**
 * Returns an empty value for each `no_proxy` variable that `disableProxy` kept, so that a child process proxies every
 * host.
 */
function createNoProxyOverrides(): Record<string, string> {
  const { savedValues = {}, keptNames = [] } = removals.get(process.env) ?? {};
  return Object.fromEntries(
    keptNames.filter((name) => process.env[name] === savedValues[name]).map((name) => [name, '']),
  );
}

/**
 * Returns the variables that make a child process use `url` as its proxy. Node ignores them without
 * `NODE_USE_ENV_PROXY`.
 */
export function createProxyVariables(url: string): Record<string, string> {
  const proxyUrl = url.replace(/\/$/, '');
  return {
    http_proxy: proxyUrl,
    HTTP_PROXY: proxyUrl,
    https_proxy: proxyUrl,
    HTTPS_PROXY: proxyUrl,
    NODE_USE_ENV_PROXY: '1',
    ...createNoProxyOverrides(),
  };
}
