/**
 * A real HTTP server inside a test process, for testing HTTP clients. Start with {@link serve}.
 * @module http-sparring
 */
export { explore } from './explore/explore.ts';
export type { Exploration, ExploreOptions, ExploreRun } from './explore/options.ts';
export type { Duration } from './model/duration.ts';
export type { ConnectionEvent, Exchange, Outcome, ServerEvent } from './model/event.ts';
export type { ConnectionFault, Fault } from './model/disturbance/fault.ts';
export type { ReplyHeaders } from './model/headers.ts';
export type { Pattern, PatternParts } from './model/pattern/pattern.ts';
export type {
  Answer,
  DirectoryOptions,
  Encoding,
  Handler,
  HandlerContext,
  Informational,
  ListingOptions,
  Reply,
  Sequence,
  ServerSentEvent,
} from './model/reply/reply.ts';
export type {
  ClientCertificateInfo,
  ConnectionInfo,
  ReceivedRequest,
  TlsInfo,
} from './model/request/request.ts';
export type { CertificateAndKey, CertificateDefect } from './model/tls-settings.ts';
export type { ServeOptions } from './server/options.ts';
export { serve, withServer } from './server/serve.ts';
export type {
  Intercepted,
  Route,
  RouteOptions,
  Stats,
  TestServer,
  WaitOptions,
} from './server/test-server.ts';
export { fastForward, type FastForwardOptions } from './virtual-time/fast-forward.ts';
export type { ClientCertificateOptions, HttpsOptions, ServerTls } from './tls/index.ts';
export type { Disturbance } from './model/disturbance/disturbance.ts';
export type { DisturbanceName } from './model/disturbance/named.ts';
export type { ForwardOptions } from './model/reply/backend.ts';
