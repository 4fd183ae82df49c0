// Intercepts each frame that Node's HTTP/2 session writes to the connection, so that a fault can be injected at an
// exact point, and an exchange's end can be emitted before the client observes it.
import { Duplex } from 'node:stream';
import type { Connection } from '../connection/connection.ts';

/** Frame types and flags, from RFC 9113 section 6. */
export const FRAME_TYPE = { data: 0, headers: 1, reset: 3, goaway: 7, continuation: 9 } as const;
export const FRAME_FLAG = { endStream: 1, endHeaders: 4, padded: 8, priority: 32 } as const;

/** A frame header holds the length, type, flags and stream id. */
export const FRAME_HEADER_BYTES = 9;

/** An outgoing frame. */
export interface Http2Frame {
  readonly type: number;
  readonly flags: number;
  readonly streamId: number;
  /** The complete frame, including its header. */
  readonly bytes: Buffer;
}

/** Returns the error code of a GOAWAY or RST_STREAM frame, and 0 for any other frame. */
export function getFrameErrorCode({ type, bytes }: Http2Frame): number {
  if (type === FRAME_TYPE.goaway) return bytes.readUInt32BE(FRAME_HEADER_BYTES + 4);
  return type === FRAME_TYPE.reset ? bytes.readUInt32BE(FRAME_HEADER_BYTES) : 0;
}

/** Encodes a GOAWAY frame. Node's `goaway()` cannot state that no stream was processed. */
export function createGoawayFrame(lastStreamId: number, code: number): Buffer {
  const frame = Buffer.alloc(FRAME_HEADER_BYTES + 8);
  frame.writeUIntBE(8, 0, 3);
  frame.writeUInt8(FRAME_TYPE.goaway, 3);
  frame.writeUInt32BE(lastStreamId, FRAME_HEADER_BYTES);
  frame.writeUInt32BE(code, FRAME_HEADER_BYTES + 4);
  return frame;
}

/**
 * Encodes a RST_STREAM frame. Node's `stream.close()` sends none on a closed stream, and may not send it before the
 * connection closes.
 */
export function createResetFrame(streamId: number, code: number): Buffer {
  const frame = Buffer.alloc(FRAME_HEADER_BYTES + 4);
  frame.writeUIntBE(4, 0, 3);
  frame.writeUInt8(FRAME_TYPE.reset, 3);
  frame.writeUInt32BE(streamId, 5);
  frame.writeUInt32BE(code, FRAME_HEADER_BYTES);
  return frame;
}

/** Creates the socket for Node's session. The session's writes are passed to `onFrames` instead of `connection`. */
export function createFrameTap(
  connection: Connection,
  onFrames: (frames: readonly Http2Frame[]) => void,
): Duplex {
  let unparsedBytes: Buffer = Buffer.alloc(0);
  const writev = (chunks: { chunk: Buffer }[], done: () => void): void => {
    // Copy the chunks, because the session reuses its buffers.
    unparsedBytes = Buffer.concat([unparsedBytes, ...chunks.map(({ chunk }) => chunk)]);
    // Defer `onFrames`: the session is in the middle of a write, and must not be reentered.
    void Promise.resolve().then(() => {
      const frames: Http2Frame[] = [];
      let start = 0;
      while (start + FRAME_HEADER_BYTES <= unparsedBytes.length) {
        const end = start + FRAME_HEADER_BYTES + unparsedBytes.readUIntBE(start, 3);
        if (end > unparsedBytes.length) break;
        const bytes = unparsedBytes.subarray(start, end);
        start = end;
        frames.push({
          type: bytes.readUInt8(3),
          flags: bytes.readUInt8(4),
          streamId: bytes.readUInt32BE(5),
          bytes,
        });
      }
      unparsedBytes = unparsedBytes.subarray(start);
      onFrames(frames);
      // Call `done`, which lets the session write more frames, only after these are flushed. That is necessary because
      // an exchange counts as sent once its last frame reaches `onFrames`.
      if (connection.closed) done();
      else connection.callAfterFlush(0, done);
    });
  };
  return new Duplex({ read: () => void connection.stream.resume(), writev }).on('error', () => undefined);
}
