import { isUtf8 } from 'node:buffer';
import type { ReceivedRequest } from './request.ts';

/** Returns the bytes of `user:password`, or `undefined` unless the Authorization header uses the Basic scheme. */
export function parseBasicCredentials({ headers }: ReceivedRequest): Buffer | undefined {
  const [, encoded] = /^Basic +([a-z\d+/]+=*)$/i.exec(headers.authorization ?? '') ?? [];
  return encoded === undefined ? undefined : Buffer.from(encoded, 'base64');
}

/** Whether the Authorization header uses the Basic scheme with this `user` and `password`. */
export function hasBasicAuth(request: ReceivedRequest, user: string, password: string): boolean {
  const bytes = parseBasicCredentials(request);
  if (!bytes) return false;
  // RFC 7617 does not fix the charset: curl and browsers send UTF-8, and Python's `requests` sends Latin-1.
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1') === `${user}:${password}`;
}
