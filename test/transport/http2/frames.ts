// Encodes and decodes HTTP/2 frames, for tests that use a raw socket.
export const PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n';
export const [DATA, HEADERS, RST_STREAM, SETTINGS, PING, GOAWAY, CONTINUATION] = [0, 1, 3, 4, 6, 7, 9];

export function encodeFrame(type, flags, id, payload = '') {
  return String.fromCharCode(0, 0, payload.length, type, flags, 0, 0, 0, id) + payload;
}

/** GET /it, from HPACK's static table and two literals. */
export const GET =
  PREFACE + encodeFrame(SETTINGS, 0, 0) + encodeFrame(HEADERS, 5, 1, '\x82\x86\x04\x03/it\x01\x01a');

/** Describes the response frames in `text`, which a raw socket received. */
export function describeFrames(text) {
  const descriptions = [];
  for (let bytes = Buffer.from(text, 'latin1'); bytes.length > 0;) {
    const size = bytes.length < 9 ? Infinity : 9 + bytes.readUIntBE(0, 3);
    const end = bytes[4] & 1 ? ' end' : '';
    if (bytes.length < size) descriptions.push(`${bytes.length} bytes`);
    else if (bytes[3] === HEADERS) descriptions.push(`head${end}`);
    else if (bytes[3] === DATA) descriptions.push(`${bytes.subarray(9, size)}${end}`);
    else if (bytes[3] === RST_STREAM) descriptions.push(`rst ${bytes.readUInt32BE(9)}`);
    else if (bytes[3] === GOAWAY)
      descriptions.push(`goaway after ${bytes.readUInt32BE(9)} code ${bytes.readUInt32BE(13)}`);
    bytes = bytes.subarray(size);
  }
  return descriptions.join(', ').replace(',  end', ' end');
}
