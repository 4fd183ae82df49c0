// Lists a directory's contents as HTML or JSON.
import { type Dirent, promises as fs } from 'node:fs';
import { join } from 'node:path';
import { decodePercentText } from '../../model/escape.ts';
import { parseMediaType, parseHeaderParameters, parseTokenList } from '../../model/headers.ts';
import { checkReply } from '../../model/reply/check-reply.ts';
import type { ListingSettings } from '../../model/reply/mount.ts';
import type { Payload, ResponseSpec } from '../../model/reply/response-spec.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { type ListingEntry, renderListingPage } from './listing-page.ts';
import { resolveEntry, toFileErrorResponse, type FileScope } from './resolve-path.ts';
import { FileErrorResponse } from './error-response.ts';

interface ListedDirectory extends FileScope {
  /** The real path of the directory. */
  readonly path: string;
  readonly isRoot: boolean;
}

/** Lists the entries that can be served, plus dotfiles if `hidden` is set. Sorts directories first, then by name. */
export async function listDirectory(
  directory: ListedDirectory,
  { hidden, symlinks, filter }: ListingSettings,
  request: RecordedRequest,
): Promise<ResponseSpec<Payload> | FileErrorResponse> {
  const allEntries = await fs.readdir(directory.path, { withFileTypes: true }).catch(toFileErrorResponse);
  if (allEntries instanceof FileErrorResponse) return allEntries;
  const visibleEntries = allEntries
    .filter((entry) => (hidden || !entry.name.startsWith('.')) && (symlinks || !entry.isSymbolicLink()))
    .filter(({ name }) => filter === undefined || filter(name));
  const listingScope = { ...directory, includesDotfiles: directory.includesDotfiles || hidden };
  const entries = (await Promise.all(visibleEntries.map((entry) => toListingEntry(listingScope, entry))))
    .filter((entry) => entry !== undefined)
    .sort((a, b) => compareCodeUnits(a.kind, b.kind) || compareCodeUnits(a.name, b.name));
  const content = isJsonPreferred(request.headers.accept)
    ? { json: entries }
    : { html: renderListingPage(decodePercentText(request.path), entries, directory.isRoot) };
  return checkReply({
    ...content,
    headers: { Vary: 'Accept', 'Cache-Control': 'no-cache' },
  }).spec as ResponseSpec<Payload>;
}

async function toListingEntry(directory: ListedDirectory, entry: Dirent): Promise<ListingEntry | undefined> {
  const resolvedEntry = await (entry.isSymbolicLink()
    ? resolveEntry(directory, directory.path, [entry.name])
    : resolveEntry(directory, join(directory.path, entry.name), []));
  if (resolvedEntry instanceof FileErrorResponse) return undefined;
  const { stats } = resolvedEntry;
  return {
    name: entry.name,
    kind: stats.isFile() ? 'file' : 'directory',
    symlink: entry.isSymbolicLink(),
    size: stats.isFile() ? Number(stats.size) : null,
    modified: new Date(Number(stats.mtimeMs)).toISOString(),
  };
}

/** Compares by UTF-16 code unit, so that the order is the same in every locale. */
function compareCodeUnits(left: string, right: string): number {
  return Number(left > right) - Number(left < right);
}

/**
 * Whether `accept` ranks JSON above HTML. If their `q` values are equal, HTML is preferred, unless it matches only the
 * any-type wildcard.
 */
function isJsonPreferred(accept: string | undefined): boolean {
  const weights = new Map(
    parseTokenList(accept).map((range) => [
      parseMediaType(range),
      Number(parseHeaderParameters(range).get('q') ?? 1),
    ]),
  );
  const jsonWeight = weights.get('application/json') ?? weights.get('application/*') ?? 0;
  const htmlWeight = weights.get('text/html') ?? weights.get('text/*');
  return htmlWeight === undefined
    ? jsonWeight > 0 && jsonWeight >= (weights.get('*/*') ?? 0)
    : jsonWeight > htmlWeight;
}
