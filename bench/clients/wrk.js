import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { BODY, PATH } from './small-request.js';

/** Sends the small request on keep-alive connections. Checks every status, and with `verify` every body. */
export async function runWrk(port, seconds, { scheme = 'http', verify = false, connections = 10 }) {
  const script = join(import.meta.dirname, 'verify.lua');
  const flags = ['-t1', `-c${connections}`, `-d${seconds}s`, '--timeout', '30s', '-s', script];
  const url = `${scheme}://127.0.0.1:${port}${PATH}`;
  const { stdout } = await promisify(execFile)('wrk', [...flags, url, ...(verify ? ['--', BODY] : [])]);
  const { requestCount, microseconds, failureCount } = JSON.parse(stdout.trim().split('\n').at(-1));
  if (failureCount > 0 || requestCount === 0)
    throw new Error(`${failureCount} of ${requestCount} requests failed.`);
  return { requestCount, requestsPerSecond: (requestCount / microseconds) * 1e6 };
}
