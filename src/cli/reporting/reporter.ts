import type { Exchange, ServerEvent, TestServer } from '../../index.ts';
import { DISTURBANCE_LABEL } from '../../model/event.ts';
import type { Invocation } from '../arguments.ts';

/** The URL and file paths of a running server. A field that does not apply is undefined. `--json` prints these keys. */
export interface CliServerInfo {
  readonly url: string;
  readonly socketPath: string | undefined;
  readonly directory: string | undefined;
  readonly caFile: string | undefined;
  readonly crlFile: string | undefined;
}

/** The type of a message from the CLI itself, as opposed to a server event. */
export type CliMessageType = 'reload' | 'warning' | 'error';

/** Prints the server's activity in one output format. */
export interface Reporter {
  reportListening(serverInfo: CliServerInfo): void;
  reportEvent(event: ServerEvent): void;
  reportMessage(type: CliMessageType, message: string): void;
}

/** Returns the label of the disturbance that was injected into `exchange`, if any. */
export function getDisturbanceLabel(exchange: Exchange): string | undefined {
  return Reflect.get(exchange, DISTURBANCE_LABEL) as string | undefined;
}

/** Returns the URL of `server`, and the paths that apply to this invocation. */
export function getCliServerInfo(server: TestServer, { options, settings }: Invocation): CliServerInfo {
  return {
    url: server.uri,
    socketPath: options.socketPath as string | undefined,
    directory: options.directory ? server.directory : undefined,
    caFile: options.https ? server.tls.caFile : undefined,
    crlFile: settings.crl ? server.tls.crlFile : undefined,
  };
}
