// Encodes PEM strictly, parses it leniently, and writes it to temporary files for programs that need a path.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { loadModule } from '../platform/load.ts';
import { getNativeProcess } from '../platform/native.ts';

/** One PEM block, from its BEGIN line to its END line. */
export interface PemBlock {
  /** The label of the BEGIN line, such as `CERTIFICATE`. */
  readonly label: string;
  /** The block, normalized to the format that OpenSSL requires. */
  readonly text: string;
}

const PEM_BLOCK = /-{5}BEGIN ([A-Z0-9 ]+)-{5}((?:(?!-{5}).)*)(-{5}END \1-{5})?/gs;
/** The headers in which a legacy encrypted key declares its cipher. */
const ENCRYPTION_HEADERS = /^\s*Proc-Type:\s*(\S+)\s+DEK-Info:\s*(\S+)/;

/** Encodes DER `bytes` as a PEM block. */
export function encodePem(label: string, bytes: Buffer): string {
  return formatPemBlock(label, '', bytes.toString('base64'));
}

/**
 * Returns the PEM blocks in `bytes`. Tolerates any text encoding, line endings, indentation and surrounding text.
 * Throws if a block is truncated.
 */
export function parsePemBlocks(bytes: Buffer): PemBlock[] {
  const text = bytes
    .toString('latin1')
    // Removing the zero bytes decodes a UTF-16 file, because a PEM block contains only ASCII.
    .replaceAll('\0', '')
    // Environment files and JSON escape line breaks as `\r` and `\n`.
    .replace(/\\[rn]/g, '\n');
  return Array.from(text.matchAll(PEM_BLOCK), ([, label = '', content = '', end]) => {
    if (!end) throw new Error(`its ${label} block has no END line`);
    const [rawHeaders = '', type, cipher] = ENCRYPTION_HEADERS.exec(content) ?? [];
    const headers = rawHeaders && `Proc-Type: ${type}\nDEK-Info: ${cipher}\n\n`;
    return {
      label,
      text: formatPemBlock(label, headers, content.slice(rawHeaders.length).replace(/[^\w+/=]/g, '')),
    };
  });
}

function formatPemBlock(label: string, headers: string, base64: string): string {
  return `-----BEGIN ${label}-----\n${headers}${base64.replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}

/** What a temporary PEM file contains: a CA certificate or a revocation list. */
export type PemKind = 'ca' | 'crl';

const temporaryPaths = new Set<string>();

/** Writes a temporary file and returns its path. The file is removed at process exit, or earlier by `removePemFile`. */
export function writePemFile(kind: PemKind, pem: string): string {
  const name = `http-sparring-${kind}-${loadModule('node:crypto').randomUUID()}.pem`;
  const path = join(loadModule('node:os').tmpdir(), name);
  writeFileSync(path, pem, { flag: 'wx' });
  if (temporaryPaths.size === 0) getNativeProcess().on('exit', removeAllPemFiles);
  temporaryPaths.add(path);
  return path;
}

/** Removes a file that `writePemFile` created. */
export function removePemFile(path: string): void {
  temporaryPaths.delete(path);
  if (temporaryPaths.size === 0) getNativeProcess().off('exit', removeAllPemFiles);
  rmSync(path, { force: true });
}

function removeAllPemFiles(): void {
  for (const path of temporaryPaths) removePemFile(path);
}
