import type { OpenServer } from '../idle-detection/open-servers.ts';
import { scheduleAt, keepProcessAlive, now } from '../platform/clock.ts';

/**
 * A single wait for a server's traffic, with a real-time timeout. During the wait, the process stays alive and
 * `fastForward` does not advance virtual time.
 */
export class BoundedWait {
  /** True once the wait has completed or timed out. The task must then stop polling. */
  isFinished = false;

  /** Runs `task`. Resolves with false when it completes, or with true if `timeoutMs` elapses first. */
  async runWithTimeout(server: OpenServer, timeoutMs: number, task: () => Promise<void>): Promise<boolean> {
    const timedOut = Promise.withResolvers<boolean>();
    const releaseKeepAlive = keepProcessAlive();
    const cancelTimer = scheduleAt(now() + timeoutMs, () => timedOut.resolve(true));
    server.settleCallCount++;
    try {
      return (await Promise.race([task(), timedOut.promise])) === true;
    } finally {
      server.settleCallCount--;
      this.isFinished = true;
      cancelTimer();
      releaseKeepAlive();
    }
  }
}
