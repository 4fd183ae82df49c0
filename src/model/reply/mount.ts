// The options of a served directory, in validated and normalized form.
import { isIP } from 'node:net';
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { FIELD_TEXT, TOKEN } from '../headers.ts';
import {
  checkKeys,
  checkBoolean,
  createArgumentError,
  checkOptional,
  checkString,
  checkInteger,
} from '../validation.ts';
import { isObject, isPlainObject, toArray } from '../values.ts';

/** A range of client addresses. */
export interface Subnet {
  readonly address: string;
  readonly prefixLength: number;
}

/** Which entries a directory listing includes. */
export interface ListingSettings {
  readonly hidden: boolean;
  readonly symlinks: boolean;
  readonly filter: ((name: string) => boolean) | undefined;
}

/** A directory to serve. `Page` is the type of a validated error page. */
export interface Mount<Page> {
  readonly root: string;
  readonly index: readonly string[];
  readonly listing: ListingSettings | undefined;
  readonly dotfiles: boolean;
  readonly charset: string | undefined;
  /** MIME types by lower-case extension, or the path of a mime.types file. */
  readonly mimeTypes: ReadonlyMap<string, string> | string;
  readonly allow: readonly Subnet[] | undefined;
  readonly deny: readonly Subnet[];
  readonly errorPages: ReadonlyMap<number, Page>;
}

const DIRECTORY_KEYS = [
  'path',
  'index',
  'listing',
  'dotfiles',
  'charset',
  'mimeTypes',
  'allow',
  'deny',
  'errorPages',
] as const;

/** Returns the `href` of a `URL` object from any realm, or `undefined` for any other value. */
export function getHref(value: unknown): string | undefined {
  const href = isObject(value) ? value.href : undefined;
  return typeof href === 'string' && !isPlainObject(value) ? href : undefined;
}

/** Validates a path or a `file:` URL, and returns an absolute path. */
export function checkFilePath(name: string, value: unknown): string {
  const path = getHref(value) ?? value;
  if (typeof path !== 'string' || path === '' || path.includes('\0'))
    throw createArgumentError(name, 'a path or a file: URL', value);
  return path.startsWith('file:') ? fileURLToPath(path) : resolve(path);
}

/** Validates a `directory` option. Does not check that the directory exists. */
export function checkMount<Page>(value: unknown, checkErrorPage: (page: unknown) => Page): Mount<Page> {
  const input = checkKeys('directory', isPlainObject(value) ? value : { path: value }, DIRECTORY_KEYS);
  const index = input.index === false ? [] : toArray(input.index ?? ['index.html', 'index.htm']);
  const pages = input.errorPages ?? {};
  if (!isPlainObject(pages))
    throw createArgumentError('directory.errorPages', 'an object of statuses and replies', pages);
  return {
    root: checkFilePath(isPlainObject(value) ? 'directory.path' : 'directory', input.path),
    index: index.map((name) => checkString('directory.index', name)),
    listing: checkListing(input.listing ?? true),
    dotfiles: checkBoolean('directory.dotfiles', input.dotfiles, false),
    charset: checkCharset(input.charset ?? 'utf-8'),
    mimeTypes: checkMimeTypes(input.mimeTypes ?? {}),
    allow: checkOptional(input.allow, (allow) => checkSubnets('directory.allow', allow)),
    deny: checkSubnets('directory.deny', input.deny),
    errorPages: new Map(
      Object.entries(pages).map(([status, page]) => [
        checkInteger(
          'a key of directory.errorPages',
          /^\d+$/.test(status) ? Number(status) : status,
          400,
          599,
        ),
        checkErrorPage(page),
      ]),
    ),
  };
}

function checkListing(value: unknown): ListingSettings | undefined {
  if (value === false) return undefined;
  const input = checkKeys('directory.listing', value === true ? {} : value, ['hidden', 'symlinks', 'filter']);
  if (input.filter !== undefined && typeof input.filter !== 'function') {
    throw createArgumentError('directory.listing.filter', 'a function', input.filter);
  }
  return {
    hidden: checkBoolean('directory.listing.hidden', input.hidden, false),
    symlinks: checkBoolean('directory.listing.symlinks', input.symlinks, true),
    filter: input.filter as ListingSettings['filter'],
  };
}

function checkCharset(value: unknown): string | undefined {
  if (value === false) return undefined;
  if (typeof value === 'string' && TOKEN.test(value)) return value;
  throw createArgumentError('directory.charset', "a name such as 'utf-8', or false", value);
}

function checkMimeTypes(value: unknown): ReadonlyMap<string, string> | string {
  if (!isPlainObject(value)) return checkFilePath('directory.mimeTypes', value);
  const entries = Object.entries(value).map(([extension, type]) => {
    if (typeof type !== 'string' || !type.includes('/') || !FIELD_TEXT.test(type)) {
      throw createArgumentError(`directory.mimeTypes['${extension}']`, "a type such as 'text/plain'", type);
    }
    return [extension.replace(/^\./, '').toLowerCase(), type] as const;
  });
  return new Map(entries);
}

function checkSubnets(name: string, value: unknown): Subnet[] {
  return toArray(value).map((range) => {
    const [, address = '', bits] = /^([^/]+)(?:\/(\d+))?$/.exec(checkString(name, range)) ?? [];
    const maxPrefixLength = isIP(address) === 4 ? 32 : 128;
    if (isIP(address) === 0 || Number(bits ?? 0) > maxPrefixLength) {
      throw createArgumentError(name, "an address or a CIDR range such as '127.0.0.0/8'", range);
    }
    return { address, prefixLength: Number(bits ?? maxPrefixLength) };
  });
}
