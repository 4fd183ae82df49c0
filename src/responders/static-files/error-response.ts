// Responses that are sent instead of a file: errors and redirects.
import type { Header } from '../../model/headers.ts';
import {
  type Content,
  createTextResponse,
  mergeResponses,
  type Payload,
  type ResponseSpec,
} from '../../model/reply/response-spec.ts';

const FILE_HEADER_PATTERN = /^(?:content-(?:type|length|encoding|disposition)|etag|last-modified)$/;

/** An error response to a request for a file. A mount's `errorPages` may replace it, by `status`. */
export class FileErrorResponse {
  readonly status: number;
  readonly spec: ResponseSpec<Payload>;

  constructor(status: number, message: string, ...headers: Header[]) {
    this.status = status;
    this.spec = createTextResponse(status, message, ...headers);
  }
}

/**
 * Merges `outerSpec` into `spec`, a response that is sent instead of the file. Omits the fields of `outerSpec` that
 * describe the file: its status, its encoding and headers such as `ETag`.
 */
export function applyNonFileFields<Kind extends Content>(
  spec: ResponseSpec<Kind>,
  outerSpec: ResponseSpec,
): ResponseSpec<Kind> {
  const headers = outerSpec.headers.filter(({ key }) => !FILE_HEADER_PATTERN.test(key));
  return mergeResponses(spec, {
    ...outerSpec,
    status: undefined,
    statusText: undefined,
    headers,
    encoding: [],
  });
}
