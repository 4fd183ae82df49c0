// Hop-by-hop fields apply to a single connection, and are not forwarded (RFC 9110, section 7.6.1).
import { type Header, createHeader, parseTokenList } from '../../model/headers.ts';

const HOP_BY_HOP_HEADERS = new Set([
  'connection',
  'keep-alive',
  'proxy-connection',
  'proxy-authenticate',
  'proxy-authorization',
  'te',
  'upgrade',
]);

/** These headers route and frame the message, so they are forwarded even if Connection lists them. */
const ALWAYS_FORWARDED_HEADERS = ['host', 'content-length', 'transfer-encoding'];

/** Joins the values of all `headers` named `key` with commas. Returns undefined if there are none. */
export function joinHeaderValues(headers: readonly Header[], key: string): string | undefined {
  const matchingFields = headers.filter((field) => field.key === key);
  return matchingFields.length === 0 ? undefined : matchingFields.map(({ values }) => values.join()).join();
}

/** Returns the lowercase tokens of the Connection header in `headers`. */
export function parseConnectionOptions(headers: readonly Header[]): ReadonlySet<string> {
  return new Set(parseTokenList(joinHeaderValues(headers, 'connection')));
}

/**
 * Removes the hop-by-hop fields from a head or from trailers. `connectionOptions` are those of the message's head. If
 * `keepsUpgrade` is true, Upgrade is kept, with a Connection header that lists only Upgrade.
 */
export function removeHopByHop(
  fields: readonly Header[],
  connectionOptions: ReadonlySet<string>,
  keepsUpgrade = false,
): Header[] {
  const keptFields: Header[] = [];
  for (const field of fields) {
    const { name, key, values } = field;
    if (keepsUpgrade && key === 'connection') {
      const option = /\bupgrade\b/i.exec(values.join())?.[0];
      if (option) keptFields.push(createHeader(name, option));
    } else if ((keepsUpgrade && key === 'upgrade') || ALWAYS_FORWARDED_HEADERS.includes(key))
      keptFields.push(field);
    else if (!HOP_BY_HOP_HEADERS.has(key) && !connectionOptions.has(key)) keptFields.push(field);
  }
  return keptFields;
}
