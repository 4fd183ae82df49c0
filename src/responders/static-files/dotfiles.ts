// Identifies dotfiles, which a mount serves only if its `dotfiles` option is set.
import { sep } from 'node:path';
import { FileErrorResponse } from './error-response.ts';

/** The response for a dotfile, whether or not it exists. */
export const DOTFILE_NOT_SERVED = new FileErrorResponse(
  404,
  'Dotfiles are not served without directory.dotfiles.',
);

/** Whether a segment of this relative path starts with a dot, other than `.well-known` (RFC 8615). */
export function isDotfilePath(relativePath: string): boolean {
  return relativePath
    .replaceAll(sep, '/')
    .split('/')
    .some((segment) => segment.startsWith('.') && segment !== '.well-known');
}
