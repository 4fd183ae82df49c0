// Resolves a request path to a file or directory inside the mount's root.
import { isUtf8 } from 'node:buffer';
import { type BigIntStats, constants, promises as fs } from 'node:fs';
import { join, sep } from 'node:path';
import { decodePercentBytes } from '../../model/escape.ts';
import type { ReceivedRequest } from '../../model/request/request.ts';
import { getErrorCode } from '../../model/values.ts';
import { DOTFILE_NOT_SERVED, isDotfilePath } from './dotfiles.ts';
import { FileErrorResponse } from './error-response.ts';

/** A regular file or a directory. */
export interface FileEntry {
  /** The real path, with symbolic links resolved. */
  readonly path: string;
  readonly stats: BigIntStats;
}

/** Limits the files that `resolveEntry` may return. */
export interface FileScope {
  /** The real path of the mount's directory. The dotfile check does not apply to the segments of this path. */
  readonly root: string;
  /** Whether dotfiles below `root` are included. */
  readonly includesDotfiles: boolean;
}

/** No OS can open a longer path, so a request for one gets a 404 without a file system call. */
const MAX_PATH_LENGTH = 32_767;

/** The response for a path that does not exist. */
export const FILE_NOT_FOUND = new FileErrorResponse(404, 'The served directory has no such file.');

/** Whether an `fs` error means that the path does not exist. */
export function isFileNotFoundError(error: unknown): boolean {
  return ['ENOENT', 'ENOTDIR', 'ENAMETOOLONG', 'ELOOP', 'EINVAL'].includes(getErrorCode(error) ?? '');
}

/** Returns the segments of the requested path, relative to the root and percent-decoded exactly once. */
export function parsePathSegments({ path, params }: ReceivedRequest): string[] | FileErrorResponse {
  const bytes = decodePercentBytes(path);
  if (/%(?![\da-f]{2})/i.test(path) || !isUtf8(bytes) || bytes.includes(0)) {
    return new FileErrorResponse(
      400,
      'The path is not percent-encoded UTF-8 text. A "%" in a name is written "%25".',
    );
  }
  const decodedPath = params['*'] ?? bytes.toString();
  if (decodedPath.split(/[/\\]/).includes('..'))
    return new FileErrorResponse(403, 'A path with ".." is not served.');
  if (decodedPath.length > MAX_PATH_LENGTH) return FILE_NOT_FOUND;
  return decodedPath.split('/').filter((segment) => segment !== '' && segment !== '.');
}

/** Returns the real path of `root`, with symbolic links resolved. */
export async function resolveRootPath(root: string): Promise<string | FileErrorResponse> {
  return fs.realpath(root).catch(toFileErrorResponse);
}

/** Resolves `segments` against `basePath`, which must be a real path inside `root`. */
export async function resolveEntry(
  { root, includesDotfiles }: FileScope,
  basePath: string,
  segments: readonly string[],
): Promise<FileEntry | FileErrorResponse> {
  if (!includesDotfiles && segments.some(isDotfilePath)) return DOTFILE_NOT_SERVED;
  const rootPrefix = join(root, sep);
  try {
    let path = basePath;
    // Resolve one segment at a time, so that the response does not reveal which files exist behind a link that leaves
    // `root`.
    for (const segment of segments) {
      path = await fs.realpath(join(path, segment));
      if (path !== root && !path.startsWith(rootPrefix)) {
        return new FileErrorResponse(403, 'A link to a target outside the served directory is not followed.');
      }
      // Check the real path too, because a symbolic link or a Windows short name can resolve to a dotfile.
      if (!includesDotfiles && isDotfilePath(path.slice(rootPrefix.length))) return DOTFILE_NOT_SERVED;
    }
    const stats = await fs.stat(path, { bigint: true });
    if (stats.isDirectory()) return { path, stats };
    // Opening a FIFO or a device could block forever.
    if (!stats.isFile()) return new FileErrorResponse(403, 'Only regular files and directories are served.');
    await fs.access(path, constants.R_OK);
    return { path, stats };
  } catch (error) {
    return toFileErrorResponse(error);
  }
}

/** Converts an `fs` error to a 404 or a 403. Rethrows any other error, because it is a server-side failure. */
export function toFileErrorResponse(error: unknown): FileErrorResponse {
  if (isFileNotFoundError(error)) return FILE_NOT_FOUND;
  if (getErrorCode(error) !== 'EACCES' && getErrorCode(error) !== 'EPERM') throw error;
  return new FileErrorResponse(403, 'The server has no permission to read this path.');
}
