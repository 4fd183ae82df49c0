// The HTTP/1 grammar as a state machine that consumes one byte per transition. A byte without a transition is rejected.

interface GrammarRule {
  /** The `ParseError.cause` of a byte that this state rejects. */
  readonly errorCause: string;
  /** The accepted bytes, and the next state for each. A later entry overrides an earlier one. */
  readonly transitions: readonly (readonly [bytes: string, next: string])[];
  /**
   * Literal strings that lead to the state `next`. They override `transitions`. A byte that ends a partial match is
   * handled as in the state `fallback`, or rejected if there is none.
   */
  readonly keywords?: { readonly list: readonly string[]; readonly next: string; readonly fallback?: string };
}

/** Returns the bytes from `first` to `last`, inclusive, as Latin-1 text. */
function createCharacterRange(first: string, last: string): string {
  let bytes = '';
  for (let code = first.charCodeAt(0); code <= last.charCodeAt(0); code++) bytes += String.fromCharCode(code);
  return bytes;
}

// RFC 5234 appendix B.1.
const [SP, CR, LF, WHITESPACE] = [' ', '\r', '\n', ' \t'];
const [DIGIT, UPPER, LOWER, VISIBLE] = [
  createCharacterRange('0', '9'),
  createCharacterRange('A', 'Z'),
  createCharacterRange('a', 'z'),
  createCharacterRange('!', '~'),
];
const [ALPHA, HEX] = [UPPER + LOWER, `${DIGIT}abcdefABCDEF`];
// RFC 9110 section 5.6.2. `METHOD` excludes lower-case letters: methods are case-sensitive, and `patch` is a client's
// typo for PATCH.
const METHOD = UPPER + DIGIT + "!#$%&'*+-.^_`|~";
const TOKEN = METHOD + LOWER;
// RFC 9110 section 5.5.
const TEXT = WHITESPACE + VISIBLE + createCharacterRange('\x80', '\xff');
// RFC 3986 section 3.2.
const AUTHORITY = `${ALPHA}${DIGIT}-._~!$&'()*+,;=:%[]`;

const createRule = (errorCause: string, ...transitions: GrammarRule['transitions']): GrammarRule => ({
  errorCause,
  transitions,
});
const createKeywords = (
  list: readonly string[],
  next: string,
  fallback?: string,
): Pick<GrammarRule, 'keywords'> => ({
  keywords: { list, next, fallback },
});

const BAD_METHOD = 'its method is not a token';
const BAD_TARGET = 'its target has an invalid character';
const BAD_TARGET_FORM = 'its target is not a path, an absolute URL or *';
const BAD_VERSION = 'its version is not HTTP/1.1 or HTTP/1.0';
const BAD_STATUS = 'its status line is invalid';
const BAD_HEADER_NAME = "a header's name is not a token with a colon after it";
const BAD_LINE_ENDING = 'a line does not end with CRLF';
const BAD_CHUNK_SIZE = "a chunk's size is not a hexadecimal number";
const BAD_EXTENSION = 'a chunk extension is invalid';

// A request line may end after its target, as in HTTP/0.9, which also allowed a bare LF.
const TARGET_END: GrammarRule['transitions'] = [
  [SP, 'beforeVersion'],
  [CR, 'lineFeed'],
  [LF, 'fields'],
];
const AUTHORITY_END: GrammarRule['transitions'] = [['/?', 'path'], ...TARGET_END];
const EXTENSION_END: GrammarRule['transitions'] = [
  [';', 'extension'],
  [CR, 'lastLineFeed'],
];
const VERSIONS = ['HTTP', 'RTSP', 'ICE'].flatMap((name) =>
  ['0.9', '1.0', '1.1', '2.0'].map((number) => `${name}/${number}`),
);

