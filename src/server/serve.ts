import { prepareCapture, type PreparedCapture } from '../capture/index.ts';
import { startEngine } from '../engine/engine.ts';
import { checkMountRoot, createTemporaryDirectory } from '../responders/static-files/root.ts';
import { startWorkerEngine } from '../worker/worker-engine-proxy.ts';
import { createArgumentError } from '../model/validation.ts';
import { checkReply } from '../model/reply/check-reply.ts';
import { checkMount, type Mount } from '../model/reply/mount.ts';
import type { CheckedReply } from '../model/reply/response-spec.ts';
import { getCapabilities } from '../model/settings.ts';
import { isPlainObject } from '../model/values.ts';
import { prepareTls } from '../tls/index.ts';
import { type CheckedOptions, checkOptions } from './check-options.ts';
import { prepareReply } from './check-routes.ts';
import type { RunHooks } from './run-hooks.ts';
import { openAccessLog } from './journal/access-log.ts';
import { Recorder } from './journal/recorder.ts';
import type { ServeOptions } from './options.ts';
import { disableProxy, listProxyUrls } from './proxy-variables.ts';
import { RunningServer } from './running-server.ts';
import type { TestServer } from './test-server.ts';

/**
 * Starts a server, and resolves once it is listening. If it rejects, all resources have been released.
 * @example
 * ```js
 * const api = await serve();
 * api.route('GET /users/7', { json: { name: 'Ada' } });
 *
 * const response = await fetch(api.url('/users/7'));
 * assert.deepEqual(await response.json(), { name: 'Ada' });
 * await api.close();
 * ```
 * @category Starting a server
 */
export async function serve<State = Record<string, unknown>>(
  options: ServeOptions<State> = {},
): Promise<TestServer<State>> {
  return startServer(checkOptions(options));
}

/** Like `serve`, for validated options. `checkedOptions` must not be reused for another server. */
export async function startServer(checkedOptions: CheckedOptions, hooks?: RunHooks): Promise<RunningServer> {
  const { signal } = checkedOptions;
  if (signal?.aborted) throw signal.reason;
  const resources = new DisposableStack();
  let server: RunningServer | undefined;
  try {
    const { registration, https } = prepareCaptureOption(checkedOptions);
    if (registration) resources.defer(() => registration.unregister());
    const tls =
      https === false
        ? undefined
        : prepareTls(https, checkedOptions.settings.address, (tlsSettings) =>
            server?.replaceTls(tlsSettings),
          );
    if (tls) resources.defer(() => tls.release());
    const directory = createDirectoryMount(checkedOptions.directory, resources);
    const settings = { ...checkedOptions.settings, tls: tls?.settings, directory };
    for (const key of ['fallback', 'catchAll'] as const) {
      const reply = settings[key];
      if (reply) settings[key] = prepareReply(reply, getCapabilities(settings));
    }
    const log = checkedOptions.log === undefined ? undefined : openAccessLog(checkedOptions.log);
    if (log) resources.defer(() => log.close());
    if (checkedOptions.disableProxy) resources.defer(disableProxy());

    const recorder = new Recorder(checkedOptions.history, log);
    const onEvent = recorder.recordEvent.bind(recorder);
    const engine = await (checkedOptions.forked
      ? startWorkerEngine(settings, checkedOptions, {
          onEvent,
          onBackgroundError: (error, context) => recorder.errors.add(error, context),
          onWorkerFailure: (error) => server?.handleWorkerCrash(error),
        })
      : startEngine(settings, {
          isSynchronous: true,
          emit: onEvent,
          flush: () => undefined,
          receiveCommands: () => undefined,
        }));
    if (registration) await registration.startCapture(settings.address, engine.port);
    server = new RunningServer({
      settings,
      options: checkedOptions,
      captureRegistration: registration,
      engine,
      recorder,
      tls: tls?.publicApi,
      hooks,
      resources,
    });
  } catch (error) {
    resources.dispose();
    throw error;
  }
  if (signal?.aborted) {
    await server.abort();
    throw signal.reason;
  }
  const onAbort = (): void => void server.abort();
  signal?.addEventListener('abort', onAbort);
  resources.defer(() => signal?.removeEventListener('abort', onAbort));
  return server;
}

/**
 * Calls `use` with a new server, and closes the server afterwards. If `use` throws, the server's failures, such as an
 * unmatched request and its nearest route, are appended to that error.
 * @example
 * ```js
 * await withServer({ https: { trust: true } }, async (server) => {
 *   server.route('GET /health', 'ok');
 *   assert.equal(await (await fetch(server.url('/health'))).text(), 'ok');
 * });
 * ```
 * @category Starting a server
 */
export async function withServer<Result, State = Record<string, unknown>>(
  options: ServeOptions<State>,
  use: (server: TestServer<State>) => Result | Promise<Result>,
): Promise<Result> {
  if (typeof use !== 'function')
    throw createArgumentError('The second argument of withServer(options, use)', 'a function', use);
  const server = await startServer(checkOptions(options === undefined ? {} : options));
  let result: Result;
  try {
    result = await use(server);
  } catch (error) {
    throw await server.closeAfterError(error);
  }
  await server.close();
  return result;
}

function prepareCaptureOption({ capture, https, settings }: CheckedOptions): Partial<PreparedCapture> {
  if (capture === undefined) return { https };
  return prepareCapture(capture, https, settings, listProxyUrls());
}

function createDirectoryMount(
  directory: unknown,
  resources: DisposableStack,
): Mount<CheckedReply> | undefined {
  if (directory === false) return undefined;
  let directoryOptions = directory === true ? {} : directory;
  if (isPlainObject(directoryOptions) && directoryOptions.path === undefined) {
    const temporaryDirectory = createTemporaryDirectory();
    resources.defer(() => temporaryDirectory.remove());
    directoryOptions = { ...directoryOptions, path: temporaryDirectory.path };
  }
  const mount = checkMount(directoryOptions, checkReply);
  checkMountRoot(mount);
  return mount;
}
