// Reads the certificates and keys that users pass as PEM text, bytes or a path.
import type { KeyObject, PrivateKeyInput, X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createArgumentError } from '../model/validation.ts';
import { toBuffer } from '../model/reply/content.ts';
import { checkFilePath, getHref } from '../model/reply/mount.ts';
import { getErrorCode, getErrorMessage, formatValue } from '../model/values.ts';
import { loadModule } from '../platform/load.ts';
import { type PemBlock, parsePemBlocks } from './pem.ts';

/** The content of a certificate or key option. */
export interface CredentialFile {
  /**
   * The option's name, and the file path if there is one. Error messages print `name`, and never `bytes`, which may be
   * secret.
   */
  readonly name: string;
  readonly bytes: Buffer;
}

const DER_SEQUENCE_TAG = 0x30;

/** Returns the content of the option, and reads it from disk if `value` is a path. */
export function readCredential(optionName: string, value: unknown): CredentialFile {
  const bytes = toBuffer(typeof value === 'string' ? undefined : value);
  if (bytes) return { name: optionName, bytes };
  // Treat `value` as content instead of a path if it has PEM dashes or a line break, or is long base64. Base64 without
  // a BEGIN line may be a private key, which an error message must not print as a path.
  if (typeof value === 'string' && /-----|\n|^(?!\/)[A-Za-z0-9+/]{160,}=*$/.test(value)) {
    return { name: optionName, bytes: Buffer.from(value) };
  }
  if (value === '' || (typeof value !== 'string' && getHref(value) === undefined)) {
    const acceptedForms = optionName === 'https.pfx' ? 'bytes or a path' : 'PEM text, bytes or a path';
    const kind =
      typeof value === 'object' && value
        ? Array.isArray(value)
          ? 'an array'
          : 'an object'
        : formatValue(value);
    throw new TypeError(`${optionName} must be ${acceptedForms}, but was ${kind}.`);
  }
  const path = checkFilePath(optionName, value);
  const name = `${optionName} (${path})`;
  try {
    return { name, bytes: readFileSync(path) };
  } catch (cause) {
    const reason =
      getErrorCode(cause) === 'ENOENT' ? 'does not exist' : `cannot be read: ${getErrorMessage(cause)}`;
    throw new Error(`${name} ${reason}.`, { cause });
  }
}

/** Returns the certificates of a PEM or DER file in order. Throws if there are none. */
export function parseCertificates(file: CredentialFile): X509Certificate[] {
  const { X509Certificate } = loadModule('node:crypto');
  const blocks = getPemBlocks(file);
  if (blocks.length === 0) {
    const certificate = tryParse(() => new X509Certificate(file.bytes));
    if (certificate) return [certificate];
  }
  const certificateBlocks = blocks.filter(({ label }) => label.endsWith('CERTIFICATE'));
  if (certificateBlocks.length === 0) throw createMissingContentError(file, 'certificate');
  return certificateBlocks.map(({ text }, index) => {
    try {
      return new X509Certificate(text);
    } catch (cause) {
      throw new Error(`Certificate ${index + 1} in ${file.name} is corrupt: ${getErrorMessage(cause)}.`, {
        cause,
      });
    }
  });
}

/** Reads the certificates of an option such as `https.ca`, which is one file or an array of files. */
export function readAuthorities(optionName: string, ca: unknown): X509Certificate[] {
  if (!Array.isArray(ca)) return parseCertificates(readCredential(optionName, ca));
  if (ca.length === 0) throw createArgumentError(optionName, 'one certificate or more', ca);
  return ca.flatMap((item, index) => parseCertificates(readCredential(`${optionName}[${index}]`, item)));
}

/** Whether the file has a PEM block with a private key. */
export function hasPrivateKey(file: CredentialFile): boolean {
  return getPemBlocks(file).some(isPrivateKeyBlock);
}

/** Returns the first private key of a PEM or DER file. Throws if it is missing, corrupt or cannot be decrypted. */
export function parsePrivateKey(file: CredentialFile, passphrase: string | undefined): KeyObject {
  const block = getPemBlocks(file).find(isPrivateKeyBlock);
  if (block?.label.startsWith('OPENSSH'))
    throw new Error(`${file.name} is an SSH key, which TLS cannot use.`);
  const keyInputs: PrivateKeyInput[] = block
    ? [{ key: block.text }]
    : (['pkcs8', 'pkcs1', 'sec1'] as const).map((type) => ({ key: file.bytes, format: 'der', type }));
  for (const keyInput of keyInputs) {
    const key = tryParse(() => loadModule('node:crypto').createPrivateKey({ ...keyInput, passphrase }));
    if (key) return key;
  }
  if (!block && !isEncryptedDer(file.bytes)) throw createMissingContentError(file, 'private key');
  if (block && !block.text.includes('ENCRYPTED'))
    throw new Error(`The private key in ${file.name} is corrupt.`);
  throw createPassphraseError(file, passphrase);
}

/** Creates the error for an encrypted file whose `passphrase` is missing or wrong. */
export function createPassphraseError({ name }: CredentialFile, passphrase: string | undefined): Error {
  return new Error(
    passphrase === undefined
      ? `${name} is encrypted, so https.passphrase is needed.`
      : `https.passphrase does not decrypt ${name}.`,
  );
}

function isPrivateKeyBlock({ label }: PemBlock): boolean {
  return label.endsWith('PRIVATE KEY');
}

function isEncryptedDer(key: Buffer): boolean {
  try {
    loadModule('node:crypto').createPrivateKey({ key, format: 'der', type: 'pkcs8' });
    return false;
  } catch (error) {
    return getErrorCode(error) === 'ERR_MISSING_PASSPHRASE';
  }
}

function getPemBlocks({ name, bytes }: CredentialFile): PemBlock[] {
  try {
    return parsePemBlocks(bytes);
  } catch (cause) {
    throw new Error(`${name} is truncated: ${getErrorMessage(cause)}.`, { cause });
  }
}

function createMissingContentError(file: CredentialFile, expectedContent: string): Error {
  const labels = [...new Set(getPemBlocks(file).map(({ label }) => label))];
  let reason = 'it has no -----BEGIN line';
  if (labels.length > 0) reason = `it contains only ${labels.join(' and ')}`;
  else if (file.bytes.length === 0) reason = 'it is empty';
  else if (file.bytes[0] === DER_SEQUENCE_TAG)
    reason = 'it is DER of another kind (PKCS #12 goes in https.pfx)';
  return new Error(`${file.name} must contain a ${expectedContent}, but ${reason}.`);
}

function tryParse<Result>(parse: () => Result): Result | undefined {
  try {
    return parse();
  } catch {
    return undefined;
  }
}
