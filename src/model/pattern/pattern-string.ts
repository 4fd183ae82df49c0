// Splits a string pattern into its parts, and detects common typos in it.
import { createArgumentError } from '../validation.ts';
import { toFieldRecord, getQueryFields } from '../request/fields.ts';

/** The parts of a string pattern, before validation. */
export interface PatternStringParts {
  readonly method?: string;
  readonly scheme?: 'http' | 'https';
  readonly host?: string;
  readonly path?: string;
  readonly query?: object;
}

const PATTERN_SYNTAX = /^(?:([a-z-]+) +)?(?:([a-z][a-z\d+.-]*):\/\/)?([^/?]*)(\/[^?]*)?(?:\?(.*))?$/is;

/** Splits `[METHOD ][[scheme://]host]/path[?query]`. */
export function splitPattern(pattern: string): PatternStringParts {
  if (pattern === 'CONNECT') return { method: pattern };
  const [, method, scheme, host = '', path, search] = PATTERN_SYNTAX.exec(pattern) ?? [];
  // Reject Express's syntax for an optional segment, `/:id?`, whose `?` would start a query here.
  if (search === '' || search?.startsWith('/')) {
    throw createArgumentError(
      'pattern',
      'one in which a query follows the "?", such as \'/search?q=a\'',
      pattern,
    );
  }
  const query = search === undefined ? undefined : toFieldRecord(getQueryFields(`?${search}`));
  if (scheme !== undefined)
    return { method, ...splitOrigin(pattern, scheme, host), path: path ?? '/', query };
  if (path === undefined && host !== '*' && method?.toUpperCase() !== 'CONNECT') {
    throw createArgumentError('pattern', "'[METHOD ][host]/path', with a slash before the path", pattern);
  }
  return { method, host: host === '' || host === '*' ? undefined : host, path, query };
}

function splitOrigin(pattern: string, scheme: string, host: string): PatternStringParts {
  if (!/^(?:http|ws)s?$/i.test(scheme))
    throw createArgumentError('pattern', 'a URL of http, https, ws or wss', pattern);
  const isSecure = /s$/i.test(scheme.slice(2));
  const port = host === '' || /:\d+$/.test(host) ? '' : isSecure ? ':443' : ':80';
  return { scheme: isSecure ? 'https' : 'http', host: host + port };
}

/** A likely mistake in a pattern that is syntactically valid. */
export interface PatternTypo {
  /** The path that the author probably intended. */
  readonly intendedPath: string;
  readonly hint: string;
}

/** Returns the likely typo in `sourceText`, if any. `sourceText` is a string pattern or an object pattern's `path`. */
export function detectPatternTypo(sourceText: string | undefined): PatternTypo | undefined {
  const [, , scheme, host = '', path] = PATTERN_SYNTAX.exec(sourceText ?? '') ?? [];
  if (path === undefined) return undefined;
  if (scheme === undefined) {
    const hintPrefix = `The pattern names the host "${host}".`;
    if (/^(?:GET|HEAD|POST|PUT|PATCH|DELETE|OPTIONS)$/i.test(host))
      return { intendedPath: path, hint: `${hintPrefix} Put a space after a method.` };
    if (/^(?:[\w-]+|v[\d.]+)$/.test(host) && host !== 'localhost')
      return { intendedPath: `/${host}${path}`, hint: `${hintPrefix} Start a path with a slash.` };
  }
  const formatLiteralHint = (subject: string): string => `In the pattern, ${subject} is part of the path.`;
  if (/\{[\w-]+\}/.test(path)) {
    const hint = `${formatLiteralHint('{name}')} Write :name to match any segment.`;
    return { intendedPath: path.replace(/\{([\w-]+)\}/g, ':$1'), hint };
  }
  const [suffix] = /(?: +HTTP\/[\d.]+|#.*| )\s*$/.exec(path) ?? [];
  if (suffix === undefined) return undefined;
  return {
    intendedPath: path.slice(0, -suffix.length),
    hint: formatLiteralHint(suffix.trim() === '' ? 'the trailing space' : `"${suffix}"`),
  };
}
