// Validates the options of `serve`, `goOffline` and `failConnections`. Validation has no side effects.
import { pathToFileURL } from 'node:url';
import {
  checkConnectionFault,
  checkFaultSupported,
  type LookupFault,
  type SocketFault,
} from '../model/disturbance/fault.ts';
import { checkTimeout, checkDuration } from '../model/duration.ts';
import { checkHeaders } from '../model/headers.ts';
import {
  checkAbortSignal,
  checkKeys,
  checkBoolean,
  checkLimit,
  createArgumentError,
  checkEnum,
  checkOptional,
  checkString,
  checkInteger,
} from '../model/validation.ts';
import { checkReply, describeUnreadBodyRequirement } from '../model/reply/check-reply.ts';
import { checkFilePath } from '../model/reply/mount.ts';
import type { CheckedReply } from '../model/reply/response-spec.ts';
import type { Handler } from '../model/reply/reply.ts';
import { getCapabilities, type EngineSettings } from '../model/settings.ts';
import { isObject, isPlainObject } from '../model/values.ts';
import type { LogTarget } from './journal/access-log.ts';
import type { HistoryLimits } from './journal/history-limits.ts';

/** The normalized options of `serve`. `https`, `capture` and `directory` are validated later, by `startServer`. */
export interface CheckedOptions {
  readonly settings: Omit<EngineSettings, 'tls' | 'directory'>;
  readonly https: unknown;
  readonly capture: unknown;
  readonly directory: unknown;
  readonly disableProxy: boolean;
  readonly forked: boolean;
  readonly strict: boolean;
  readonly log: LogTarget | undefined;
  readonly history: HistoryLimits;
  /** Whether the caller passed `state`, and can therefore observe changes to it. */
  readonly hasState: boolean;
  readonly signal: AbortSignal | undefined;
}

const SERVE_OPTION_KEYS = [
  ...[
    'address',
    'port',
    'socketPath',
    'backlog',
    'maxconn',
    'timeout',
    'idleTimeout',
    'keepAlive',
    'latency',
    'disableProxy',
  ],
  ...['https', 'http2', 'handler', 'state', 'forked', 'directory', 'httpbin', 'fallback', 'headers', 'cors'],
  ...['log', 'limits', 'history', 'unref', 'signal', 'capture', 'strict', 'fixedRoutes', 'listener', 'clock'],
  'forward',
];
const BYTES_PER_MIB = 1024 * 1024;

/** Validates `options` and applies the defaults. An error names the option, the constraint and the value. */
export function checkOptions(options: unknown): CheckedOptions {
  const rawOptions = checkKeys('the options', options, SERVE_OPTION_KEYS);
  const getOption = (key: string, defaultValue: unknown): unknown =>
    rawOptions[key] === undefined ? defaultValue : rawOptions[key];
  const { head = BYTES_PER_MIB / 4, body = 256 * BYTES_PER_MIB } = checkKeys(
    'limits',
    getOption('limits', {}),
    ['head', 'body'],
  );
  if (
    rawOptions.socketPath !== undefined &&
    (rawOptions.port !== undefined || rawOptions.address !== undefined)
  ) {
    throw new TypeError('socketPath cannot be combined with address or port. Omit those options.');
  }
  const catchAllKey = (['listener', 'forward'] as const).find((key) => rawOptions[key] !== undefined);
  const shadowedKey = ['forward', 'handler', 'directory', 'httpbin', 'fallback'].find(
    (key) => key !== catchAllKey && getOption(key, false) !== false,
  );
  if (catchAllKey && shadowedKey) {
    throw new TypeError(
      `${catchAllKey} handles every request that matches no route, so ${shadowedKey} would never be used. Set only one of them.`,
    );
  }
  if (
    rawOptions.https !== undefined &&
    typeof rawOptions.https !== 'boolean' &&
    !isPlainObject(rawOptions.https)
  ) {
    throw createArgumentError('https', 'true, false or an object of options', rawOptions.https);
  }
  const clock = checkEnum('clock', getOption('clock', 'real'), ['real', 'test']);
  if (clock === 'test' && rawOptions.forked === true) {
    throw new TypeError(
      "clock: 'test' requires the server to run on the test's thread, which has the test's timers. Omit forked.",
    );
  }
  const strict = checkBoolean('strict', rawOptions.strict, false);
  return {
    settings: {
      address: checkString('address', getOption('address', '127.0.0.1')).replace(/^\[(.+)\]$/, '$1'),
      port: checkPort(getOption('port', 0)),
      socketPath: checkOptional(rawOptions.socketPath, (path) => checkString('socketPath', path)),
      backlog: checkOptional(rawOptions.backlog, (backlog) =>
        checkInteger('backlog', backlog, 1, 2 ** 31 - 1),
      ),
      maxconn: checkLimit('maxconn', getOption('maxconn', Infinity)),
      timeout: checkTimeout('timeout', getOption('timeout', Infinity)),
      idleTimeout: checkTimeout('idleTimeout', getOption('idleTimeout', getOption('timeout', 60_000))),
      keepAlive: checkBoolean('keepAlive', rawOptions.keepAlive, true),
      latency: checkDuration('latency', getOption('latency', 0)),
      http2: checkHttp2(getOption('http2', false)),
      clock,
      handler: checkOptional(rawOptions.handler, checkHandler),
      state: getOption('state', {}),
      httpbin: checkBoolean('httpbin', rawOptions.httpbin, false),
      fixedRoutes: checkBoolean(
        'fixedRoutes',
        rawOptions.fixedRoutes,
        !strict && rawOptions.capture === undefined,
      ),
      fallback: checkOptional(rawOptions.fallback, checkFallback),
      catchAll: catchAllKey && checkReply({ [catchAllKey]: rawOptions[catchAllKey] }),
      headers: checkHeaders('headers', rawOptions.headers),
      cors: checkBoolean('cors', rawOptions.cors, false),
      limits: { head: checkLimit('limits.head', head), body: checkLimit('limits.body', body, 0) },
      unref: checkBoolean('unref', rawOptions.unref, false),
    },
    https: getOption('https', rawOptions.capture !== undefined),
    capture: rawOptions.capture,
    directory: getOption('directory', false),
    disableProxy: checkBoolean('disableProxy', rawOptions.disableProxy, true),
    forked: checkBoolean('forked', rawOptions.forked, false),
    strict,
    log: checkLog(getOption('log', false)),
    history: checkHistory(rawOptions.history),
    hasState: rawOptions.state !== undefined,
    signal: checkOptional(rawOptions.signal, (signal) => checkAbortSignal('signal', signal)),
  };
}

