// The type and validation of the `forward` option.
import { URL } from 'node:url';
import { isLoopbackHost } from '../../platform/loopback.ts';
import { checkKeys, createArgumentError, checkEnum, checkInteger } from '../validation.ts';
import { isPlainObject } from '../values.ts';
import { getHref } from './mount.ts';

/**
 * The object form of `forward`.
 * @category Answering
 */
export interface ForwardOptions {
  /** The backend's origin, `http:` or `https:`. A path in the URL is prepended to the request's path. */
  readonly url: string | URL;
  /**
   * The certificate authorities to trust for the backend, instead of Node's roots: PEM text, bytes or a path, or an
   * array of them.
   */
  readonly ca?: string | Uint8Array | URL | readonly (string | Uint8Array | URL)[];
  /**
   * Whose `Host` header the backend receives. By default `'client'` for a loopback backend, and `'backend'` for any
   * other.
   * With `'backend'`, an `Origin` or `Referer` that names the server is rewritten to name the backend.
   */
  readonly host?: 'client' | 'backend';
}

/** The validated target of a `forward`. */
export interface Backend {
  /** Identifies the backend in messages. */
  readonly origin: string;
  readonly isSecure: boolean;
  /** A host name, or an IP address without brackets. */
  readonly host: string;
  readonly port: number;
  /** The host and port, as in a Host header. */
  readonly authority: string;
  /** Whether the backend receives the client's Host header (`'client'`), or `authority` (`'backend'`). */
  readonly hostHeader: 'client' | 'backend';
  /** Prepended to each request path. It is empty, or has a leading slash and no trailing slash. */
  readonly pathPrefix: string;
  /** The `ca` option as given, or the PEM texts that were loaded from it. */
  readonly ca: unknown;
}

/** Validates a `forward` value. Its `ca` is passed through without being loaded. */
export function checkBackend(value: unknown): Backend {
  const isOptionsObject = isPlainObject(value);
  const input = checkKeys('forward', isOptionsObject ? value : { url: value }, ['url', 'ca', 'host']);
  const name = isOptionsObject ? 'forward.url' : 'forward';
  const href = getHref(input.url) ?? input.url;
  if (typeof href !== 'string' || !/^https?:\/\//i.test(href) || !URL.canParse(href))
    throw createArgumentError(name, "an http: or https: URL, such as 'http://localhost:3000'", href);
  const { protocol, origin, host, hostname, port, pathname, username, password, search, hash } = new URL(
    href,
  );
  // The message omits the URL, because it may contain a password.
  if (username || password)
    throw new TypeError(`${name} must have no user or password. The client's own headers pass unchanged.`);
  if (search || hash) throw createArgumentError(name, 'a URL with no query or fragment', href);
  const isSecure = protocol === 'https:';
  if (input.ca !== undefined && !isSecure)
    throw createArgumentError(name, 'an https: URL when forward.ca is given', href);
  const address = hostname.replace(/^\[(.*)\]$/, '$1');
  const defaultHostHeader = isLoopbackHost(address) ? 'client' : 'backend';
  return {
    origin,
    isSecure,
    host: address,
    port: port === '' ? (isSecure ? 443 : 80) : checkInteger(`The port of ${name}`, Number(port), 1, 65_535),
    authority: host,
    hostHeader:
      input.host === undefined
        ? defaultHostHeader
        : checkEnum('forward.host', input.host, ['client', 'backend']),
    pathPrefix: pathname.replace(/\/+$/, ''),
    ca: input.ca,
  };
}
