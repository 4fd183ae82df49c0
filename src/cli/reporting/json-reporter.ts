// The `--json` output: one line of JSON per event.
import { isUtf8 } from 'node:buffer';
import type { ReceivedRequest, ServerEvent } from '../../index.ts';
import { toPrintableJson } from '../../model/escape.ts';
import { redactData, redactField, redactHead, redactText } from '../../model/redaction.ts';
import { decodeContentEncoding, isTextualMediaType } from '../../model/request/decode.ts';
import { getErrorMessage } from '../../model/values.ts';
import type { LineWriter } from './output.ts';
import { getDisturbanceLabel, type Reporter } from './reporter.ts';

/** The maximum size of a printed body. For a larger body, only its size (`bodyBytes`) is printed. */
const MAX_PRINTED_BODY_BYTES = 1024 * 1024;

/** The limit on the decompressed size of a body that is scanned for credentials. */
const MAX_DECOMPRESSED_BYTES = 4 * MAX_PRINTED_BODY_BYTES;

/** Creates a reporter that prints JSON lines. If `isVerbose` is set, it also prints `request` events. */
export function createJsonReporter(output: LineWriter, isVerbose: boolean): Reporter {
  const printRecord = (record: object | undefined): void =>
    record && output.writeLine(toPrintableJson(record));
  return {
    reportListening: (serverInfo) => printRecord({ type: 'listening', ...serverInfo, pid: process.pid }),
    reportEvent: (event) => printRecord(toJsonRecord(event, isVerbose)),
    reportMessage: (type, message) => printRecord({ type, message }),
  };
}

function toJsonRecord(event: ServerEvent, isVerbose: boolean): object | undefined {
  const { type } = event;
  switch (type) {
    case 'request':
      return isVerbose ? { type, request: toRequestRecord(event.request) } : undefined;
    case 'exchange':
      return {
        type,
        ...event.exchange,
        request: toRequestRecord(event.exchange.request),
        response: redactData(event.exchange.response),
        disturbance: getDisturbanceLabel(event.exchange),
      };
    case 'handler-error':
      return {
        type,
        request: toRequestRecord(event.request),
        message: redactText(getErrorMessage(event.error)),
      };
    case 'bad-request':
      return { ...event, bytes: redactHead(event.bytes.toString('latin1')) };
    case 'connection-refuse':
    case 'tls-error':
      return event;
    case 'connection-close':
      return event.reason === 'timeout' ? event : undefined;
    default:
      return undefined;
  }
}

function toRequestRecord(request: ReceivedRequest): object {
  const { id, method, target, path, httpVersion, headers, body, complete, receivedAt, connection } = request;
  const redactedFields = redactData({
    id,
    method,
    target,
    path,
    url: request.url.href,
    httpVersion,
    headers,
  });
  const rawHeaders = request.rawHeaders.map(([name, value]) => [name, redactField(`headers.${name}`, value)]);
  return {
    ...redactedFields,
    rawHeaders,
    bodyBytes: body.length,
    ...toBodyRecord(request),
    complete,
    receivedAt,
    connection,
  };
}

function toBodyRecord(request: ReceivedRequest): object {
  const { body } = request;
  if (body.length > MAX_PRINTED_BODY_BYTES) return {};
  if (isUtf8(body)) return { body: redactText(body.toString()) };
  return mayContainCredential(request) ? {} : { bodyBase64: body.toString('base64') };
}

/** Whether a body that is not UTF-8 may contain a credential, as compressed text or a form with a binary file can. */
function mayContainCredential({ body, headers }: ReceivedRequest): boolean {
  const contentType = headers['content-type'];
  if (!isTextualMediaType(contentType)) return false;
  try {
    const text = decodeContentEncoding(body, headers['content-encoding'], MAX_DECOMPRESSED_BYTES).toString(
      'latin1',
    );
    return redactText(text) !== text;
  } catch {
    // The body could not be scanned, so assume that it contains a credential.
    return true;
  }
}
