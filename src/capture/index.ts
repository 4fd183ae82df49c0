// The entry point of the `capture` option.
import { isIP } from 'node:net';
import { createArgumentError } from '../model/validation.ts';
import type { EngineSettings } from '../model/settings.ts';
import { isPlainObject, toArray } from '../model/values.ts';
import { describeNonNodeRuntime } from '../platform/native.ts';
import { createClock } from '../platform/server-clock.ts';
import type { CapturedHost } from './hosts.ts';
import { checkCapture } from './options.ts';
import { parseUrlTarget } from './proxy-syntax.ts';
import { ServerRegistration } from './server-registration.ts';

/** The result of `prepareCapture` for one server. */
export interface PreparedCapture {
  readonly registration: Pick<
    ServerRegistration,
    'resolver' | 'startCapture' | 'endConnections' | 'unregister'
  >;
  /**
   * The user's `https` option. For HTTPS, `trust` defaults to true, and a generated certificate's `hosts` include the
   * captured hosts.
   */
  readonly https: unknown;
}

/**
 * Validates `capture`, and registers its hosts. `proxyUrls` are the values of the proxy environment variables. If this
 * throws, nothing was registered.
 */
export function prepareCapture(
  capture: unknown,
  https: unknown,
  { address, socketPath, clock }: Pick<EngineSettings, 'address' | 'socketPath' | 'clock'>,
  proxyUrls: readonly string[],
): PreparedCapture {
  const captureOptions = checkCapture(capture);
  const runtime = describeNonNodeRuntime();
  if (runtime) {
    throw new Error(
      `capture needs Node: the fetch of ${runtime} does not use node:net, and would reach the real host. ` +
        'Give the client server.uri as its URL or its proxy, or start it as a child process with server.env.',
    );
  }
  // A TLS client has already created its TCP handle when it calls `connect`, so it cannot be redirected to a Unix
  // socket.
  if (socketPath !== undefined) throw new TypeError('capture requires a TCP port. Omit socketPath.');
  if (address !== 'localhost' && !isIP(address))
    throw createArgumentError('With capture, address', "an IP address or 'localhost'", address);
  const proxies = proxyUrls.flatMap((url) => parseUrlTarget(url) ?? []);
  return {
    https: extendHttpsOption(captureOptions.hosts, https),
    registration: new ServerRegistration(captureOptions, proxies, createClock(clock)),
  };
}

function extendHttpsOption(capturedHosts: readonly CapturedHost[], https: unknown): unknown {
  const httpsOptions = https === true ? {} : https;
  // Return any other value unchanged: `false` selects plain HTTP, and the validation of `https` rejects an invalid
  // value later.
  if (!isPlainObject(httpsOptions)) return httpsOptions;
  const trustedOptions = {
    ...httpsOptions,
    trust: httpsOptions.trust === undefined ? true : httpsOptions.trust,
  };
  if (httpsOptions.cert !== undefined || httpsOptions.key !== undefined || httpsOptions.pfx !== undefined)
    return trustedOptions;
  // Add the captured hosts to the certificate, for clients that send no SNI. No client sends SNI for an IP address.
  const names = capturedHosts.map(({ name }) => name).filter((name) => name !== '*');
  return { ...trustedOptions, hosts: [...toArray(httpsOptions.hosts), ...names] };
}