const RULES = {
  // RFC 9112 section 3: method SP request-target SP HTTP-version. Repeated spaces are accepted.
  request: {
    ...createRule(BAD_METHOD, [METHOD, 'method']),
    ...createKeywords(['CONNECT '], 'connectTarget', 'method'),
  },
  method: createRule(BAD_METHOD, [METHOD, 'method'], [SP, 'target']),
  // Section 3.2: the forms of a target. A path may contain any visible character, so that a test can inspect it.
  target: createRule(BAD_TARGET_FORM, [SP, 'target'], ['/*', 'path'], [ALPHA, 'scheme']),
  connectTarget: createRule(
    BAD_TARGET,
    [AUTHORITY, 'authority'],
    ['@', 'host'],
    ['/?', 'path'],
    [SP, 'connectTarget'],
  ),
  scheme: {
    ...createRule(BAD_TARGET_FORM, [`${ALPHA}${DIGIT}+-.`, 'scheme']),
    ...createKeywords(['://'], 'authority'),
  },
  authority: createRule(BAD_TARGET, [AUTHORITY, 'authority'], ['@', 'host'], ...AUTHORITY_END),
  host: createRule(BAD_TARGET, [AUTHORITY, 'host'], ...AUTHORITY_END),
  path: createRule(BAD_TARGET, [VISIBLE, 'path'], ...TARGET_END),
  // Section 2.3.
  beforeVersion: {
    ...createRule(BAD_VERSION, [SP, 'beforeVersion']),
    ...createKeywords(VERSIONS, 'afterVersion'),
  },
  afterVersion: createRule(`${BAD_VERSION}, with CRLF after it`, [CR, 'lineFeed']),

  // Section 4: HTTP-version SP status-code SP [ reason-phrase ].
  response: { ...createRule(BAD_STATUS), ...createKeywords(['HTTP/1.1 ', 'HTTP/1.0 '], 'hundreds') },
  hundreds: createRule(BAD_STATUS, [DIGIT.slice(1), 'tens']),
  tens: createRule(BAD_STATUS, [DIGIT, 'ones']),
  ones: createRule(BAD_STATUS, [DIGIT, 'afterStatus']),
  afterStatus: createRule(BAD_STATUS, [SP, 'value'], [CR, 'lineFeed']),

  // Section 5: field-name ":" OWS field-value OWS. Section 5.2 allows rejecting a folded line, and 2.2 a bare LF.
  lineFeed: createRule(BAD_LINE_ENDING, [LF, 'fields']),
  fields: createRule(BAD_HEADER_NAME, [TOKEN, 'name'], [CR, 'lastLineFeed']),
  name: createRule(BAD_HEADER_NAME, [TOKEN, 'name'], [':', 'value']),
  value: createRule(
    "a header's value has a control character, or its line no CRLF",
    [TEXT, 'value'],
    [CR, 'lineFeed'],
  ),
  lastLineFeed: createRule(BAD_LINE_ENDING, [LF, 'end']),

  // Section 7.1: chunk-size [ chunk-ext ] CRLF chunk-data CRLF.
  chunk: createRule(BAD_CHUNK_SIZE, [HEX, 'size']),
  size: createRule(BAD_CHUNK_SIZE, [HEX, 'size'], [WHITESPACE, 'beforeExtension'], ...EXTENSION_END),
  afterData: {
    ...createRule("a chunk's data does not end where its size says"),
    ...createKeywords(['\r\n'], 'chunk'),
  },
  // Section 7.1.1: *( BWS ";" BWS name [ BWS "=" BWS ( token / quoted-string ) ] ). A name or a value may be missing.
  beforeExtension: createRule(BAD_EXTENSION, [WHITESPACE, 'beforeExtension'], [';', 'extension']),
  extension: createRule(
    BAD_EXTENSION,
    [WHITESPACE, 'extension'],
    [TOKEN, 'extensionName'],
    ['=', 'extensionValue'],
    [';', 'extension'],
  ),
  extensionName: createRule(
    BAD_EXTENSION,
    [TOKEN, 'extensionName'],
    [WHITESPACE, 'afterExtensionName'],
    ['=', 'extensionValue'],
    ...EXTENSION_END,
  ),
  afterExtensionName: createRule(
    BAD_EXTENSION,
    [WHITESPACE, 'afterExtensionName'],
    ['=', 'extensionValue'],
    [';', 'extension'],
  ),
  extensionValue: createRule(
    BAD_EXTENSION,
    [WHITESPACE, 'extensionValue'],
    [TOKEN, 'unquoted'],
    ['"', 'quoted'],
    ...EXTENSION_END,
  ),
  unquoted: createRule(
    BAD_EXTENSION,
    [TOKEN, 'unquoted'],
    ['"', 'quoted'],
    [WHITESPACE, 'beforeExtension'],
    ...EXTENSION_END,
  ),
  quoted: createRule(BAD_EXTENSION, [TEXT, 'quoted'], ['\\', 'escaped'], ['"', 'afterQuote']),
  escaped: createRule(BAD_EXTENSION, [TEXT, 'quoted']),
  afterQuote: createRule(BAD_EXTENSION, [WHITESPACE, 'beforeExtension'], ...EXTENSION_END),
} satisfies Record<string, GrammarRule>;

/**
 * The terminal states. `REJECT_STATE` follows a rejected byte. `END_STATE` follows the last byte of a head, a
 * chunk-size line or the trailers.
 */
export const [REJECT_STATE, END_STATE] = [0, 1];

const STATE_NAMES = ['rejected', 'end', ...Object.keys(RULES)];

/** Returns the index of a state in `STATE_TRANSITIONS` and `ERROR_CAUSES`. */
export function getStateIndex(name: keyof typeof RULES): number {
  return STATE_NAMES.indexOf(name);
}

/** The transition table. The next state is at index `state * 256 + byte`. */
export const STATE_TRANSITIONS = new Uint8Array(256 * 128);

/** The `ParseError.cause` of a rejected byte, indexed by state. */
export const ERROR_CAUSES = ['', '', ...Object.values(RULES).map(({ errorCause }) => errorCause)];

const rules = Object.values<GrammarRule>(RULES).map((rule, index) => ({ ...rule, row: (index + 2) * 256 }));

for (const { transitions, row } of rules) {
  for (const [bytes, next] of transitions) {
    const state = STATE_NAMES.indexOf(next);
    for (let index = 0; index < bytes.length; index++)
      STATE_TRANSITIONS[row + bytes.charCodeAt(index)] = state;
  }
}
for (const { errorCause, row: firstRow, keywords } of rules) {
  if (!keywords) continue;
  const fallbackRow = STATE_NAMES.indexOf(keywords.fallback ?? 'rejected') * 256;
  for (const keyword of keywords.list) {
    let row = firstRow;
    for (let index = 0; index < keyword.length - 1; index++) {
      const cell = row + keyword.charCodeAt(index);
      if ((STATE_TRANSITIONS[cell] ?? 0) < STATE_NAMES.length) {
        STATE_TRANSITIONS[cell] = ERROR_CAUSES.push(errorCause) - 1;
        STATE_TRANSITIONS.copyWithin((ERROR_CAUSES.length - 1) * 256, fallbackRow, fallbackRow + 256);
      }
      row = (STATE_TRANSITIONS[cell] ?? 0) * 256;
    }
    STATE_TRANSITIONS[row + keyword.charCodeAt(keyword.length - 1)] = STATE_NAMES.indexOf(keywords.next);
  }
}
