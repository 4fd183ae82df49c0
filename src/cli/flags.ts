// The table of flags for `serve` and `run`, and the `--help` text that is generated from it.
import { DISTURBANCE_NAMES } from '../model/disturbance/named.ts';
import { getErrorMessage, formatValue } from '../model/values.ts';
import { PACKAGE_VERSION } from '../platform/native.ts';
import { parseDurationFlag, UsageError } from './usage.ts';

/** The definition of a command-line flag. */
export interface FlagDefinition {
  readonly name: string;
  readonly shortName?: string;
  /** The name of the flag's value in `--help`, such as `FILE`. Undefined for a boolean flag. */
  readonly valuePlaceholder?: string;
  /** The dotted path of the `serve` option that the flag sets. Paths under `command` are keys of `CommandSettings`. */
  readonly optionPath: string;
  /**
   * Converts the flag's `text` to the option's value. `previous` is the result for the flag's previous occurrence.
   * Without `parse`, the value is `text`, or `true` for a boolean flag.
   */
  readonly parse?: (flag: string, text: string, previous: unknown) => unknown;
  readonly help: string;
}

/** The parsed value of one `--disturb` flag. */
export interface DisturbFlag {
  readonly pattern: string;
  readonly names: readonly (string | null)[];
}

function parseCountFlag(flag: string, text: string): number {
  if (/^(?:\d+|Infinity)$/.test(text)) return Number(text);
  throw new UsageError(`${flag} must be a whole number, but was ${formatValue(text)}.`);
}

function parsePortFlag(flag: string, text: string): number | number[] {
  if (/^\d+$/.test(text)) return Number(text);
  if (/^\d+-\d+$/.test(text)) return text.split('-').map(Number);
  throw new UsageError(
    `${flag} must be a number or a range such as 8000-8099, but was ${formatValue(text)}.`,
  );
}

function parseJsonFlag(flag: string, text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new UsageError(`${flag} must be JSON: ${getErrorMessage(error)}`);
  }
}

function parseListFlag(_flag: string, text: string, previous: unknown): string[] {
  return [...(Array.isArray(previous) ? (previous as string[]) : []), ...text.split(/\s*,\s*/)];
}

function parseRepeatedFlag(_flag: string, text: string, previous: unknown): string[] {
  return [...((previous ?? []) as string[]), text];
}

function parseHeaderFlag(flag: string, text: string, previous: unknown): object {
  const [, name, value = ''] = /^([^:\s]+):(.*)$/s.exec(text) ?? [];
  if (name === undefined)
    throw new UsageError(`${flag} must be 'Name: value', but was ${formatValue(text)}.`);
  const valuesByName = new Map(Object.entries((previous ?? {}) as Record<string, string[] | null>));
  const key =
    [...valuesByName.keys()].find((existingName) => existingName.toLowerCase() === name.toLowerCase()) ??
    name;
  valuesByName.set(key, value.trim() === '' ? null : [...(valuesByName.get(key) ?? []), value.trim()]);
  return Object.fromEntries(valuesByName);
}

function parseDisturbFlag(flag: string, text: string, previous: unknown): DisturbFlag[] {
  // Split at the last `=`, because the pattern may contain a query string.
  const [, pattern, names] = /^(.+)=([^=]+)$/s.exec(text) ?? [];
  if (pattern === undefined || names === undefined)
    throw new UsageError(
      `${flag} must be a pattern, = and names, such as 'POST /charges=lost-reply', but was ${formatValue(text)}.`,
    );
  const disturbanceNames = names.split(',').map((name) => (name.trim() === 'null' ? null : name.trim()));
  return [...((previous ?? []) as DisturbFlag[]), { pattern: pattern.trim(), names: disturbanceNames }];
}

const parseNegatedFlag = (): boolean => false;

/** Creates a `FlagDefinition`. `usage` has the form `[-s, ]--name[ VALUE]`. */
function defineFlag(
  usage: string,
  optionPath: string,
  help: string,
  parse?: FlagDefinition['parse'],
): FlagDefinition {
  const [, shortName, name = '', valuePlaceholder] = /^(?:-(\w), )?--(\S+)(?: (.+))?$/.exec(usage) ?? [];
  return { name, shortName, valuePlaceholder, optionPath, parse, help };
}

