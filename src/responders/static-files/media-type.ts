// Determines the `Content-Type` of a file from its name.
import { readFileSync } from 'node:fs';
import { extname } from 'node:path';
import { parseHeaderParameters, TOKEN } from '../../model/headers.ts';
import type { Mount } from '../../model/reply/mount.ts';
import { decodeText } from '../../model/request/decode.ts';
import { getErrorMessage, formatValue } from '../../model/values.ts';
import { loadModule } from '../../platform/load.ts';
import { isFileNotFoundError } from './resolve-path.ts';

type ContentTypeSettings = Pick<Mount<unknown>, 'charset' | 'mimeTypes'>;
type MimeTypeOverrides = ReadonlyMap<string, string>;

const DEFAULT_SETTINGS: ContentTypeSettings = { charset: 'utf-8', mimeTypes: new Map() };
const overridesCache = new WeakMap<ContentTypeSettings, MimeTypeOverrides>();

/** Returns the `Content-Type` for the file name `name`, with a charset if it is a text type. */
export function getFileContentType(name: string, settings = DEFAULT_SETTINGS): string {
  const mime = loadModule('mime-types');
  const type =
    findMimeTypeOverride(name, loadMimeTypeOverrides(settings)) ?? (mime.lookup(extname(name)) || undefined);
  if (type === undefined) return 'application/octet-stream';
  const needsCharset = mime.charset(type) !== false && !parseHeaderParameters(type).has('charset');
  return needsCharset && settings.charset !== undefined ? `${type}; charset=${settings.charset}` : type;
}

/** Returns the type in `overrides` for the longest matching extension of `name`: `tar.gz` before `gz`. */
function findMimeTypeOverride(name: string, overrides: MimeTypeOverrides): string | undefined {
  const [, ...parts] = name.toLowerCase().split('.');
  return parts.map((_, start) => overrides.get(parts.slice(start).join('.'))).find(Boolean);
}

/** Returns the mount's `mimeTypes` by extension. If `mimeTypes` is a file path, the file is read once and cached. */
export function loadMimeTypeOverrides(settings: ContentTypeSettings): MimeTypeOverrides {
  const { mimeTypes } = settings;
  if (typeof mimeTypes !== 'string') return mimeTypes;
  try {
    // Decode as Latin-1, which accepts any byte, unless the file has a byte-order mark. Non-ASCII bytes occur only in
    // the file's comments.
    const overrides =
      overridesCache.get(settings) ?? parseMimeTypes(decodeText(readFileSync(mimeTypes), 'latin1'));
    overridesCache.set(settings, overrides);
    return overrides;
  } catch (cause) {
    const problem = isFileNotFoundError(cause)
      ? 'does not exist'
      : `cannot be read: ${getErrorMessage(cause)}`;
    throw new Error(`directory.mimeTypes '${mimeTypes}' ${problem}.`, { cause });
  }
}

/** Parses Apache's format (one entry per line) or nginx's (a `types { … }` block in which each entry ends with `;`). */
function parseMimeTypes(source: string): MimeTypeOverrides {
  const text = source.replace(/#.*/g, '');
  const block = /^\s*types\s*\{([^}]*)\}\s*$/.exec(text)?.[1];
  const overrides = new Map<string, string>();
  for (const entry of block?.split(';') ?? text.split(/[\r\n]/)) {
    const [type = '', ...extensions] = entry.trim().replace(/;$/, '').split(/\s+/);
    if (type === '') continue;
    const typeParts = type.split('/');
    const isValidType = typeParts.length === 2 && typeParts.every((typePart) => TOKEN.test(typePart));
    if (!isValidType || extensions.some((extension) => /[/,;=]/.test(extension))) {
      throw new Error(
        `${formatValue(entry.trim())} is not a type and its extensions, such as 'text/html html htm'`,
      );
    }
    for (const extension of extensions) overrides.set(extension.replace(/^\./, '').toLowerCase(), type);
  }
  return overrides;
}
