import { execFile } from 'node:child_process';
import { connect } from 'node:http2';
import { text } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { BODY, PATH } from './small-request.js';

/** Returns the requests per second over cleartext HTTP/2, on 10 connections with 1 stream each. Checks every status. */
export async function runH2load(port, seconds) {
  const flags = ['-t1', '-c10', '-m1', `-D${seconds}`];
  const { stdout } = await promisify(execFile)('h2load', [...flags, `http://127.0.0.1:${port}${PATH}`]);
  const [, successCount, failureCount] = /(\d+) succeeded, (\d+) failed/.exec(stdout).map(Number);
  if (failureCount > 0 || successCount === 0)
    throw new Error(`${failureCount} of ${successCount + failureCount} requests failed.`);
  return Number(/([\d.]+) req\/s/.exec(stdout)[1]);
}

/** Checks the response bodies of 100 concurrent requests, because h2load cannot check bodies. */
export async function checkHttp2Bodies(port) {
  const session = connect(`http://127.0.0.1:${port}`);
  const bodies = Array.from({ length: 100 }, () => text(session.request({ ':path': PATH })));
  const unexpectedBody = (await Promise.all(bodies).finally(() => session.close())).find(
    (body) => body !== BODY,
  );
  if (unexpectedBody !== undefined)
    throw new Error(`Expected the body ${BODY}, but received ${unexpectedBody}`);
}
