// Creates and configures Node's HTTP/2 session.
import type { ServerHttp2Session } from 'node:http2';
import type { Duplex } from 'node:stream';
import type { Http2Settings } from '../../model/settings.ts';
import { loadModule } from '../../platform/load.ts';

/**
 * Relaxes Node's default limits, which would reject, without giving a reason, requests that the `limits` option allows.
 */
const PERMISSIVE_SESSION_OPTIONS = {
  maxHeaderListPairs: 2 ** 16,
  maxSendHeaderBlockLength: 2 ** 24,
  maxSessionMemory: 2 ** 12,
  // Node counts an empty DATA frame as invalid, though RFC 9113 section 6.1 allows it.
  maxSessionInvalidFrames: 2 ** 30,
  maxSessionRejectedStreams: 2 ** 30,
  streamResetBurst: 2 ** 30,
  streamResetRate: 2 ** 30,
  // Otherwise Node silently drops a header such as 'Authorization: Bearer '.
  strictFieldWhitespaceValidation: false,
  // Node would throw on a repeated field such as ETag or Location, which HTTP/1 sends as given.
  strictSingleValueFields: false,
};

/** The initial flow-control window of a stream and of a connection (RFC 9113 section 6.9.2). */
const DEFAULT_WINDOW_BYTES = 65_535;

/** Starts a server-side HTTP/2 session on `socket`. */
export function createNodeSession(socket: Duplex, settings: Http2Settings = {}): ServerHttp2Session {
  const session = loadModule('node:http2').performServerHandshake(socket, {
    ...PERMISSIVE_SESSION_OPTIONS,
    settings,
  });
  const { initialWindowSize = DEFAULT_WINDOW_BYTES } = settings;
  // Enlarge the connection's window too. `initialWindowSize` applies only to streams, and the connection's default
  // window would still limit them.
  if (initialWindowSize > DEFAULT_WINDOW_BYTES) session.setLocalWindowSize(initialWindowSize);
  return session;
}
