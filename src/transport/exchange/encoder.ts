// Applies a Content-Encoding, off the event loop.
import type { Transform } from 'node:stream';
import type { Encoding } from '../../model/reply/reply.ts';
import { trackOperation } from '../../platform/pending-operations.ts';
import { loadModule } from '../../platform/load.ts';
import { type ChunkSource, createBufferSource } from './chunk-source.ts';

/** Brotli's default of 11 takes seconds for a few megabytes. */
const BROTLI_QUALITY = 4;

/** Encodes a complete body with each of `encodings`, in order. */
export async function encodeBytes(bytes: Buffer, encodings: readonly Encoding[]): Promise<Buffer> {
  const source = encodings.reduce(
    (inner, encoding) => encodeSource(inner, encoding, false),
    createBufferSource(bytes),
  );
  const chunks: Buffer[] = [];
  for (let chunk = await source.next(); chunk; chunk = await source.next()) chunks.push(chunk);
  return Buffer.concat(chunks);
}

/** Returns a source that encodes `source`. With `shouldFlushChunks`, a client can decode each chunk as it arrives. */
export function encodeSource(
  source: ChunkSource<Buffer | string>,
  encoding: Encoding,
  shouldFlushChunks: boolean,
): ChunkSource {
  const output: Buffer[] = [];
  const compressor = createCompressor(encoding, shouldFlushChunks).on('data', (bytes: Buffer) =>
    output.push(bytes),
  );
  let hasEnded = false;
  let endOperation: (() => void) | undefined;
  const readNextChunk = async (): Promise<Buffer | undefined> => {
    if (hasEnded) return undefined;
    const chunk = await source.next();
    hasEnded = chunk === undefined;
    if (compressor.destroyed) return undefined;
    endOperation = trackOperation();
    await new Promise((resolve) =>
      chunk ? compressor.write(chunk, resolve) : compressor.end().once('end', resolve),
    ).finally(endOperation);
    while (compressor.read() !== null);
    return Buffer.concat(output.splice(0));
  };
  const cancelEncoding = (): void => {
    compressor.on('error', () => undefined).destroy();
    endOperation?.();
    source.cancel();
  };
  return { next: readNextChunk, cancel: cancelEncoding };
}

function createCompressor(encoding: Encoding, shouldFlushChunks: boolean): Transform {
  const { constants, createBrotliCompress, createDeflate, createGzip, createZstdCompress } =
    loadModule('node:zlib');
  if (encoding === 'zstd')
    return createZstdCompress(shouldFlushChunks ? { flush: constants.ZSTD_e_flush } : {});
  if (encoding !== 'br') {
    return (encoding === 'gzip' ? createGzip : createDeflate)(
      shouldFlushChunks ? { flush: constants.Z_SYNC_FLUSH } : {},
    );
  }
  return createBrotliCompress({
    flush: shouldFlushChunks ? constants.BROTLI_OPERATION_FLUSH : constants.BROTLI_OPERATION_PROCESS,
    params: { [constants.BROTLI_PARAM_QUALITY]: BROTLI_QUALITY },
  });
}
