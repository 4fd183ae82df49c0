// Maps the URLs in headers between the server and the backend, so that the client never addresses the backend directly.
import { isIP } from 'node:net';
import { URL } from 'node:url';
import { type Header, trimWhitespace } from '../../model/headers.ts';
import type { Backend } from '../../model/reply/backend.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';

/** The scheme and authority of an absolute or scheme-relative URL. It does not match a URL with userinfo. */
const URL_ORIGIN = /^(?:https?:)?\/\/[^/\\?#@]+(?=[/?#]|$)/i;

/**
 * Matches a `<target>` or a quoted parameter in a Link header. Quoted parameters are matched so that angle brackets
 * inside them are skipped. An unterminated quote matches to the end.
 */
const LINK_TOKEN = /<([^<>]*)>|"[^"\\]*(?:\\.[^"\\]*)*"?/g;

/** A backend that listens on one of these hosts is often configured with another of them as its public name. */
const LOOPBACK_ALIASES = ['localhost', '127.0.0.1', '[::1]'];

/** The URL mapping for one request. URLs are parsed lazily, when a header needs them. */
export class UrlMapping {
  readonly #backend: Backend;
  readonly #request: RecordedRequest;
  #cachedClientUrl: URL | undefined;
  #cachedBackendOrigins: ReadonlySet<string | undefined> | undefined;

  constructor(backend: Backend, request: RecordedRequest) {
    this.#backend = backend;
    this.#request = request;
  }

  get #clientUrl(): URL {
    return (this.#cachedClientUrl ??= this.#request.url);
  }

  /**
   * The origin that the client addressed. Not `URL.origin`, which is 'null' for an absolute request target with an
   * unknown scheme.
   */
  get #clientOrigin(): string {
    return `${this.#clientUrl.protocol}//${this.#clientUrl.host}`;
  }

  /**
   * Rewrites an Origin or Referer that refers to the server, so that it refers to the backend. Does nothing if
   * `hostHeader` is 'client'.
   */
  mapRequestHeader(field: Header): Header {
    const { hostHeader, origin, pathPrefix } = this.#backend;
    if (hostHeader === 'client' || (field.key !== 'origin' && field.key !== 'referer')) return field;
    return mapHeaderValues(field, (value) => {
      const originText = URL_ORIGIN.exec(value)?.[0];
      if (originText === undefined || URL.parse(originText)?.origin !== this.#clientOrigin) return value;
      return origin + (field.key === 'referer' ? pathPrefix : '') + value.slice(originText.length);
    });
  }

  /**
   * Rewrites a Location, Content-Location, Link or Set-Cookie that refers to the backend, so that it refers to the
   * server.
   */
  mapResponseHeader(field: Header): Header {
    switch (field.key) {
      case 'location':
      case 'content-location':
        return mapHeaderValues(field, (value) => this.#mapUrlReference(value));
      case 'link':
        return mapHeaderValues(field, (value) =>
          value.replace(LINK_TOKEN, (token, target?: string) =>
            target === undefined ? token : `<${this.#mapUrlReference(target)}>`,
          ),
        );
      case 'set-cookie':
        return mapHeaderValues(field, (value) => this.#mapCookie(value));
      default:
        return field;
    }
  }

  /**
   * Maps a backend URL or absolute path to the server. Replaces only the origin and the path prefix, so that a signed
   * path or query keeps its exact encoding.
   */
  #mapUrlReference(reference: string): string {
    const originText = URL_ORIGIN.exec(reference)?.[0];
    if (originText === undefined ? !/^\/(?!\/)/.test(reference) : !this.#isBackendOrigin(originText))
      return reference;
    const path = this.#removePathPrefix(reference.slice(originText?.length ?? 0));
    if (path === undefined) return reference;
    // Without an origin before it, a client would parse `//name` or `/\name` as another host.
    const needsOrigin = originText !== undefined || (path !== reference && /^\/[/\\]/.test(path));
    return needsOrigin ? this.#clientOrigin + path : path;
  }

  #isBackendOrigin(originText: string): boolean {
    const url = URL.parse(originText, this.#backend.origin);
    this.#cachedBackendOrigins ??= listBackendOrigins(this.#backend, this.#clientUrl);
    return url !== null && this.#cachedBackendOrigins.has(url.origin);
  }

  /**
   * Removes the backend's `pathPrefix` from `path`. Returns undefined for a path outside the prefix, which no request
   * to the server can reach.
   */
  #removePathPrefix(path: string): string | undefined {
    const { pathPrefix } = this.#backend;
    if (pathPrefix === '') return path;
    const suffix = path.slice(pathPrefix.length);
    if (!path.startsWith(pathPrefix) || !/^(?:[/?#]|$)/.test(suffix)) return undefined;
    return suffix.startsWith('/') ? suffix : `/${suffix}`;
  }

  #mapCookie(cookie: string): string {
    const [pair = '', ...attributes] = cookie.split(';');
    return [pair, ...attributes.flatMap((attribute) => this.#mapCookieAttribute(attribute) ?? [])].join(';');
  }

  /** Maps a cookie's Path or Domain attribute to the server. Returns undefined if the attribute must be removed. */
  #mapCookieAttribute(attribute: string): string | undefined {
    const [start, name] = /^\s*(domain|path)\s*=/i.exec(attribute) ?? [];
    if (start === undefined) return attribute;
    const value = trimWhitespace(attribute.slice(start.length));
    if (name?.toLowerCase() === 'path') {
      const path = this.#removePathPrefix(value) ?? value;
      return path === value ? attribute : start + path;
    }
    // Remove a Domain that matches only the backend, so that the cookie belongs to the host that the client addressed.
    // Writing that host into Domain could fail, because some cookie jars reject an IP address there.
    const domain = value.replace(/^\./, '').toLowerCase();
    const isBackendOnly =
      matchesDomain(this.#backend.host, domain) && !matchesDomain(this.#clientUrl.hostname, domain);
    return isBackendOnly ? undefined : attribute;
  }
}

/** Lists the origins by which the backend may refer to itself in its response to `clientUrl`. */
function listBackendOrigins(
  { origin, authority, port, hostHeader }: Backend,
  clientUrl: URL,
): Set<string | undefined> {
  const { protocol, hostname } = new URL(origin);
  // An application behind a TLS terminator often generates http: URLs for itself.
  const origins = [origin, `http://${authority}`];
  if (LOOPBACK_ALIASES.includes(hostname))
    origins.push(...LOOPBACK_ALIASES.map((alias) => `${protocol}//${alias}:${port}`));
  // A backend that receives the client's Host combines it with the backend's scheme. nginx also substitutes its own
  // port.
  if (hostHeader === 'client')
    origins.push(`${protocol}//${clientUrl.host}`, `${protocol}//${clientUrl.hostname}:${port}`);
  return new Set(origins.map((text) => URL.parse(text)?.origin));
}

/** Whether `hostname` domain-matches `domain`, as defined in RFC 6265 section 5.1.3. */
function matchesDomain(hostname: string, domain: string): boolean {
  return hostname === domain || (hostname.endsWith(`.${domain}`) && isIP(hostname) === 0);
}

function mapHeaderValues(field: Header, mapValue: (value: string) => string): Header {
  return { ...field, values: field.values.map(mapValue) };
}
