// Makes accepted sockets read into one shared buffer. By default, Node allocates 64 KiB and queues a tick for each
// read, which is a fifth of the server's time for a short request.
//
// Node's `onread` option reuses a buffer, but an accepted socket cannot be given options. So this file, and no other,
// sets the private fields behind that option. If the fields are missing, reads are unchanged, and this file's test
// fails on Node.
import type { Duplex } from 'node:stream';
import { describeNonNodeRuntime } from '../../platform/native.ts';
import { findOwnSymbol } from '../../platform/symbols.ts';

interface NativeStreamHandle {
  useUserBuffer?(buffer: Buffer): void;
}

const READ_BUFFER_BYTES = 64 * 1024;

/** TLS has a separate buffer, because it may deliver bytes while another socket's read is being handled. */
const sharedBuffers: { plain?: Buffer; secure?: Buffer } = {};
let onreadSymbols: { readonly buffer: symbol | undefined; readonly callback: symbol | undefined } | undefined;

/**
 * Makes `socket` read into a shared buffer. The 'data' of a plain socket may then be overwritten once its listeners
 * return, unless `copyIfShared` has copied it. If `isSecure`, 'data' is always a copy.
 */
export function useSharedReadBuffer(socket: Duplex, isSecure: boolean): void {
  const handle = Reflect.get(socket, '_handle') as NativeStreamHandle | undefined;
  if (!handle?.useUserBuffer || describeNonNodeRuntime()) return;
  onreadSymbols ??= {
    buffer: findOwnSymbol(socket, 'kBuffer'),
    callback: findOwnSymbol(socket, 'kBufferCb'),
  };
  if (!onreadSymbols.buffer || !onreadSymbols.callback) return;
  const buffer = (sharedBuffers[isSecure ? 'secure' : 'plain'] ??= Buffer.allocUnsafeSlow(READ_BUFFER_BYTES));
  Reflect.set(socket, onreadSymbols.buffer, buffer);
  Reflect.set(socket, onreadSymbols.callback, (byteCount: number): boolean => {
    const bytes = buffer.subarray(0, byteCount);
    if (!socket.readableFlowing || socket.readableLength > 0) return socket.push(Buffer.from(bytes));
    socket.emit('data', isSecure ? Buffer.from(bytes) : bytes);
    return true;
  });
  handle.useUserBuffer(buffer);
}

/** Returns `bytes`, or a copy if they are in the shared read buffer. The result is safe to retain. */
export function copyIfShared(bytes: Buffer): Buffer {
  return bytes.buffer === sharedBuffers.plain?.buffer ? Buffer.from(bytes) : bytes;
}
