// The fields of a query or a form. A name may be repeated, and a file is represented by its file name.
import { decodePercentLossless } from '../escape.ts';
import { parseFormEntries } from './form.ts';
import type { FieldLimit } from './limits.ts';

/** The values of each name, in order. `URLSearchParams` is not used, because each of its lookups is a linear search. */
export type FieldMap = ReadonlyMap<string, readonly string[]>;

let queryCache: { target: string; fields: FieldMap } = { target: '', fields: new Map() };

/**
 * Parses the query of a request target or a string pattern. Unlike `request.query`, keeps different invalid UTF-8 bytes
 * distinct.
 */
export function getQueryFields(target: string): FieldMap {
  // Cache the last result, because each pattern is matched against the same request.
  if (target !== queryCache.target) queryCache = { target, fields: parseQuery(target) };
  return queryCache.fields;
}

function parseQuery(target: string): FieldMap {
  const start = target.indexOf('?');
  const pairs = start < 0 ? [] : target.slice(start + 1).split('&');
  return groupFields(
    pairs.filter(Boolean).map((pair) => {
      const [name = '', value = ''] = pair.replaceAll('+', ' ').split(/=(.*)/s);
      return [decodePercentLossless(name), decodePercentLossless(value)];
    }),
  );
}

/** Parses a decompressed form body. Throws if it is malformed or exceeds `limit`. */
export function parseFormFields(
  content: Buffer,
  contentType: string | undefined,
  limit: FieldLimit,
): FieldMap {
  const entries = parseFormEntries(content, contentType, limit);
  return groupFields(entries.map(([name, value]) => [name, typeof value === 'string' ? value : value.name]));
}

/** Groups the values by name. */
export function groupFields(pairs: readonly (readonly [name: string, value: string])[]): FieldMap {
  const fields = new Map<string, string[]>();
  for (const [name, value] of pairs) fields.getOrInsert(name, []).push(value);
  return fields;
}

/** Converts `fields` to a new object, with an array for each repeated name. */
export function toFieldRecord(fields: FieldMap): Record<string, string | string[]> {
  return Object.fromEntries(
    fields.entries().map(([name, values]) => [name, values.length > 1 ? [...values] : (values[0] ?? '')]),
  );
}
