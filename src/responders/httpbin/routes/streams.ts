// The httpbin routes whose body size the client selects. Large bodies are generated as they are sent.
import {
  generateItems,
  generateChunks,
  MAX_REQUESTED_CHUNK_BYTES,
  createRepeatedBody,
} from '../../../model/reply/generate.ts';
import {
  createParameterError,
  parseDurationParameter,
  parseIntegerParameter,
} from '../../../model/reply/parameter.ts';
import type { ReceivedRequest } from '../../../model/request/request.ts';
import { loadModule } from '../../../platform/load.ts';
import { describeHttpbinHead } from '../describe-head.ts';
import type { HttpbinEndpoint } from '../endpoint.ts';
import { JSON_HEADERS, toJsonLine } from '../json.ts';
import { MersenneTwister } from '../mersenne-twister.ts';
import { createRedirectReply, parseStatusParameter } from './status.ts';

const BINARY_HEADERS = { 'Content-Type': 'application/octet-stream' } as const;
const ALPHABET = 'abcdefghijklmnopqrstuvwxyz';
const BLOCK_BYTES = 64 * 1024;
const LINKS_PER_BLOCK = 1000;
/** Timers cannot sustain a shorter interval, so a faster `/drip` sends several bytes per write. */
const MIN_DRIP_INTERVAL_MS = 4;

/** `/bytes/N`: returns N random bytes. The query parameter `seed` makes them reproducible. */
export const handleBytes: HttpbinEndpoint = (request, countText) => {
  const length = parseIntegerParameter('N', countText, 0);
  return {
    headers: { ...BINARY_HEADERS, 'Content-Length': length },
    body: generateChunks(length, BLOCK_BYTES, createRandomByteSource(request)),
  };
};

/** `/stream-bytes/N`: like `/bytes/N`, but in chunks of `chunk_size` and without `Content-Length`. */
export const handleStreamBytes: HttpbinEndpoint = (request, countText) => ({
  headers: BINARY_HEADERS,
  body: generateChunks(
    parseIntegerParameter('N', countText, 0),
    parseChunkSizeParameter(request),
    createRandomByteSource(request),
  ),
});

/** `/stream/N`: returns N lines of JSON, each with the fields of `/get` and an `id`. */
export const handleStream: HttpbinEndpoint = (request, countText) => {
  const jsonPrefix = toJsonLine(describeHttpbinHead(request)).slice(0, -1);
  return {
    headers: JSON_HEADERS,
    body: generateItems(parseIntegerParameter('N', countText, 0), (id) => `${jsonPrefix}, "id": ${id}}\n`),
  };
};

/** `/drip?numbytes=&duration=&delay=`: waits for `delay`, and then sends `numbytes` bytes spread over `duration`. */
export const handleDrip: HttpbinEndpoint = (request) => {
  const { query } = request;
  const length = parseIntegerParameter('numbytes', query.get('numbytes') ?? '10', 1);
  const delayPerByteMs = parseDurationParameter('duration', query.get('duration') ?? '2') / length;
  const chunkBytes = Math.min(Math.ceil(MIN_DRIP_INTERVAL_MS / delayPerByteMs), Math.ceil(length / 2));
  return {
    status: parseStatusParameter('code', query.get('code') ?? '200', request),
    delay: parseDurationParameter('delay', query.get('delay') ?? '0'),
    headers: { ...BINARY_HEADERS, 'Content-Length': length },
    body: createRepeatedBody('*', length),
    throttle: delayPerByteMs > 0 ? { bytes: chunkBytes, every: chunkBytes * delayPerByteMs } : undefined,
  };
};

/** `/range/N`: serves N bytes of the repeated alphabet, and supports a single byte range. */
export const handleRange: HttpbinEndpoint = (request, countText) => {
  const size = parseIntegerParameter('N', countText, 0);
  const chunkBytes = parseChunkSizeParameter(request);
  const delayPerByteMs = parseDurationParameter('duration', request.query.get('duration') ?? '0') / size;
  const headers = { ETag: `range${size}`, 'Accept-Ranges': 'bytes' };
  if (size === 0) return { status: 404, headers, body: 'N must be 1 or more.\n' };
  const [first, last] = parseSingleRange(request.headers.range, size);
  // RFC 9110 truncates a range that exceeds `size`. httpbin returns 416 instead, and test suites depend on that.
  if (first > last || last >= size) {
    return { status: 416, headers: { ...headers, 'Content-Range': `bytes */${size}` }, body: '' };
  }
  const length = last - first + 1;
  const generateLetters = (count: number, offset: number): Buffer => {
    const shift = (first + offset) % ALPHABET.length;
    return Buffer.alloc(count, ALPHABET.slice(shift) + ALPHABET.slice(0, shift));
  };
  return {
    status: length === size ? 200 : 206,
    headers: {
      ...BINARY_HEADERS,
      ...headers,
      'Content-Length': length,
      'Content-Range': `bytes ${first}-${last}/${size}`,
    },
    body: generateChunks(length, chunkBytes, generateLetters),
    // `throttle` waits only between chunks, so a body shorter than `chunkBytes` uses `delay` instead.
    delay: length < chunkBytes ? length * delayPerByteMs : 0,
    throttle: delayPerByteMs > 0 ? { bytes: chunkBytes, every: chunkBytes * delayPerByteMs } : undefined,
  };
};

/** `/links/N/OFFSET`: returns page OFFSET of N pages that link to each other. `/links/N` redirects to page 0. */
export const handleLinks: HttpbinEndpoint = (_, countText, offset?: string) => {
  const count = parseIntegerParameter('N', countText, 0);
  if (offset === undefined) return createRedirectReply(`/links/${count}/0`);
  const currentPage = parseIntegerParameter('OFFSET', offset, 0);
  const renderLink = (page: number): string =>
    page === currentPage ? `${page} ` : `<a href='/links/${count}/${page}'>${page}</a> `;
  function* renderPage(): Generator<string> {
    yield '<html><head><title>Links</title></head><body>';
    yield* generateChunks(count, LINKS_PER_BLOCK, (length, start) =>
      Array.from({ length }, (_, index) => renderLink(start + index)).join(''),
    );
    yield '</body></html>';
  }
  if (count <= LINKS_PER_BLOCK) return { html: [...renderPage()].join('') };
  return { headers: { 'Content-Type': 'text/html; charset=utf-8' }, body: renderPage() };
};

function parseChunkSizeParameter({ query }: ReceivedRequest): number {
  return Math.max(
    parseIntegerParameter('chunk_size', query.get('chunk_size') ?? '10240', 0, MAX_REQUESTED_CHUNK_BYTES),
    1,
  );
}

function createRandomByteSource({ query }: ReceivedRequest): (length: number) => Buffer {
  const seed = query.get('seed');
  if (seed === null) return (length) => loadModule('node:crypto').randomBytes(length);
  if (!/^-?\d+$/.test(seed)) throw createParameterError('seed', 'a whole number', seed);
  const generator = new MersenneTwister(BigInt(seed));
  return (length) => generator.generateBytes(length);
}

/**
 * Returns the first and last byte offsets in a `Range` header. Anything but a single byte range selects the whole body.
 */
function parseSingleRange(header: string | undefined, size: number): [first: number, last: number] {
  const [, from, to] = /^bytes *= *(\d*) *- *(\d*)$/i.exec(header ?? '') ?? [];
  if (from) return [Number(from), to ? Number(to) : size - 1];
  return [to ? Math.max(size - Number(to), 0) : 0, size - 1];
}
