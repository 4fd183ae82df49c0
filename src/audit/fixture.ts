// `withFixture` sets up a fixture, and `formatFixtureSource` generates the equivalent code for a user's test. Keep the
// two consistent.
import { inspect } from 'node:util';
import { type Reply, type TestServer, withServer } from '../index.ts';
import { isPlainObject } from '../model/values.ts';
import { DEFAULT_BODY, type AuditFixture } from './scenario.ts';

/** Keeps `close()` from failing for an unused route or fault, because only the scenario's rule decides the verdict. */
const OPTIONAL_SETUP_OPTIONS = { optional: true };

/**
 * Keeps every request, because rules count them, and a client that retries in a tight loop can exceed the default
 * history limit.
 */
const UNLIMITED_HISTORY = { requests: Infinity, overflow: 'drop' } as const;

/** Starts the servers of `fixture`, runs `callback`, and closes the servers. The client must request `servers[0]`. */
export function withFixture<Result>(
  fixture: AuditFixture,
  callback: (servers: readonly [TestServer, ...TestServer[]]) => Promise<Result>,
): Promise<Result> {
  const { options, connectionFault, redirectTarget } = fixture;
  // Disable `idleTimeout`. If the server closed a stalled connection, a client with no timeout would appear to have
  // one.
  return withServer({ ...options, history: UNLIMITED_HISTORY, idleTimeout: Infinity }, (server) => {
    if (connectionFault)
      server.failConnections(connectionFault, { ...OPTIONAL_SETUP_OPTIONS, times: Infinity });
    for (const [path, reply] of getFixtureRoutes(fixture)) server.route(path, reply, OPTIONAL_SETUP_OPTIONS);
    if (redirectTarget === 'port') {
      return withServer({ history: UNLIMITED_HISTORY }, (redirectServer) => {
        redirectServer.route('/landing', DEFAULT_BODY, OPTIONAL_SETUP_OPTIONS);
        server.route('/', { redirect: redirectServer.url('/landing') }, OPTIONAL_SETUP_OPTIONS);
        return callback([server, redirectServer]);
      });
    }
    if (redirectTarget) {
      server.route('/landing', DEFAULT_BODY, OPTIONAL_SETUP_OPTIONS);
      server.route('/', { redirect: server.url('/landing', redirectTarget) }, OPTIONAL_SETUP_OPTIONS);
    }
    return callback([server]);
  });
}

/** Returns JavaScript that sets up `fixture` and calls `client` against it. */
export function formatFixtureSource(fixture: AuditFixture): string {
  const { options, connectionFault, redirectTarget, method = 'GET', headers = {} } = fixture;
  const lines = [`const server = await serve(${options ? toSourceCode(options) : ''});`];
  if (connectionFault)
    lines.push(`server.failConnections(${toSourceCode(connectionFault)}, { times: Infinity });`);
  for (const [path, reply] of getFixtureRoutes(fixture))
    lines.push(`server.route(${toSourceCode(path)}, ${toSourceCode(reply)});`);
  if (redirectTarget === 'port') {
    lines.push(
      'const other = await serve();',
      `other.route('/landing', ${toSourceCode(DEFAULT_BODY)});`,
      "server.route('/', { redirect: other.url('/landing') });",
    );
  } else if (redirectTarget) {
    lines.push(
      `server.route('/landing', ${toSourceCode(DEFAULT_BODY)});`,
      `server.route('/', { redirect: server.url('/landing', ${toSourceCode(redirectTarget)}) });`,
    );
  }
  const caOption = options?.https ? 'ca: server.tls.ca, ' : '';
  lines.push(
    `await client(server.url('/'), { ${caOption}method: ${toSourceCode(method)}, headers: ${toSourceCode(headers)} });`,
  );
  return lines.join('\n');
}

function getFixtureRoutes({ reply, routes }: AuditFixture): [path: string, reply: Reply][] {
  return Object.entries({ ...(reply && { '/': reply }), ...routes });
}

/** Formats `value` as a single-line JavaScript expression. */
function toSourceCode(value: unknown): string {
  if (Buffer.isBuffer(value)) return `Buffer.from('${value.toString('hex')}', 'hex')`;
  if (Array.isArray(value)) return `[${value.map(toSourceCode).join(', ')}]`;
  if (typeof value === 'string' && /^(.)\1{20,}$/.test(value))
    return `${toSourceCode(value[0])}.repeat(${value.length})`;
  if (!isPlainObject(value)) return inspect(value, { breakLength: Infinity, maxStringLength: Infinity });
  const members = Object.entries(value).map(
    ([key, member]) => `${/^\w+$/.test(key) ? key : toSourceCode(key)}: ${toSourceCode(member)}`,
  );
  return members.length === 0 ? '{}' : `{ ${members.join(', ')} }`;
}
