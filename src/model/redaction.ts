// Replaces credentials with placeholders in all printed output. Redact before truncating, because a truncated
// credential may not be recognized. Each function is idempotent, and runs in linear time.
import { unescape } from 'node:querystring';
import { type CredentialKind, getCredentialKind, MAX_NAME_LENGTH } from './credentials/names.ts';
import {
  redactEncodedValue,
  redactIfBasicCredentials,
  redactPassword,
  redactToken,
  redactValue,
} from './credentials/placeholders.ts';
import { findCredentials } from './credentials/scanner.ts';
import { replaceMatches, replaceRanges, type Replacement } from './text-replacement.ts';
import { isPlainObject } from './values.ts';

/** How many levels of percent-encoding are decoded. A URL in a query parameter can have a URL in its own query. */
const MAX_ENCODING_DEPTH = 2;

/** The number of characters that `isNearCredential` searches on each side of its `index`. */
const CONTEXT_LENGTH = 4096;

// Each of these expressions starts with a literal or a lookbehind, so that it scans a run of characters only once.
const USERINFO = /(?<=:\/\/)([^\s/?#"\\:]*)(?::([^\s/?#"\\]*))?@/g;
const MULTIPART_FIELD = /(; ?name="?([^";\r\n]{1,200})"?(?:\r\n[^\r\n]{1,200}){0,4}\r\n\r\n)([^\r]*)/gi;
const BEARER_TOKEN = /(\bbearer +|authorization: *token +)([\w.~+/-]*[\w~+/-]=*)/gi;
const BASIC_CREDENTIALS = /(\bbasic +)([a-z\d+/]+=*)/gi;
const JWT = /(?<![\w-])eyJ[\w-]+\.[\w-]{2,}\.[\w-]*/g;
const ENCODED_SEPARATOR = /%(?:25)?3[ad]/i;
const ENCODED_COMPONENT = /(?<==)[^\s&="']+/g;

/**
 * Redacts the value of one field. `fieldPath` is its name with its parents, such as `headers.cookie` or
 * `json.user.password`.
 */
export function redactField(fieldPath: string, value: string): string {
  const kind = getCredentialKind(fieldPath);
  return redactText(kind && !isServiceUrl(kind, value) ? redactValue(kind, value) : value);
}

/** Deep-copies arrays and plain objects, and redacts each field. Other objects are shared with `data`. */
export function redactData<Data>(data: Data, fieldPath = ''): Data {
  // Use a list of tasks instead of recursion, because parsed JSON can be nested deeper than the call stack allows.
  const pendingTasks: (() => void)[] = [];
  const copies = new Map<object, object>();
  const copyValue = (value: unknown, path: string, name: string): unknown => {
    if (typeof value === 'string') return redactField(path, value);
    if (typeof value === 'number' || typeof value === 'bigint')
      return getCredentialKind(path) === 'password' ? redactPassword(String(value)) : value;
    if (!Array.isArray(value) && !isPlainObject(value)) return value;
    return copies.getOrInsertComputed(value, () => {
      const copy = Array.isArray(value) ? [] : {};
      pendingTasks.push(() => copyMembers(value, copy, path, name));
      return copy;
    });
  };
  const copyMembers = (source: object, copy: object, path: string, name: string): void => {
    if (Array.isArray(source) && Array.isArray(copy)) {
      for (const item of source) copy.push(copyValue(item, path, name));
      return;
    }
    for (const [key, member] of Object.entries(source)) {
      const memberName = key.slice(-MAX_NAME_LENGTH);
      const value = copyValue(member, `${name}.${memberName}`, memberName);
      // Use `defineProperty`, because assigning to a key named `__proto__` would change the prototype.
      Object.defineProperty(copy, redactText(key), {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      });
    }
  };
  const result = copyValue(data, fieldPath, fieldPath);
  while (pendingTasks.length > 0) pendingTasks.pop()?.();
  return result as Data;
}

/** Redacts the text of an HTTP/1 head, which may be malformed or incomplete. */
export function redactHead(head: string): string {
  return redactText(
    head.replace(
      /^([\w-]+)([ \t]*:[ \t]*)(.*)/gm,
      (_line, name: string, separator: string, value: string) =>
        name + separator + redactField(`headers.${name}`, value),
    ),
  );
}

/** Redacts command-line arguments. A flag is treated as the field name of the argument that follows it. */
export function redactArguments(args: readonly string[]): string[] {
  return args.map((argument, index) => {
    const flag = /^--?([\w-]+)$/.exec(args[index - 1] ?? '')?.[1] ?? '';
    if (!/^(?:u|(?:proxy-)?user)$/i.test(flag)) return redactField(flag, argument);
    const [userName = '', password] = argument.split(/:(.*)/s);
    return redactUserinfo(userName, password);
  });
}

/**
 * Redacts the user name of Basic authentication or of a URL, because many services accept an API key as the user name.
 * An email address or a short name is returned unchanged.
 */
export function redactUserName(userName: string): string {
  return /@|%40/.test(userName) ? userName : redactToken(userName);
}

/** Redacts text of any format: a request target, a body, or a message that quotes either. */
export function redactText(text: string): string {
  return redactTextAtDepth(text, 0);
}

/** Whether an excerpt of `content` at `index` could contain part of a credential. */
export function isNearCredential(content: string | Uint8Array, index: number): boolean {
  const [start, end] = [Math.max(index - CONTEXT_LENGTH, 0), index + CONTEXT_LENGTH];
  const context =
    typeof content === 'string'
      ? content.slice(start, end)
      : Buffer.from(content.subarray(start, end)).toString('latin1');
  return redactText(context) !== context;
}

function redactTextAtDepth(text: string, encodingDepth: number): string {
  if (!/[=:%]|eyJ|bearer|basic/i.test(text)) return text;
  let result = replaceRanges(text, generateNamedValueReplacements(text));
  result = replaceMatches(
    result,
    USERINFO,
    ([, userName = '', password]) => `${redactUserinfo(userName, password)}@`,
  );
  result = replaceMatches(result, MULTIPART_FIELD, redactMultipartField);
  result = replaceMatches(result, BEARER_TOKEN, ([, scheme = '', token = '']) => scheme + redactToken(token));
  result = replaceMatches(
    result,
    BASIC_CREDENTIALS,
    ([, scheme = '', word = '']) => scheme + redactIfBasicCredentials(word),
  );
  result = replaceMatches(result, JWT, ([token]) => redactToken(token));
  if (encodingDepth === MAX_ENCODING_DEPTH || !ENCODED_SEPARATOR.test(result)) return result;
  return replaceMatches(result, ENCODED_COMPONENT, ([component]) => {
    if (!ENCODED_SEPARATOR.test(component)) return component;
    const decoded = unescape(component.replaceAll('+', ' '));
    const redacted = redactTextAtDepth(decoded, encodingDepth + 1);
    return redacted === decoded ? component : encodeURIComponent(redacted.toWellFormed());
  });
}

function* generateNamedValueReplacements(text: string): Generator<Replacement> {
  for (const { kind, start, end, decoded, replacementQuote = '' } of findCredentials(text)) {
    const redacted = redactValue(kind, decoded);
    if (redacted !== decoded) yield { start, end, text: replacementQuote + redacted + replacementQuote };
  }
}

function redactUserinfo(userName: string, password: string | undefined): string {
  return (
    redactUserName(userName) + (password === undefined ? '' : `:${redactEncodedValue('password', password)}`)
  );
}

function redactMultipartField([match, head = '', name = '', value = '']: RegExpExecArray): string {
  const kind = getCredentialKind(`form.${name}`);
  return kind && !isServiceUrl(kind, value) ? head + redactValue(kind, value) : match;
}

/** Whether `value` is an HTTP URL in a non-password field, such as `auth`. Such a URL is not a credential. */
function isServiceUrl(kind: CredentialKind, value: string): boolean {
  return kind !== 'password' && /^https?:\/\//.test(value);
}