/** The flags, grouped by their `--help` heading. */
const FLAGS_BY_SECTION: Readonly<Record<string, readonly FlagDefinition[]>> = {
  Connections: [
    defineFlag('-p, --port N', 'port', 'a port, or a range such as 8000-8099 (any free port)', parsePortFlag),
    defineFlag('-a, --address HOST', 'address', 'the address to bind (127.0.0.1)'),
    defineFlag('--socket-path PATH', 'socketPath', 'a Unix socket instead of a port'),
    defineFlag('--backlog N', 'backlog', 'the listen backlog', parseCountFlag),
    defineFlag('--maxconn N', 'maxconn', 'the maximum number of open connections (no limit)', parseCountFlag),
    defineFlag(
      '--timeout DURATION',
      'timeout',
      'close a connection that is inactive for this long (never)',
      parseDurationFlag,
    ),
    defineFlag(
      '--idle-timeout DURATION',
      'idleTimeout',
      'close a connection after waiting this long for the client (60s)',
      parseDurationFlag,
    ),
    defineFlag('--no-keep-alive', 'keepAlive', 'close the connection after each reply', parseNegatedFlag),
    defineFlag('--http2', 'command.http2', 'also serve HTTP/2'),
    defineFlag(
      '--http2-streams N',
      'http2.maxConcurrentStreams',
      'the maximum number of concurrent HTTP/2 streams (no limit)',
      parseCountFlag,
    ),
    defineFlag(
      '--http2-window BYTES',
      'http2.initialWindowSize',
      'the initial HTTP/2 window size for uploads (65535)',
      parseCountFlag,
    ),
    defineFlag(
      '--head-limit BYTES',
      'limits.head',
      'the maximum size of a request head (262144)',
      parseCountFlag,
    ),
    defineFlag(
      '--body-limit BYTES',
      'limits.body',
      'the maximum size of a request body (268435456)',
      parseCountFlag,
    ),
    defineFlag('--forked', 'forked', 'serve from a worker thread, unless there is a --handler'),
    defineFlag(
      '--no-disable-proxy',
      'disableProxy',
      'keep http_proxy and related variables in the environment',
      parseNegatedFlag,
    ),
  ],
  Answers: [
    defineFlag('--handler FILE', 'command.handler', 'a module whose default export handles requests first'),
    defineFlag('--state JSON', 'state', "the handler's state", parseJsonFlag),
    defineFlag('--forward URL', 'forward.url', 'forward every request to this backend'),
    defineFlag('--forward-ca FILE', 'forward.ca', "the CA to trust for the backend's certificate"),
    defineFlag(
      '--forward-host SOURCE',
      'forward.host',
      'the Host header: client or backend (client on loopback)',
    ),
    defineFlag(
      '--disturb PATTERN=NAMES',
      'command.disturb',
      'disturb the next matching requests, one for each name',
      parseDisturbFlag,
    ),
    defineFlag(
      '--setup FILE',
      'command.setup',
      'a module whose default export configures the server',
      parseRepeatedFlag,
    ),
    defineFlag('--httpbin', 'httpbin', "serve httpbin's routes"),
    defineFlag('--fallback JSON', 'fallback', 'the reply when nothing matches (404)', parseJsonFlag),
    defineFlag('--strict', 'strict', 'exit with 1 after an unmatched request or a handler error'),
    defineFlag(
      '--no-fixed-routes',
      'fixedRoutes',
      'disable /echo, /status and so on, as --strict does',
      parseNegatedFlag,
    ),
    defineFlag('--fixed-routes', 'fixedRoutes', 'enable the fixed routes, even with --strict'),
    defineFlag('--latency DURATION', 'latency', 'wait before every reply', parseDurationFlag),
    defineFlag(
      "-H, --header 'NAME: VALUE'",
      'headers',
      "add a header to every reply; 'NAME:' removes it",
      parseHeaderFlag,
    ),
    defineFlag('--cors', 'cors', 'allow any origin, with credentials'),
  ],
  Files: [
    defineFlag('--directory PATH', 'directory.path', 'the same as DIRECTORY'),
    defineFlag('--temp-directory', 'command.temporary', 'serve a temporary directory, and remove it on exit'),
    defineFlag(
      '--index NAMES',
      'directory.index',
      'the index files of a directory (index.html,index.htm)',
      parseListFlag,
    ),
    defineFlag('--no-index', 'directory.index', 'do not serve index files', parseNegatedFlag),
    defineFlag('--no-listing', 'directory.listing', 'answer 403 instead of a listing', parseNegatedFlag),
    defineFlag('--dotfiles', 'directory.dotfiles', 'serve names that start with a dot'),
    defineFlag('--hidden', 'directory.listing.hidden', 'list names that start with a dot'),
    defineFlag('--no-symlinks', 'directory.listing.symlinks', 'do not list symbolic links', parseNegatedFlag),
    defineFlag('--charset NAME', 'directory.charset', 'the charset of text files (utf-8)'),
    defineFlag('--no-charset', 'directory.charset', 'declare no charset', parseNegatedFlag),
    defineFlag('--mime-types FILE', 'directory.mimeTypes', 'a mime.types file'),
    defineFlag(
      '--allow RANGES',
      'directory.allow',
      'serve files only to these addresses or CIDR ranges',
      parseListFlag,
    ),
    defineFlag(
      '--deny RANGES',
      'directory.deny',
      'deny files to these addresses or CIDR ranges',
      parseListFlag,
    ),
  ],
  'TLS (each implies --https)': [
    defineFlag('--https', 'command.https', 'HTTP and HTTPS on one port, with a generated certificate'),
    defineFlag('--cert FILE', 'https.cert', 'your own certificate, as PEM'),
    defineFlag('--key FILE', 'https.key', 'the private key of --cert'),
    defineFlag('--pfx FILE', 'https.pfx', 'a certificate and its key, as PKCS #12'),
    defineFlag('--passphrase TEXT', 'https.passphrase', 'the passphrase of --key or --pfx'),
    defineFlag(
      '--hosts NAMES',
      'https.hosts',
      'additional host names for the generated certificate',
      parseListFlag,
    ),
    defineFlag('--key-type TYPE', 'https.keyType', 'ec or rsa (ec)'),
    defineFlag('--defect NAME', 'https.defect', 'expired, wrong-host, self-signed and so on'),
    defineFlag('--write-crl', 'command.crl', 'write the revocation list to a temporary file'),
    defineFlag('--client-auth MODE', 'https.clientAuth', 'request or require a client certificate'),
    defineFlag('--ca FILE', 'https.ca', 'the CA to trust for client certificates'),
    defineFlag('--min-version NAME', 'https.minVersion', 'the minimum TLS version, such as TLSv1.2'),
    defineFlag('--max-version NAME', 'https.maxVersion', 'the maximum TLS version, such as TLSv1.3'),
    defineFlag('--ciphers LIST', 'https.ciphers', 'the cipher list, in OpenSSL format'),
  ],
  Output: [
    defineFlag('--json', 'command.json', 'print JSON lines'),
    defineFlag('--verbose', 'command.verbose', 'also print headers; with --json, each request on arrival'),
    defineFlag('-q, --quiet', 'command.quiet', 'print only the URL, warnings and errors'),
    defineFlag(
      '--log FILE',
      'log',
      'an access log in Combined Log Format; - for stderr',
      (_, text) => text === '-' || text,
    ),
    defineFlag('-h, --help', 'command.help', 'print this help'),
    defineFlag('-v, --version', 'command.version', 'print the version'),
  ],
};

