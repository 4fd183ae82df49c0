// Escapes request text for HTML, terminals and messages, and decodes percent-encoding.
import { isUtf8 } from 'node:buffer';
import { redactText } from './redaction.ts';
import { replaceMatches } from './text-replacement.ts';

const MAX_LINE_LENGTH = 300;
const CONTROL_CHARACTERS = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

/** Escapes `text` for use between HTML tags or in a quoted attribute. */
export function escapeHtml(text: string): string {
  return replaceMatches(text, /[&<>"']/g, ([character]) => `&#${character.charCodeAt(0)};`);
}

/** Escapes line breaks, terminal control characters and bidirectional-text controls. */
export function escapeControls(text: string): string {
  return text.replace(CONTROL_CHARACTERS, (character) => {
    const hex = character.charCodeAt(0).toString(16);
    return hex.length > 2 ? `\\u${hex.padStart(4, '0')}` : `\\x${hex.padStart(2, '0')}`;
  });
}

/** Like `JSON.stringify`, but also writes the `CONTROL_CHARACTERS` in strings as `\u` escapes. */
export function toPrintableJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, undefined, indent).replace(CONTROL_CHARACTERS, (character) =>
    character === '\n' ? character : `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

/**
 * Prepares `text` for a message: redacts credentials, truncates to `MAX_LINE_LENGTH`, and escapes control characters.
 */
export function sanitizeLine(text: string): string {
  const line = redactText(text);
  return escapeControls(line.length > MAX_LINE_LENGTH ? `${line.slice(0, MAX_LINE_LENGTH)}…` : line);
}

/**
 * Returns a copy of `text` for long-term storage. `text` may be a substring, for which V8 keeps the whole parent string
 * in memory.
 */
export function copyString(text: string): string {
  return Buffer.from(text).toString();
}

/** Decodes percent-encoded Latin-1 text to bytes. A `%` that starts no valid escape is kept. */
export function decodePercentBytes(text: string): Buffer {
  // Decode in place, because `replace` with a callback takes minutes on a form field of many megabytes.
  const bytes = Buffer.from(text, 'latin1');
  let length = 0;
  for (let index = 0; index < bytes.length; index++) {
    const high = bytes[index] === 0x25 ? parseHexDigit(bytes[index + 1]) : -1;
    const low = high < 0 ? -1 : parseHexDigit(bytes[index + 2]);
    bytes[length++] = low < 0 ? (bytes[index] ?? 0) : high * 16 + low;
    if (low >= 0) index += 2;
  }
  return bytes.subarray(0, length);
}

function parseHexDigit(code = 0): number {
  if (code >= 0x30 && code <= 0x39) return code - 0x30;
  const lower = code | 0x20;
  return lower >= 0x61 && lower <= 0x66 ? lower - 0x57 : -1;
}

/** Decodes percent-encoded UTF-8. Returns `text` unchanged if it is malformed. */
export function decodePercentText(text: string): string {
  if (!text.includes('%')) return text;
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** The prefix that `decodePercentLossless` puts before the two hex digits of a byte that is not valid UTF-8. */
export const INVALID_BYTE_MARKER = '\uFFFD%';

/** In Latin-1 text, matches a possible multi-byte UTF-8 sequence, or else a single non-ASCII byte. */
const CHARACTER_OR_BYTE =
  /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xef][\x80-\xbf]{2}|[\xf0-\xf4][\x80-\xbf]{3}|[\x80-\xff]/g;

/**
 * Decodes percent-encoded UTF-8, so that different bytes never give equal strings. A byte that is not valid UTF-8 keeps
 * its escape, with U+FFFD before it: `B%E4r` becomes `B\uFFFD%E4r`.
 */
export function decodePercentLossless(text: string): string {
  if (!text.includes('%')) return text;
  const bytes = decodePercentBytes(Buffer.from(text).toString('latin1'));
  if (isUtf8(bytes) && !bytes.includes(INVALID_BYTE_MARKER)) return bytes.toString();
  const markBytes = (sequence: string): string =>
    Buffer.from(sequence, 'latin1').toString('hex').toUpperCase().replace(/../g, `${INVALID_BYTE_MARKER}$&`);
  return bytes.toString('latin1').replace(CHARACTER_OR_BYTE, (sequence: string) => {
    const character = Buffer.from(sequence, 'latin1').toString();
    // A literal U+FFFD in the input is marked too, so that it cannot be mistaken for `INVALID_BYTE_MARKER`.
    return character.includes('\uFFFD') ? markBytes(sequence) : character;
  });
}

/** Percent-encodes spaces, control characters and non-ASCII characters, so that `reference` is valid in a header. */
export function encodeUrlReference(reference: string): string {
  return reference.replace(/[^\x21-\x7e]+/g, (sequence) =>
    Buffer.from(sequence).toString('hex').toUpperCase().replace(/../g, '%$&'),
  );
}
