// Serves a directory: access control, index files, trailing-slash redirects and error pages.
import { BlockList, isIP } from 'node:net';
import { createHeader, mergeHeaders } from '../../model/headers.ts';
import type { Mount, Subnet } from '../../model/reply/mount.ts';
import {
  type CheckedReply,
  createTextResponse,
  mergeResponses,
  type ResponseSpec,
  toCheckedReply,
} from '../../model/reply/response-spec.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { evaluatePreconditions, isGetOrHead } from './conditions.ts';
import { DOTFILE_NOT_SERVED, isDotfilePath } from './dotfiles.ts';
import { createFileResponse } from './file.ts';
import { listDirectory } from './listing.ts';
import {
  type FileEntry,
  resolveRootPath,
  resolveEntry,
  FILE_NOT_FOUND,
  parsePathSegments,
} from './resolve-path.ts';
import { getFileContentType } from './media-type.ts';
import { applyNonFileFields, FileErrorResponse } from './error-response.ts';

/** A mount's reply. If `isFinal` is false, the path matches no file in the mount, and later responders may answer. */
interface DirectoryResult {
  readonly reply: CheckedReply;
  readonly isFinal: boolean;
  /** Whether the request was rejected because its path resolves to a dotfile. */
  readonly isDotfile: boolean;
}

/**
 * Returns the mount's reply to `request`. `outerSpec` is the reply that contains the mount, and its other fields, such
 * as `headers`, are applied to the result.
 */
export async function serveDirectory(
  mount: Mount<CheckedReply>,
  request: RecordedRequest,
  outerSpec: ResponseSpec,
): Promise<DirectoryResult> {
  const createResult = (
    response: ResponseSpec | FileErrorResponse,
    isFinal = response !== FILE_NOT_FOUND && response !== DOTFILE_NOT_SERVED,
  ): DirectoryResult => {
    const isDotfile = response === DOTFILE_NOT_SERVED;
    if (!(response instanceof FileErrorResponse))
      return { reply: toCheckedReply(response), isFinal, isDotfile };
    const { spec, steps } = createErrorPageReply(mount, response);
    return { reply: { spec: applyNonFileFields(spec, outerSpec), steps }, isFinal, isDotfile };
  };
  const { remoteAddress } = request.connection;
  if (!isAddressAllowed(mount, remoteAddress)) {
    return createResult(
      new FileErrorResponse(403, `This directory is not served to ${remoteAddress || 'a Unix socket'}.`),
    );
  }
  const segments = parsePathSegments(request);
  if (segments instanceof FileErrorResponse) return createResult(segments, false);
  return createResult(await resolveResponse(segments, mount, request, outerSpec));
}

async function resolveResponse(
  segments: readonly string[],
  mount: Mount<CheckedReply>,
  request: RecordedRequest,
  outerSpec: ResponseSpec,
): Promise<ResponseSpec | FileErrorResponse> {
  const root = await resolveRootPath(mount.root);
  if (root instanceof FileErrorResponse) return root;
  const { dotfiles: includesDotfiles } = mount;
  const entry = await resolveEntry({ root, includesDotfiles }, root, segments);
  if (entry instanceof FileErrorResponse) return entry;
  const hasTrailingSlash = request.path.endsWith('/');
  if (entry.stats.isFile() && hasTrailingSlash) return FILE_NOT_FOUND;
  if (!isGetOrHead(request)) {
    return new FileErrorResponse(
      405,
      'Files are served to GET and HEAD only.',
      createHeader('Allow', 'GET, HEAD'),
    );
  }
  const createEntryResponse = (file: FileEntry, name: string): Promise<ResponseSpec | FileErrorResponse> =>
    createFileResponse(file, getFileContentType(name, mount), request, outerSpec);
  if (entry.stats.isFile()) return createEntryResponse(entry, segments.at(-1) ?? '');
  if (!hasTrailingSlash) return applyNonFileFields(createTrailingSlashRedirect(request), outerSpec);

  for (const name of mount.index) {
    // Serve an index file even if it is a dotfile and the `dotfiles` option is not set.
    const indexEntry = await resolveEntry(
      { root, includesDotfiles: includesDotfiles || isDotfilePath(name) },
      entry.path,
      [name],
    );
    if (!(indexEntry instanceof FileErrorResponse) && indexEntry.stats.isFile())
      return createEntryResponse(indexEntry, name);
  }
  if (mount.listing === undefined)
    return new FileErrorResponse(403, 'This directory has no index file, and listing is disabled.');
  const listing = await listDirectory(
    { root, includesDotfiles, path: entry.path, isRoot: segments.length === 0 },
    mount.listing,
    request,
  );
  if (listing instanceof FileErrorResponse) return listing;
  const spec = mergeResponses(listing, outerSpec);
  return (outerSpec.status === undefined ? evaluatePreconditions(spec, request) : undefined) ?? spec;
}

function createTrailingSlashRedirect({ path, target }: RecordedRequest): ResponseSpec {
  // Normalize the path, because a client would parse `//name` or `/\name` as another host.
  const normalizedPath = path.replace(/^\/*/, '/').replaceAll('\\', '%5C');
  const query = target.includes('?') ? target.slice(target.indexOf('?')) : '';
  return createTextResponse(
    301,
    "A directory's path must end in a slash.",
    createHeader('Location', `${normalizedPath}/${query}`),
  );
}

function createErrorPageReply(
  { errorPages }: Mount<CheckedReply>,
  { status, spec }: FileErrorResponse,
): CheckedReply {
  const page = errorPages.get(status);
  if (page === undefined) return toCheckedReply(spec);
  const headers = mergeHeaders(spec.headers, page.spec.headers);
  return { spec: { ...page.spec, status: page.spec.status ?? status, headers }, steps: page.steps };
}

const blockListCache = new WeakMap<readonly Subnet[], BlockList>();

/** Whether `allow` and `deny` permit `address`. A client on a Unix socket matches no subnet. */
function isAddressAllowed({ allow, deny }: Mount<unknown>, address: string): boolean {
  return !isInSubnets(deny, address) && (allow === undefined || isInSubnets(allow, address));
}

function isInSubnets(subnets: readonly Subnet[], address: string): boolean {
  if (subnets.length === 0 || isIP(address) === 0) return false;
  let blockList = blockListCache.get(subnets);
  if (blockList === undefined) {
    blockList = new BlockList();
    for (const subnet of subnets)
      blockList.addSubnet(subnet.address, subnet.prefixLength, getAddressFamily(subnet.address));
    blockListCache.set(subnets, blockList);
  }
  return blockList.check(address, getAddressFamily(address));
}

function getAddressFamily(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 4 ? 'ipv4' : 'ipv6';
}
