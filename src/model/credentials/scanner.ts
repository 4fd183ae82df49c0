// Finds credential values in text of unknown format, by the preceding name: `name=value`, `name: value` or
// `"name": "value"`. A parser cannot be used, because the text may be malformed, truncated or quoted in a message.
import { unescape } from 'node:querystring';
import { type CredentialKind, getCredentialKind } from './names.ts';

/** The range of a value whose name indicates a credential. */
export interface CredentialMatch {
  readonly kind: CredentialKind;
  readonly start: number;
  readonly end: number;
  /** The value without its percent-encoding or its string escapes. */
  readonly decoded: string;
  /** The quote to put around the replacement. Set when the value is a JSON number. */
  readonly replacementQuote?: string;
}

/**
 * Matches a name and its `=` or `:`. The lookbehind keeps the search linear, by preventing a match from starting in the
 * middle of a name.
 */
const NAME = /(?<![\w.%[\]-])([\w.%[\]-]+)(\\?["'])?(=| ?:[ \t]*)/g;

const OPENING_QUOTE = /\s*(?:\[\s*)?(\\?"|')/y;
const NEXT_ITEM_QUOTE = /\s*,\s*(\\?"|')/y;
const CLASS_NAME = /[A-Z][A-Za-z]{1,40} \{/y;
const URL_START = /\\?["']?https?(?::|%3A)/iy;

const CLOSING_QUOTES: Readonly<Record<string, RegExp>> = {
  '"': /"(?<=(?<!\\)(?:\\\\)*")/g,
  "'": /'(?<=(?<!\\)(?:\\\\)*')/g,
  // The escaped quote of JSON that is nested in a JSON string.
  '\\"': /\\"(?<=(?<!\\)(?:\\\\\\\\)*\\")/g,
};

/** Matches the end of an unquoted value, including punctuation such as `, ` that belongs to the surrounding message. */
const PARAMETER_END = /[&\s"]|\\["nr]|[.,:;')]{1,2}(?:\s|$)/g;
const COOKIE_END = /(?<!;)\s|["\r\n]|[,']\s/g;
const JSON_LITERAL_END = /[\s,{}[\]"\\]/g;

/** Yields the credential values in `text`, in order. The matches do not overlap. */
export function* findCredentials(text: string): Generator<CredentialMatch> {
  for (let index = 0; ;) {
    const nameMatch = execFromIndex(NAME, text, index);
    if (!nameMatch) return;
    const [match, name = '', nameQuote, separator] = nameMatch;
    index = nameMatch.index + match.length;
    const isParameter = separator === '=';
    const isInQuery = isParameter && /[?&]/.test(text.charAt(nameMatch.index - 1));
    const kind = getCredentialKind((isInQuery ? 'query.' : '') + unescape(name));
    // A field such as `auth` can hold a service URL, which is not a credential.
    if (!kind || (kind !== 'password' && execFromIndex(URL_START, text, index))) continue;
    const isQuoted = isParameter ? text[index] === '"' : execFromIndex(OPENING_QUOTE, text, index) !== null;
    const matches = isQuoted
      ? readQuotedValues(kind, text, index)
      : readBareValue(kind, text, index, isParameter, nameQuote);
    for (const credential of matches) {
      yield credential;
      index = credential.end;
    }
  }
}

/** Yields one quoted string, or each string of an array. An unterminated string extends to the end of `text`. */
function* readQuotedValues(kind: CredentialKind, text: string, index: number): Generator<CredentialMatch> {
  let opening = execFromIndex(OPENING_QUOTE, text, index);
  const isArray = opening?.[0].includes('[');
  while (opening) {
    const [match, quote = '"'] = opening;
    const start = opening.index + match.length;
    const end = findValueEnd(CLOSING_QUOTES[quote] ?? PARAMETER_END, text, start);
    const value = decodeStringEscapes(text.slice(start, end));
    yield { kind, start, end, decoded: quote.length > 1 ? decodeStringEscapes(value) : value };
    opening = isArray ? execFromIndex(NEXT_ITEM_QUOTE, text, end + quote.length) : null;
  }
}

function* readBareValue(
  kind: CredentialKind,
  text: string,
  start: number,
  isParameter: boolean,
  nameQuote: string | undefined,
): Generator<CredentialMatch> {
  const isJson = !isParameter && nameQuote !== undefined;
  if (!isParameter && !isJson && !isHeaderLike(kind, text, start)) return;
  const isCookie = !isParameter && (kind === 'cookie' || kind === 'set-cookie');
  const end = findValueEnd(isJson ? JSON_LITERAL_END : isCookie ? COOKIE_END : PARAMETER_END, text, start);
  const value = text.slice(start, end);
  if (isParameter) yield { kind, start, end, decoded: unescape(value.replaceAll('+', ' ')) };
  else if (!isJson) yield { kind, start, end, decoded: value };
  else if (value !== 'null') yield { kind, start, end, decoded: value, replacementQuote: nameQuote };
}

/**
 * Whether an unquoted `name: value` is probably a header. Returns `false` for an address (`auth:8080`), for prose
 * ("Invalid password: too short") and for a printed object (`token: StringContaining {`).
 */
function isHeaderLike(kind: CredentialKind, text: string, valueStart: number): boolean {
  if (kind === 'password' || kind === 'secret' || text[valueStart - 1] === ':') return false;
  return execFromIndex(CLASS_NAME, text, valueStart) === null;
}

function decodeStringEscapes(escaped: string): string {
  if (!escaped.includes('\\')) return escaped;
  try {
    return JSON.parse(`"${escaped}"`) as string;
  } catch {
    return escaped;
  }
}

function findValueEnd(terminator: RegExp, text: string, start: number): number {
  return execFromIndex(terminator, text, start)?.index ?? text.length;
}

function execFromIndex(expression: RegExp, text: string, index: number): RegExpExecArray | null {
  expression.lastIndex = index;
  return expression.exec(text);
}
