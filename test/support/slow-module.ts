let functionCount = 500;

/** Encodes `value` as LEB128, padded to four bytes. */
const encodeLeb128 = (value) =>
  [0, 7, 14, 21].map((shift) => ((value >> shift) & 127) | (shift < 21 ? 128 : 0));
const prefixLength = (bytes) => Buffer.concat([Buffer.from(encodeLeb128(bytes.length)), bytes]);
const encodeSection = (id, count, item) =>
  Buffer.concat([
    Buffer.of(id),
    prefixLength(Buffer.concat([Buffer.from(encodeLeb128(count)), ...Array(count).fill(item)])),
  ]);

/** A function body with no local variables and 4,000 `nop` instructions. */
const BODY = prefixLength(Buffer.concat([Buffer.of(0), Buffer.alloc(4000, 1), Buffer.of(0x0b)]));

/**
 * Creates a WebAssembly module that takes milliseconds to compile. Each one differs, because V8 caches compiled
 * modules.
 */
export function createSlowModule() {
  functionCount++;
  const sections = [
    encodeSection(1, 1, Buffer.of(0x60, 0, 0)),
    encodeSection(3, functionCount, Buffer.of(0)),
    encodeSection(10, functionCount, BODY),
  ];
  return Buffer.concat([Buffer.from('\0asm\x01\0\0\0'), ...sections]);
}

/** A script prefix that makes undici's parser take 100 ms longer to compile, as on a machine under load. */
export const SLOW_PARSER = `
  const { compile } = WebAssembly;
  const slow = new Promise((resolve) => process.once('go', () => setTimeout(resolve, 100)));
  WebAssembly.compile = (bytes) => slow.then(() => compile(bytes));
  const undici = await import('undici');
  WebAssembly.compile = compile;
  process.emit('go');`;