/** All flags of `serve` and `run`. */
export const FLAGS = Object.values(FLAGS_BY_SECTION).flat();

const HELP_INTRODUCTION = `A real HTTP server for testing HTTP clients.

Usage:
  http-sparring [serve] [DIRECTORY] [flags]
      Serves until SIGINT or SIGTERM. SIGHUP reloads the handler.
  http-sparring run [DIRECTORY] [flags] -- COMMAND...
      Serves while COMMAND runs with SPARRING_URL set, and exits with its code.
  http-sparring audit [flags] -- COMMAND...
      Tests a client against every scenario. See http-sparring audit --help.

A DURATION has a unit: 250ms, 5s, 2m. NAMES and RANGES are comma-separated.
`;

/** Returns the text of `--help`. */
export function formatHelp(): string {
  const sections = Object.entries(FLAGS_BY_SECTION).map(
    ([title, flags]) => `${title}:\n${flags.map(formatFlagHelp).join('')}`,
  );
  const names = DISTURBANCE_NAMES.join(', ').replace(/\S.{0,74}(?= |$) ?/g, (row) => `  ${row.trimEnd()}\n`);
  return [
    HELP_INTRODUCTION,
    ...sections,
    `The NAMES of --disturb (null leaves a request undisturbed):\n${names}`,
  ].join('\n');
}

function formatFlagHelp({ name, shortName, valuePlaceholder, help }: FlagDefinition): string {
  const usage = `${shortName ? `-${shortName}, ` : ''}--${name} ${valuePlaceholder ?? ''}`;
  return `  ${usage.padEnd(28)}${help}\n`;
}

/** Returns the text of `--version`. */
export function formatVersion(): string {
  return `${PACKAGE_VERSION}\n`;
}
