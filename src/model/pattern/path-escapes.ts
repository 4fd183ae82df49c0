// Compares which reserved characters two paths percent-encode. `matchPath` compares decoded paths, but `expect()` also
// distinguishes a reserved character from its percent-encoding (RFC 3986, 2.2).
import type { PathMatcher } from './path.ts';

/** Matches each reserved character or `%`, literal or encoded. Omits `*`, which a pattern can write only as `%2A`. */
const RESERVED_CHARACTERS = /%(?:2[13-9BCF]|3[ABDF]|40|5[BD])|[!#$&'()+,/:;=?@[\]]|%(?![\da-f]{2})/gi;

/** These characters are invalid in a path, so a correct client encodes them even where the pattern does not. */
const INVALID_IN_PATH = ['#', '%', '[', ']'];

/**
 * Whether `requestPath` percent-encodes the same reserved characters as the pattern's literal segments. `requestPath`
 * must already match by `matchPath`.
 */
export function hasSameEscapes({ source, segments, wildcard }: PathMatcher, requestPath: string): boolean {
  if (!source.includes('%') && !requestPath.includes('%')) return true;
  const expected = source.slice(1).split('/');
  const actual = requestPath.slice(1).split('/');
  return expected.every((segment, index) => {
    if (index === segments.length && wildcard !== undefined)
      return hasSameSegmentEscapes(segment, actual.slice(index).join('/'));
    return typeof segments[index] !== 'string' || hasSameSegmentEscapes(segment, actual[index] ?? '');
  });
}

function hasSameSegmentEscapes(expected: string, actual: string): boolean {
  const actualCharacters = actual.match(RESERVED_CHARACTERS) ?? [];
  // Skip a leading `%3A`: a pattern has to encode a leading colon, which would otherwise begin a `:name` parameter.
  const firstIndex = /^%3A./i.test(expected) ? 1 : 0;
  return (expected.match(RESERVED_CHARACTERS) ?? []).every(
    (character, index) =>
      index < firstIndex ||
      INVALID_IN_PATH.includes(character) ||
      character.length === actualCharacters[index]?.length,
  );
}
