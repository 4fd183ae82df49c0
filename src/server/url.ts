// Implements `server.url()`.
import {
  checkKeys,
  createArgumentError,
  checkEnum,
  checkOptional,
  checkString,
} from '../model/validation.ts';

/** Returns the URL of `path` on the server whose root URL is `uri`. */
export function buildServerUrl(uri: string, path: unknown, options: unknown): string {
  if (typeof path !== 'string') throw createArgumentError('path', 'a string', path);
  const { scheme, host } = checkKeys('the options of url()', options, ['scheme', 'host']);
  const [, serverScheme, serverHost = '', port = ''] = /^(\w+):\/\/(.*?)(:\d+)?\/$/.exec(uri) ?? [];
  const hostname = checkOptional(host, (value) => checkString('host', value)) ?? serverHost;
  if (!/^(?:\[.*\]|[^:/]+|[\da-f]*:[\da-f]*:[\da-f:.]*)$/i.test(hostname)) {
    throw createArgumentError('host', 'a name or an address, without a port', host);
  }
  const protocol =
    checkOptional(scheme, (value) => checkEnum('scheme', value, ['http', 'https', 'ws', 'wss'])) ??
    serverScheme;
  return `${protocol}://${/^[^[]*:/.test(hostname) ? `[${hostname}]` : hostname}${port}/${path.replace(/^\//, '')}`;
}
