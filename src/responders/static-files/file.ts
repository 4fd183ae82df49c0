// Serves one file, with cache validators, conditional requests and range requests.
import { type BigIntStats, constants, promises as fs } from 'node:fs';
import { basename } from 'node:path';
import { findHeader, type Header, createHeader, mergeHeaders, parseTokenList } from '../../model/headers.ts';
import {
  EMPTY_RESPONSE,
  mergeResponses,
  type Payload,
  type ResponseSpec,
} from '../../model/reply/response-spec.ts';
import type { RecordedRequest } from '../../model/request/recorded-request.ts';
import { getErrorMessage } from '../../model/values.ts';
import { formatHttpDate, now } from '../../platform/clock.ts';
import { scheduleInternalDelay } from '../../platform/pending-operations.ts';
import { evaluatePreconditions, isIfRangeSatisfied } from './conditions.ts';
import { createFileError } from './file-error.ts';
import { type FileEntry, isFileNotFoundError } from './resolve-path.ts';
import { getFileContentType } from './media-type.ts';
import { selectRanges } from './ranges.ts';
import { createFileContent, sumPartLengths, type FileBodyPart } from './file-content.ts';
import { applyNonFileFields, FileErrorResponse } from './error-response.ts';

/** The OS updates file timestamps in ticks of up to this duration. */
const FILE_TIMESTAMP_TICK_MS = 16;

/**
 * Returns the response for a `{ file }` reply. The reply's other fields, such as `headers`, are taken from `outerSpec`.
 * Rejects unless `path` is a readable file.
 */
export async function serveFile(
  path: string,
  request: RecordedRequest,
  outerSpec: ResponseSpec,
): Promise<ResponseSpec<Payload>> {
  let stats: BigIntStats;
  try {
    stats = await fs.stat(path, { bigint: true });
    await fs.access(path, constants.R_OK);
  } catch (error) {
    throw createFileError(
      path,
      isFileNotFoundError(error) ? 'does not exist' : `cannot be read: ${getErrorMessage(error)}`,
    );
  }
  if (stats.isDirectory()) throw createFileError(path, 'is a directory. To serve it, write { directory }');
  if (!stats.isFile()) throw createFileError(path, 'is not a regular file. Pass a stream of it as body');
  const response = await createFileResponse(
    { path, stats },
    getFileContentType(basename(path)),
    request,
    outerSpec,
  );
  return response instanceof FileErrorResponse ? applyNonFileFields(response.spec, outerSpec) : response;
}

/**
 * Returns the whole file, the requested ranges or a 304, with `outerSpec` applied.
 * For a `FileErrorResponse` (412 or 416), the caller must apply `outerSpec`.
 */
export async function createFileResponse(
  entry: FileEntry,
  contentType: string,
  request: RecordedRequest,
  outerSpec: ResponseSpec,
): Promise<ResponseSpec<Payload> | FileErrorResponse> {
  const file = await waitForTimestampTick(entry);
  const size = Number(file.stats.size);
  const createSpec = (parts: readonly FileBodyPart[], headers: readonly Header[]): ResponseSpec<Payload> => {
    const isChunked = outerSpec.encoding.length > 0 || outerSpec.trailers.length > 0;
    const lengthHeaders = isChunked ? [] : [createHeader('Content-Length', String(sumPartLengths(parts)))];
    const content = createFileContent(file, parts);
    return mergeResponses(
      { ...EMPTY_RESPONSE, contentType, headers: [...headers, ...lengthHeaders], content },
      outerSpec,
    );
  };
  const wholeFileParts = [{ start: 0, end: size - 1 }];
  if ((outerSpec.status ?? 200) !== 200) return createSpec(wholeFileParts, []);

  const fileHeaders = createFileHeaders(file.stats, outerSpec);
  const fullResponse = createSpec(wholeFileParts, fileHeaders);
  if (outerSpec.status !== undefined) return fullResponse;
  const preconditionResponse = evaluatePreconditions(fullResponse, request);
  const { range } = request.headers;
  if (preconditionResponse || range === undefined || request.method !== 'GET')
    return preconditionResponse ?? fullResponse;
  if (!supportsRanges(outerSpec) || !isIfRangeSatisfied(fullResponse.headers, request)) return fullResponse;

  const explicitContentType = findHeader(outerSpec.headers, 'content-type');
  const selection = selectRanges(
    range,
    size,
    explicitContentType ? explicitContentType.values[0] : contentType,
  );
  if (selection === undefined || selection instanceof FileErrorResponse) return selection ?? fullResponse;
  const partialResponse = createSpec(selection.parts, fileHeaders);
  const headers = mergeHeaders(partialResponse.headers, selection.headers);
  return { ...partialResponse, status: 206, statusText: undefined, headers };
}

/**
 * Waits until the timestamp tick of the file's last change has ended, and returns the entry with fresh `stats`.
 * Otherwise a test could write, fetch and rewrite a file within one tick, and both versions would have the same ETag.
 */
async function waitForTimestampTick(file: FileEntry): Promise<FileEntry> {
  const changeTimeMs = Number(file.stats.ctimeMs);
  if (Math.abs(now() - changeTimeMs) > FILE_TIMESTAMP_TICK_MS) return file;
  await new Promise<void>((resolve) =>
    scheduleInternalDelay(changeTimeMs + FILE_TIMESTAMP_TICK_MS - now(), resolve),
  );
  const stats = await fs.stat(file.path, { bigint: true }).catch(() => file.stats);
  return stats.ino === file.stats.ino ? { ...file, stats } : file;
}

function createFileHeaders(
  { size, mtimeMs, mtimeNs, ctimeNs }: BigIntStats,
  outerSpec: ResponseSpec,
): Header[] {
  // Include `ctimeNs`, which changes even when a copy preserves `mtimeNs`.
  const versionParts = [size, mtimeNs, ctimeNs].map((number) => number.toString(36));
  return [
    createHeader('ETag', `"${[...versionParts, ...outerSpec.encoding].join('-')}"`),
    createHeader('Last-Modified', formatHttpDate(Math.min(Number(mtimeMs), now()))),
    createHeader('Accept-Ranges', supportsRanges(outerSpec) ? 'bytes' : 'none'),
    // Without this header, heuristic caching could return a stale copy of a file that the test has changed.
    createHeader('Cache-Control', 'no-cache'),
  ];
}

function supportsRanges({ status, encoding, headers }: ResponseSpec): boolean {
  return (
    status === undefined &&
    encoding.length === 0 &&
    !parseTokenList(findHeader(headers, 'accept-ranges')?.values[0]).includes('none')
  );
}
