// Prevents a browser from hiding a fault. Chromium resends a request, even a POST, if a reused connection closes before
// any of the response has arrived. The page then sees no error, so a page without a retry would pass a test of a lost
// request or reply.
import type { FaultStep } from '../../model/disturbance/steps.ts';
import { getHeaderLines, type RawHead, getHeaderValue } from '../../model/headers.ts';
import type { Connection } from '../connection/connection.ts';

/**
 * RFC 9112 section 6.3 makes a client discard a response with conflicting lengths. A truncated head is not enough: on
 * port 80, Chromium accepts a single byte as an HTTP/0.9 response with status 200.
 */
const INVALID_HEAD = 'HTTP/1.1 502 Bad Gateway\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\n';

/** Whether a browser sent this request head. */
export function isBrowserRequest(head: RawHead): boolean {
  const lines = getHeaderLines(head);
  if (getHeaderValue(lines, 'sec-fetch-site') !== undefined) return true;
  // Sec-Fetch-Mode without Sec-Fetch-Site indicates Node's fetch, whatever its User-Agent. Browsers send neither header
  // to an insecure origin, so then the User-Agent decides.
  if (getHeaderValue(lines, 'sec-fetch-mode') !== undefined) return false;
  return /\b(?:Firefox|Safari)\/\d/.test(getHeaderValue(lines, 'user-agent') ?? '');
}

/**
 * Returns a replacement for `fault` that a browser reports to the page. On HTTP/1 it first writes `INVALID_HEAD`. The
 * replacement is never a TCP reset, because Chromium resends after one even if part of a head has arrived.
 */
export function preventResend(connection: Connection, fault: FaultStep, isHttp2: boolean): FaultStep {
  if (isHttp2) return { ...fault, effect: 'reset-stream' };
  connection.write(INVALID_HEAD);
  return { ...fault, effect: 'close' };
}
