// The engine's startup settings, in validated and normalized form.
import type { Capabilities } from './disturbance/fault.ts';
import type { Header } from './headers.ts';
import type { Mount } from './reply/mount.ts';
import type { CheckedReply } from './reply/response-spec.ts';
import type { Handler } from './reply/reply.ts';
import type { TlsSettings } from './tls-settings.ts';

/** The values that an HTTP/2 connection announces in its SETTINGS frame. */
export interface Http2Settings {
  readonly maxConcurrentStreams?: number;
  readonly initialWindowSize?: number;
}

/** The `serve` options that the engine uses. Durations are in milliseconds. */
export interface EngineSettings {
  readonly address: string;
  readonly port: number | readonly [first: number, last: number];
  readonly socketPath: string | undefined;
  readonly backlog: number | undefined;
  readonly maxconn: number;
  readonly timeout: number;
  readonly idleTimeout: number;
  readonly keepAlive: boolean;
  readonly latency: number;
  readonly clock: 'real' | 'test';
  readonly tls: TlsSettings | undefined;
  readonly http2: Http2Settings | undefined;
  /** A function, or the URL of a module. */
  readonly handler: Handler<unknown> | string | undefined;
  readonly state: unknown;
  readonly directory: Mount<CheckedReply> | undefined;
  readonly httpbin: boolean;
  readonly fixedRoutes: boolean;
  readonly fallback: CheckedReply | undefined;
  /** The `listener` or `forward` option, as the reply to every request that no route handles. */
  readonly catchAll: CheckedReply | undefined;
  readonly headers: readonly Header[];
  readonly cors: boolean;
  readonly limits: { readonly head: number; readonly body: number };
  readonly unref: boolean;
}

/** Returns the host and port to put in a URL for this server. */
export function formatAuthority({ address, socketPath }: EngineSettings, port: number): string {
  if (socketPath !== undefined) return 'localhost';
  const host = toReachableAddress(address);
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Maps a wildcard listen address to the loopback address of its family. Returns any other address unchanged. */
export function toReachableAddress(address: string): string {
  return address === '0.0.0.0' ? '127.0.0.1' : address === '::' ? '::1' : address;
}

export function getCapabilities({ tls, http2, socketPath }: EngineSettings): Capabilities {
  return {
    hasHttps: tls !== undefined,
    hasHttp2: http2 !== undefined,
    isUnixSocket: socketPath !== undefined,
  };
}
