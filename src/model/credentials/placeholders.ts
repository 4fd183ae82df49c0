// Creates the placeholders that replace known credentials.
import { unescape } from 'node:querystring';
import { loadModule } from '../../platform/load.ts';
import { replaceMatches } from '../text-replacement.ts';
import { type CredentialKind, getCredentialKind, MAX_NAME_LENGTH } from './names.ts';

const MIN_TOKEN_LENGTH = 16;
/** A password of at least this length is assumed to be generated, and gets a digest of `TOKEN_DIGEST_LENGTH`. */
const MIN_GENERATED_PASSWORD_LENGTH = 32;

/** The number of hexadecimal digits of SHA-256 in a token's placeholder. */
const TOKEN_DIGEST_LENGTH = 8;
/**
 * Two hexadecimal digits (8 bits), so that a placeholder cannot confirm a guessed password: 1 in 256 wrong guesses
 * matches too. Anyone can test guesses, because snapshots must be equal on every machine, so the digest has no secret
 * key. A longer digest would confirm a guess, even with a slow hash.
 */
const PASSWORD_DIGEST_LENGTH = 2;

/** Uses only characters that need no escaping in a URL, a header or JSON. */
const PLACEHOLDER_PREFIX = 'REDACTED-';

function createPlaceholder(credential: string, digestLength: number): string {
  if (credential.startsWith(PLACEHOLDER_PREFIX)) return credential;
  return PLACEHOLDER_PREFIX + loadModule('node:crypto').hash('sha256', credential).slice(0, digestLength);
}

/** Returns a placeholder, or `token` unchanged if it is shorter than `MIN_TOKEN_LENGTH`. */
export function redactToken(token: string): string {
  return token.length < MIN_TOKEN_LENGTH ? token : createPlaceholder(token, TOKEN_DIGEST_LENGTH);
}

/** Returns a placeholder for a password of any length. */
export function redactPassword(password: string): string {
  // These values are not passwords, as in `reset_password=true`.
  if (['', 'true', 'false'].includes(password)) return password;
  const isGenerated = password.length >= MIN_GENERATED_PASSWORD_LENGTH;
  return createPlaceholder(password, isGenerated ? TOKEN_DIGEST_LENGTH : PASSWORD_DIGEST_LENGTH);
}

/** Redacts the already decoded `value` of a field, according to the field's `kind`. */
export function redactValue(kind: CredentialKind, value: string): string {
  switch (kind) {
    case 'password':
      return redactPassword(value);
    case 'secret':
      return value.length < MIN_TOKEN_LENGTH ? redactPassword(value) : redactToken(value);
    case 'token':
      return /^(?:bearer|basic) /i.test(value) ? redactAuthorization(value) : redactToken(value);
    case 'ambiguous':
      return /\d/.test(value) && !/\s|\.[a-z]{2,4}$/.test(value) ? redactToken(value) : value;
    case 'authorization':
      return redactAuthorization(value);
    case 'cookie':
      return replaceMatches(value, /[^;\s][^;]*/g, ([pair]) => redactCookie(pair));
    case 'set-cookie':
      return value.replace(/^[^;]+/, redactCookie);
  }
}

function redactAuthorization(value: string): string {
  // The scheme's length is limited, so that a token that has no scheme is not mistaken for one.
  const [scheme = ''] = /^(?:[a-z][\w-]{0,14}|[a-z\d]+-HMAC-[\w-]+) +/i.exec(value) ?? [];
  const credentials = value.slice(scheme.length);
  return scheme + (/^basic /i.test(scheme) ? redactBasicCredentials(credentials) : redactToken(credentials));
}

function redactBasicCredentials(credentials: string): string {
  const decoded = decodeBase64(credentials);
  const colonIndex = decoded.indexOf(':');
  const passwordLength = decoded.length - colonIndex - 1;
  const isKeyAsUser = colonIndex >= MIN_TOKEN_LENGTH && passwordLength === 0;
  const isGenerated = isKeyAsUser || passwordLength >= MIN_GENERATED_PASSWORD_LENGTH;
  return createPlaceholder(credentials, isGenerated ? TOKEN_DIGEST_LENGTH : PASSWORD_DIGEST_LENGTH);
}

function decodeBase64(encoded: string): string {
  return Buffer.from(encoded, 'base64').toString();
}

/**
 * Redacts `word`, the word after "Basic" in a text, only if it is the Base64 of `user:password`. So the phrase "Basic
 * authentication" is unchanged.
 */
export function redactIfBasicCredentials(word: string): string {
  const decoded = decodeBase64(word);
  const isCredentials = decoded.includes(':') && !/\p{Cc}|\uFFFD.*:/u.test(decoded.slice(0, MAX_NAME_LENGTH));
  return isCredentials ? redactBasicCredentials(word) : word;
}

/** Redacts the value of a cookie's `name=value` pair whatever the name is, because any cookie can hold a session ID. */
function redactCookie(pair: string): string {
  const [, prefix = '', name = '', value = '', suffix = ''] =
    /^(\s*(?:([^=]*)=)?"?)([^"]*)(.*)/s.exec(pair) ?? [];
  const kind = getCredentialKind(name);
  return (
    prefix + redactEncodedValue(kind === 'password' || kind === 'secret' ? kind : 'token', value) + suffix
  );
}

/**
 * Redacts a percent-encoded value. The digest is of the decoded value, so every encoding gives the same placeholder.
 */
export function redactEncodedValue(kind: CredentialKind, encoded: string): string {
  const decoded = unescape(encoded);
  const redacted = redactValue(kind, decoded);
  return redacted === decoded ? encoded : redacted;
}
