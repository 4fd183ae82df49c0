// Says what a call was waiting for when it reached its limit, and which servers it had used.
import { getConnectAttempts } from '../idle-detection/handles.ts';
import { type OpenServer, getOpenServers } from '../idle-detection/open-servers.ts';
import type { OpenRequest } from '../model/activity.ts';
import { sanitizeLine } from '../model/escape.ts';
import type { FastForwardCall, VirtualClock } from './virtual-clock.ts';
import { queryServerActivity } from './blocker-detector.ts';
import type { AsyncResourceTracker } from './async-resource-tracker.ts';

const MAX_LISTED_REQUEST_COUNT = 5;

/** `blockReason` is the real work that blocks the clock, if any does. */
export async function diagnoseTimeout(
  tracker: AsyncResourceTracker,
  clock: VirtualClock,
  call: FastForwardCall,
  blockReason: string | undefined,
): Promise<{ readonly message: string; readonly servers: readonly OpenServer[] }> {
  const { sockets } = tracker;
  const servers = getOpenServers();
  const requestsByServer = (await Promise.all(servers.map(queryServerActivity))).map(({ requests }) =>
    requests.filter(({ socketId }) => sockets.getClientClock(socketId) === clock),
  );
  return {
    message: formatTimeoutMessage(tracker, clock, call, blockReason, requestsByServer.flat()),
    servers: servers.filter(
      (server, index) => requestsByServer[index]?.length || sockets.hasContactedServer(clock, server),
    ),
  };
}

function formatTimeoutMessage(
  { sockets, timers }: AsyncResourceTracker,
  clock: VirtualClock,
  call: FastForwardCall,
  blockReason: string | undefined,
  openRequests: readonly OpenRequest[],
): string {
  const prefix = call.limitMs === Infinity ? 'Still waiting.' : `Still waiting after ${call.limitText}.`;
  if (blockReason) return `${prefix} Virtual time could not advance, because ${blockReason}.`;
  const descriptions = openRequests.map(formatOpenRequest);
  if (sockets.isHandshaking(clock)) descriptions.push('A TLS handshake has received no reply');
  if (getConnectAttempts().length > 0) descriptions.push('A connection attempt has received no reply');
  const omittedNote =
    descriptions.length > MAX_LISTED_REQUEST_COUNT
      ? [`${descriptions.length - MAX_LISTED_REQUEST_COUNT} more are open.`]
      : [];
  const listed = descriptions
    .slice(0, MAX_LISTED_REQUEST_COUNT)
    .map((description) => `${description}, and the client has not timed out.`);
  if (listed.length > 0) return [prefix, ...listed, ...omittedNote].join(' ');
  return timers.getNextTimerDelay(clock) < Infinity
    ? `${prefix} No request is open, but a timer is still running. A client may be retrying indefinitely. ` +
        'If the work just needs more time, raise the limit.'
    : `${prefix} No request is open and no timer is left. The work is waiting for an event that never occurs, or that ` +
        'fastForward() cannot observe, such as a timer from outside the call.';
}

function formatOpenRequest({ name, isResponseStarted }: OpenRequest): string {
  return `${sanitizeLine(name)} has received ${isResponseStarted ? 'only part of its' : 'no'} reply`;
}
