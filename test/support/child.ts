import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Runs a module's source in a new Node process, with `serve` imported. Rejects unless it exits with code 0. */
export function runScript(source, flags = []) {
  const script = `import { serve } from 'http-sparring';\n${source}`;
  return promisify(execFile)(process.execPath, [...flags, '--input-type=module', '-e', script], {
    cwd: ROOT,
    timeout: 50_000,
  });
}