function checkHistory(value: unknown): HistoryLimits {
  const {
    requests = 10_000,
    bytes = 64 * BYTES_PER_MIB,
    overflow = value === undefined ? 'throw' : 'drop',
  } = checkKeys('history', value === undefined ? {} : value, ['requests', 'bytes', 'overflow']);
  return {
    requests: checkLimit('history.requests', requests, 0),
    bytes: checkLimit('history.bytes', bytes, 0),
    overflow: checkEnum('history.overflow', overflow, ['throw', 'drop']),
  };
}

function checkPort(value: unknown): EngineSettings['port'] {
  if (!Array.isArray(value)) return checkInteger('port', value, 0, 65_535);
  if (value.length !== 2) throw createArgumentError('port', 'a number or [first, last]', value);
  const first = checkInteger("port's first", value[0], 1, 65_535);
  return [first, checkInteger("port's last", value[1], first, 65_535)];
}

function checkHttp2(value: unknown): EngineSettings['http2'] {
  if (typeof value === 'boolean') return value ? {} : undefined;
  if (!isPlainObject(value))
    throw createArgumentError('http2', 'true or false, or an object of settings', value);
  const entries = Object.entries(checkKeys('http2', value, ['maxConcurrentStreams', 'initialWindowSize']));
  return Object.fromEntries(
    entries
      .filter(([, setting]) => setting !== undefined)
      .map(([name, setting]) => [name, checkInteger(`http2.${name}`, setting, 0, 2 ** 31 - 1)]),
  );
}

function checkHandler(value: unknown): EngineSettings['handler'] {
  if (typeof value === 'function') return value as Handler<unknown>;
  if (typeof value !== 'string' && (!isObject(value) || isPlainObject(value))) {
    throw createArgumentError(
      'handler',
      "a function, or a module's path or URL (for a fixed reply, use fallback)",
      value,
    );
  }
  return pathToFileURL(checkFilePath('handler', value)).href;
}

function checkFallback(value: unknown): CheckedReply {
  if (typeof value === 'function')
    throw createArgumentError('fallback', 'a reply (for a function, use handler)', value);
  const reply = checkReply(value);
  const unreadRequestFeature = describeUnreadBodyRequirement(reply);
  if (unreadRequestFeature === undefined) return reply;
  throw new TypeError(
    `fallback is used after the request body is read, which is too late for ${unreadRequestFeature}. Use route('/*', …), or the listener option.`,
  );
}

function checkLog(value: unknown): LogTarget | undefined {
  if (typeof value === 'boolean') return value ? process.stderr : undefined;
  if (isObject(value) && typeof value.write === 'function') return value as unknown as LogTarget;
  if (typeof value === 'string' || (isObject(value) && !isPlainObject(value)))
    return checkFilePath('log', value);
  throw createArgumentError('log', 'true, false, a path or a writable', value);
}

/** Validates the arguments of `failConnections()`. Throws if a server with these `settings` cannot inject the fault. */
export function checkFailConnections(
  rawFault: unknown,
  options: unknown,
  settings: EngineSettings,
  hasCapture: boolean,
): { readonly fault: SocketFault | LookupFault; readonly times: number; readonly isOptional: boolean } {
  const fault = checkConnectionFault(rawFault);
  checkFaultSupported(fault, getCapabilities(settings));
  if (fault.at === 'lookup' && !hasCapture) {
    throw new TypeError(
      "A fault at 'lookup' applies only to a captured host. Start the server with capture: 'api.shop.test', or use at: 'accept'.",
    );
  }
  const { times = 1, optional: isOptional } = checkKeys('the options of failConnections()', options, [
    'times',
    'optional',
  ]);
  return {
    fault,
    times: checkLimit('times', times),
    isOptional: checkBoolean('optional', isOptional, false),
  };
}

/** Returns the `effect` option of `goOffline()`. Throws if the server does not support that effect. */
export function checkOfflineOptions(options: unknown, { socketPath }: EngineSettings): 'refuse' | 'hang' {
  if (!isOptionsArgument(options)) return 'refuse';
  const { effect: rawEffect = 'refuse' } = checkKeys('the options of goOffline()', options, ['effect']);
  const effect = checkEnum('effect', rawEffect, ['refuse', 'hang']);
  if (effect === 'refuse') return effect;
  if (socketPath !== undefined) {
    throw new TypeError(
      "goOffline's effect 'hang' requires a TCP port: connecting to a Unix socket cannot hang. Omit socketPath.",
    );
  }
  return effect;
}

/**
 * Whether `value` is meant as the options of `goOffline()`. As a callback, as in
 * `nextExchange().then(server.goOffline)`, the method receives an unrelated argument, which it must ignore.
 */
function isOptionsArgument(value: unknown): boolean {
  return isPlainObject(value) ? !('request' in value || 'connection' in value) : typeof value === 'string';
}
