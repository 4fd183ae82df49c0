// Starts the CLI's server, and passes its events to a `Reporter`.
import { BlockList, isIPv6 } from 'node:net';
import { type DisturbanceName, serve, type TestServer, withServer } from '../../index.ts';
import { getErrorCode, getErrorMessage } from '../../model/values.ts';
import { keepProcessAlive } from '../../platform/clock.ts';
import type { CommandSettings, Invocation } from '../arguments.ts';
import { FLAGS } from '../flags.ts';
import { type Reporter, type CliServerInfo, getCliServerInfo } from '../reporting/reporter.ts';
import { UsageError } from '../usage.ts';
import { HandlerModule, loadSetupModule, type SetupFunction } from './user-modules.ts';

/**
 * Matches a verification error's hint to set `optional: true`. `stop` removes the hint if there is no `--setup` module,
 * because no flag sets that option.
 */
const OPTIONAL_HINT_PARAGRAPH = /\n\n.*optional: true.*/;

const FORKED_IGNORED_WARNING =
  '--forked has no effect with --handler, which runs on the main thread to be reloadable.';

/** A server that the CLI has started. */
export interface CliServer {
  readonly server: TestServer;
  readonly serverInfo: CliServerInfo;
  /** Prints the URL. Install the signal handlers first: a process that reads the URL may send a signal immediately. */
  readonly printServerInfo: () => void;
  /** Reloads the `--handler` module, and reports success or failure. */
  readonly reloadHandler: () => Promise<void>;
  /**
   * Closes the server, and resolves with the exit code: 1 if `close()` rejects, otherwise 0.
   * With `isTest` (set by `run`) or `--strict`, the code is also 1 if the handler has thrown.
   */
  readonly stop: (isTest: boolean) => Promise<number>;
}

/** Resolves once the server is listening. Rejects with a `UsageError` if an option is invalid. */
export async function startCliServer(
  { options, settings }: Invocation,
  reporter: Reporter,
): Promise<CliServer> {
  const handlerModule = settings.handler === undefined ? undefined : new HandlerModule(settings.handler);
  await handlerModule?.load();
  const setups: SetupFunction[] = [];
  for (const file of settings.setup ?? []) setups.push(await loadSetupModule(file));
  const server = await serve({
    ...options,
    // Only a `--setup` module can read the journal, so otherwise keep a minimal history. With `--strict`, keep enough
    // for the 10 timeline lines of a verification error.
    history: setups.length > 0 ? { overflow: 'drop' } : { requests: options.strict ? 10 : 1 },
    // Disable `forked`, because the handler can be reloaded only on this thread. The client is another process, so it
    // cannot block this thread.
    ...(handlerModule && { handler: handlerModule.handler, forked: false }),
  }).catch(async (error: unknown) => {
    // An error with a `code` comes from the OS (such as `EADDRINUSE`), so it is not a usage error.
    throw getErrorCode(error) === undefined
      ? new UsageError(await translateOptionError(getErrorMessage(error), options))
      : error;
  });
  let handlerErrorCount = 0;
  server.events$.subscribe((event) => {
    // Call `takeErrors()` so that `close()` does not throw the handler's error, which the next line reports.
    if (event.type === 'handler-error') handlerErrorCount += server.takeErrors().length;
    if (event.type === 'handler-error' || !settings.quiet) reporter.reportEvent(event);
  });
  // Keep the process alive, because a server has no open handle after `goOffline()`. `main` calls `process.exit()`.
  keepProcessAlive();
  await configureServer(server, setups, settings).catch(async (error: unknown) => {
    await server.close().catch(() => undefined);
    throw error;
  });
  const serverInfo = getCliServerInfo(server, { options, settings });
  if (serverInfo.socketPath === undefined && !isLoopback(server.address)) {
    const directoryWarning = serverInfo.directory ? `, and read the files in ${serverInfo.directory}` : '';
    reporter.reportMessage(
      'warning',
      `${server.address} is not a loopback address: other machines can use this server${directoryWarning}.`,
    );
  }
  return {
    server,
    serverInfo,
    printServerInfo: () => {
      reporter.reportListening(serverInfo);
      // Warn after printing the URL, because a script may read the URL from the first line.
      if (handlerModule && options.forked) reporter.reportMessage('warning', FORKED_IGNORED_WARNING);
    },
    reloadHandler: () => reloadHandlerModule(handlerModule, reporter),
    async stop(isTest) {
      const failureMessages: string[] = await server.close().then(
        () => [],
        (error: unknown) => [
          getErrorMessage(error)
            .replaceAll('with fixedRoutes: true', 'with --fixed-routes')
            .replace(OPTIONAL_HINT_PARAGRAPH, (hint) => (setups.length > 0 ? hint : ''))
            .replace(/\(cli\.js:\d+\)/g, '(--disturb)'),
        ],
      );
      if ((options.strict || isTest) && handlerErrorCount > 0)
        failureMessages.push(
          `This run fails, because the handler threw ${handlerErrorCount === 1 ? 'once' : `${handlerErrorCount} times`}.`,
        );
      for (const failureMessage of failureMessages) reporter.reportMessage('error', failureMessage);
      return failureMessages.length > 0 ? 1 : 0;
    },
  };
}

