import { escapeControls } from '../../model/escape.ts';

/**
 * Creates an error about the file at `path`. Control characters are escaped, because a request can supply the path.
 * The `fs` error is not attached as `cause`, because test runners would print its message with the unescaped path.
 */
export function createFileError(path: string, problem: string): Error {
  return new Error(escapeControls(`file '${path}' ${problem}.`));
}
