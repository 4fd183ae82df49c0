// Runs the built command as a user would.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

export const CLI = fileURLToPath(new URL('../../dist/cli.js', import.meta.url));

/** Starts the command. `exited` resolves to `{ code, signal, stdout, stderr }`. */
export function spawnCommand(t, args, { env = {}, cwd = undefined } = {}) {
  const child = spawn(process.execPath, [CLI, ...args], {
    cwd,
    env: { ...process.env, FORCE_COLOR: undefined, ...env },
  });
  t.after(async () => {
    if (child.kill('SIGKILL')) await once(child, 'exit');
  });
  const output = { stdout: '', stderr: '' };
  for (const streamName of ['stdout', 'stderr']) {
    child[streamName].setEncoding('utf8').on('data', (chunk) => (output[streamName] += chunk));
  }
  const exited = once(child, 'close').then(([code, signal]) => ({ code, signal, ...output }));
  return {
    child,
    exited,
    /** Resolves to the match, once `pattern` matches the output. */
    async waitForText(pattern, streamName = 'stdout') {
      while (!pattern.test(output[streamName])) {
        const result = await Promise.race([once(child[streamName], 'data'), exited]);
        if ('code' in result)
          throw new Error(
            `The command exited before its output matched ${pattern}: ${JSON.stringify(result)}`,
          );
      }
      return pattern.exec(output[streamName]);
    },
    stop(signal = 'SIGTERM') {
      child.kill(signal);
      return exited;
    },
  };
}

/** Starts the command, and waits for its URL. */
export async function startServingCommand(t, args = [], options = {}) {
  const command = spawnCommand(t, args, options);
  const [url] = await command.waitForText(/https?:\/\/[^/]+\//);
  const fetchText = async (path = '') => (await fetch(url + path)).text();
  return {
    ...command,
    url,
    fetchText,
    address: new URL(url).hostname,
    port: Number(new URL(url).port),
  };
}

/** Starts `audit`. Returns a promise of `{ code, stdout, stderr }` that has a `child` property. */
export function startAudit(...args) {
  let child;
  const result = new Promise((resolve) => {
    child = execFile(process.execPath, [CLI, 'audit', ...args], (_, stdout, stderr) =>
      resolve({ code: child.exitCode, stdout, stderr }),
    );
  });
  return Object.assign(result, { child });
}
