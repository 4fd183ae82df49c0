// For a connection whose client cannot count its bytes for us: what Linux's table says of it.
import type { SocketState } from '../model/activity.ts';
import { listConnectionsToPort, type SocketRow } from '../platform/socket-table.ts';

/** Looks at the same connections again and again. */
export class KernelQueueMonitor {
  #lastByteCounts = '';
  /** Empty when no socket had a byte waiting. */
  #lastQueueSizes = '';

  /** Whether bytes are under way on these ends of the server at this port, or a queue has changed since the last call. */
  hasBytesInTransit(port: number, socketStates: readonly SocketState[]): boolean {
    const connectionKeys = new Set(
      socketStates
        .filter(({ isServerSide, localEndpoint }) => isServerSide && localEndpoint)
        .map(getConnectionKey),
    );
    const byteCounts = socketStates
      .map(({ id, bytesRead, bytesWritten }) => `${id} ${bytesRead} ${bytesWritten}`)
      .join();
    // Reading the table takes milliseconds, and empty queues have not filled without traffic.
    if (connectionKeys.size === 0 || (byteCounts === this.#lastByteCounts && this.#lastQueueSizes === ''))
      return false;
    const previousQueueSizes = this.#lastQueueSizes;
    let isInTransit = false;
    this.#lastByteCounts = byteCounts;
    this.#lastQueueSizes = '';
    for (const { server, client } of listConnectionsToPort(port)) {
      if (!server || !connectionKeys.has(getConnectionKey(server))) continue;
      this.#lastQueueSizes += formatQueueSizes(server) + formatQueueSizes(client);
      // TCP may hold bytes back until earlier ones are acknowledged, which takes up to 40 ms.
      isInTransit ||=
        (server.sendQueueBytes > 0 && client.receiveQueueBytes === 0) ||
        (client.sendQueueBytes > 0 && server.receiveQueueBytes === 0);
    }
    return isInTransit || this.#lastQueueSizes !== previousQueueSizes;
  }
}

function getConnectionKey({ localEndpoint, remoteEndpoint }: SocketState | SocketRow): string {
  return `${localEndpoint} ${remoteEndpoint}`;
}

function formatQueueSizes({ sendQueueBytes, receiveQueueBytes }: SocketRow): string {
  return sendQueueBytes + receiveQueueBytes > 0 ? `${sendQueueBytes}/${receiveQueueBytes} ` : '';
}
