// The parent's handle to a child.js process.
import { fork } from 'node:child_process';
import { once } from 'node:events';

const runningJobs = new Set();

/** Starts a module of jobs/ in a new process. Calls to `call()` must not overlap. */
export function startJob(name, execArgv = []) {
  const child = fork(new URL('child.js', import.meta.url), [name], { execArgv });
  const exited = once(child, 'exit');
  const job = {
    async call(...message) {
      child.send(message);
      const [response] = await Promise.race([once(child, 'message'), exited]);
      if (typeof response !== 'object' || response === null)
        throw new Error(`The ${name} job exited before it returned a result.`);
      return response.result;
    },
    async stop() {
      runningJobs.delete(job);
      if (child.connected) child.disconnect();
      await exited;
    },
  };
  runningJobs.add(job);
  return job;
}

export async function stopJobs() {
  await Promise.all([...runningJobs].map((job) => job.stop()));
}
