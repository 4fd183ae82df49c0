// Counts the fields of an HPACK header block (RFC 7541) without decoding them. Node drops a field with an invalid name
// or value and has no event for that, so the only evidence is that it delivers fewer fields than the client sent.

/** Returns the number of fields in `block`. The result is meaningless for a malformed block, which Node rejects. */
export function countHeaderFields(block: Buffer): number {
  let offset = 0;
  // RFC 7541 section 5.1: an integer that fills its prefix continues in the next bytes, with 7 bits in each.
  const readInteger = (prefixMask: number): number => {
    let value = (block[offset++] ?? 0) & prefixMask;
    let hasMore = value === prefixMask;
    for (let weight = 1; hasMore; weight *= 0x80) {
      const byte = block[offset++] ?? 0;
      value += (byte & 0x7f) * weight;
      hasMore = byte >= 0x80;
    }
    return value;
  };
  // RFC 7541 section 5.2: a string literal is its length, followed by its bytes.
  const skipString = (): void => {
    const length = readInteger(0x7f);
    offset += length;
  };
  let fieldCount = 0;
  while (offset < block.length) {
    const firstByte = block[offset] ?? 0;
    // Section 6: a dynamic table size update is not a field, and an indexed field has no string literals.
    if ((firstByte & 0xe0) === 0x20) {
      readInteger(0x1f);
      continue;
    }
    fieldCount++;
    if (firstByte >= 0x80) {
      readInteger(0x7f);
      continue;
    }
    const nameIndex = readInteger(firstByte >= 0x40 ? 0x3f : 0x0f);
    if (nameIndex === 0) skipString();
    skipString();
  }
  return fieldCount;
}