/** Runs the `--setup` modules, and then registers the `--disturb` disturbances. */
async function configureServer(
  server: TestServer,
  setups: readonly SetupFunction[],
  { disturb = [] }: CommandSettings,
): Promise<void> {
  for (const runSetup of setups) await runSetup(server);
  try {
    for (const { pattern, names } of disturb) server.disturb(pattern, names as DisturbanceName[]);
  } catch (error) {
    throw new UsageError(`--disturb: ${getErrorMessage(error)}`);
  }
}

async function reloadHandlerModule(
  handlerModule: HandlerModule | undefined,
  reporter: Reporter,
): Promise<void> {
  if (handlerModule === undefined)
    return reporter.reportMessage('warning', 'There is no --handler to reload.');
  try {
    await handlerModule.load();
    reporter.reportMessage('reload', `Reloaded ${handlerModule.path}`);
  } catch (error) {
    reporter.reportMessage(
      'warning',
      `The previous handler remains active, because ${getErrorMessage(error)}`,
    );
  }
}

function isLoopback(address: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  return address === 'localhost' || loopback.check(address, isIPv6(address) ? 'ipv6' : 'ipv4');
}

/** Options that hold a reply or part of one. Their validation errors name the invalid field, but not the option. */
const COMPOUND_OPTIONS = ['fallback', 'headers'];

/** Rewrites a validation error from `serve` so that it names CLI flags instead of options. */
async function translateOptionError(message: string, options: Invocation['options']): Promise<string> {
  // Replace the first word and each dotted name, such as `https.cert`, with its flag. Skip file paths and quoted
  // values.
  const translated = message
    .replace(/^[\w.]+|(?<= )\w+(?:\.\w+)+(?![\w/\\'])/g, toFlagName)
    .replace(/\b(https|http2): true\b/g, '--$1');
  if (translated.startsWith('--')) return translated;
  for (const option of COMPOUND_OPTIONS) {
    if (option in options && (await findOptionError(option, options)) === message) {
      return `${toFlagName(option)}: ${translated}`;
    }
  }
  return translated;
}

function toFlagName(optionName: string): string {
  const flag = FLAGS.find(({ optionPath }) => optionPath === optionName);
  return flag ? `--${flag.name}` : optionName;
}

/** Resolves with the error message, if any, that `serve` gives for `option` alone, with the same protocols enabled. */
function findOptionError(option: string, options: Invocation['options']): Promise<string | undefined> {
  const protocols = { https: Boolean(options.https), http2: Boolean(options.http2) };
  return withServer({ ...protocols, [option]: options[option] }, () => undefined).catch(getErrorMessage);
}
