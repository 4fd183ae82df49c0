// Classifies a header, a parameter or a JSON key by its name.

/**
 * The kind of credential that a field's name indicates, which determines how the field's value is redacted:
 * - `'password'`: chosen by a person, so it can be short and guessable.
 * - `'secret'`: a password if it is short, and otherwise a token.
 * - `'token'`: generated, and a credential only if it is long.
 * - `'ambiguous'`: a token only if the value also looks generated.
 * - `'authorization'`, `'cookie'`, `'set-cookie'`: the value has the syntax of that header.
 */
export type CredentialKind =
  'password' | 'secret' | 'token' | 'ambiguous' | 'authorization' | 'cookie' | 'set-cookie';

/** Only this many trailing characters of a name are matched, which bounds the cost of a long name. */
export const MAX_NAME_LENGTH = 80;

/** Maps the result of `normalizeName` to a kind. The first rule that matches applies. */
const RULES: readonly (readonly [RegExp, CredentialKind | undefined])[] = [
  // Page cursors and idempotency keys are not credentials.
  [
    /(?:page|paging|pagination|next|prev|previous|continuation|continue|cursor|skip|sync|delta|resume|starting|idempotency|clientrequest)\.?tokens?$/,
    undefined,
  ],
  [/authorization$/, 'authorization'],
  [/setcookie$/, 'set-cookie'],
  [/(?:^|\.)cookie$/, 'cookie'],
  [
    /(?:password|passwd|passphrase|passcode|pwd)(?:s|confirm|confirmation)?$|(?:^|\.)(?:pass|pw)$/,
    'password',
  ],
  [/(?:secret|(?:secret|private)\.?key)s?$/, 'secret'],
  [/(?:token|credential|jwt|assertion|codeverifier|auth|authentication|jsessionid|sessid)s?$/, 'token'],
  [
    /(?:api|access|auth|app|application|subscription|license|session|master|admin|functions)\.?keys?$/,
    'token',
  ],
  // The signature of a presigned URL.
  [/^query\.(?:sig|[a-z]*signature)$/, 'token'],
  // `key` may be an API key, and `code` an OAuth authorization code. JSON is excluded, because both names are too
  // common there.
  [/^(?:query\.key|(?:query|form)\.code)$/, 'ambiguous'],
];

/**
 * Returns the kind of credential in a field, if any. `fieldPath` is the field's name with its parents, such as
 * `headers.x-api-key`, `query.user[password]` or `json.tokens[0]`.
 */
export function getCredentialKind(fieldPath: string): CredentialKind | undefined {
  const name = normalizeName(fieldPath);
  return RULES.find(([pattern]) => pattern.test(name))?.[1];
}

/**
 * Converts `fieldPath` to lower-case letters with a dot between levels: `query.user[Pass_word]` becomes
 * `query.user.password`. Drops a final `.value`, so `{ password: { value } }` counts as `password`.
 */
function normalizeName(fieldPath: string): string {
  return fieldPath
    .slice(-MAX_NAME_LENGTH)
    .toLowerCase()
    .replace(/[^a-z.[]+/g, '')
    .replace(/[.[]+/g, '.')
    .replace(/(?:\.value)?\.?$/, '');
}
