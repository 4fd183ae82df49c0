import { escapeControls, escapeHtml } from '../../model/escape.ts';
import { parseMediaType } from '../../model/headers.ts';
import { ParameterError } from '../../model/reply/parameter.ts';
import type { Reply } from '../../model/reply/reply.ts';
import { parseFormEntries, type FormEntry, isFormContentType } from '../../model/request/form.ts';
import {
  checkImplicitParseSize,
  type FieldLimit,
  MAX_IMPLICIT_FIELD_COUNT,
} from '../../model/request/limits.ts';
import type { ReceivedRequest } from '../../model/request/request.ts';
import { getErrorMessage } from '../../model/values.ts';
import type { FixedRouteInput } from './fixed-route.ts';

type TableRow = readonly [name: string, value: string];
type TableRows = Iterable<TableRow>;

const PAGE_FIELD_LIMIT: FieldLimit = {
  maxFieldCount: MAX_IMPLICIT_FIELD_COUNT,
  messageClause: '/page displays',
};

const STYLE = `
body { font: 1rem/1.5 system-ui, sans-serif; max-width: 50rem; margin: 2rem auto; padding: 0 1rem; }
h1, th, td { overflow-wrap: anywhere; }
table { border-collapse: collapse; width: 100%; }
th, td { border-top: 1px solid #8886; padding: 0.25rem 0.5rem; text-align: left; vertical-align: top; }
th { width: 30%; }
td { font-family: ui-monospace, monospace; white-space: pre-wrap; }
label { display: block; margin-bottom: 0.5rem; }
`;

const FORM_HTML = `<form method="post" action="/page" enctype="multipart/form-data">
<label>Text <input name="text"></label>
<label>Notes <textarea name="notes"></textarea></label>
<label><input type="checkbox" name="choice" value="one"> One</label>
<label><input type="checkbox" name="choice" value="two"> Two</label>
<label>File <input type="file" name="file" multiple></label>
<button>Send</button>
</form>`;

/** `/page`: returns an HTML page that lists the request's headers, cookies, query and form fields. */
export function renderRequestPage({ request }: FixedRouteInput): Reply {
  const hasForm = request.body.length > 0 && isFormContentType(request.headers['content-type']);
  return createPageReply(request, hasForm ? readFormRows(request) : []);
}

function readFormRows(request: FixedRouteInput['request']): TableRow[] {
  try {
    const content = request.decompressBody();
    const contentType = request.headers['content-type'];
    // Skip this size check for a multipart body, because its file contents are not displayed. The size of `rows` is
    // checked below.
    if (parseMediaType(contentType) !== 'multipart/form-data')
      checkImplicitParseSize(content.length, PAGE_FIELD_LIMIT.messageClause);
    const rows = parseFormEntries(content, contentType, PAGE_FIELD_LIMIT).map(toFormRow);
    checkImplicitParseSize(
      rows.flat().reduce((byteCount, text) => byteCount + Buffer.byteLength(text), 0),
      PAGE_FIELD_LIMIT.messageClause,
    );
    return rows;
  } catch (cause) {
    throw new ParameterError(escapeControls(`Cannot read the body as a form: ${getErrorMessage(cause)}.`), {
      cause,
    });
  }
}

function toFormRow([name, value]: FormEntry): TableRow {
  if (typeof value === 'string') return [name, value];
  const size = value.bytes.length;
  // A browser sends a file input that was left empty as a file with no name.
  return [name, value.name || size ? `${value.name} (${value.type}, ${size} bytes)` : ''];
}

function createPageReply(request: ReceivedRequest, fields: TableRows): Reply {
  const html = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta name="color-scheme" content="light dark">
<title>http-sparring</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
</head>
<body>
<h1>${escapeHtml(`${request.method} ${request.target}`)}</h1>
${renderTableSection('headers', 'Headers', request.rawHeaders)}
${renderTableSection('cookies', 'Cookies', Object.entries(request.cookies))}
${renderTableSection('query', 'Query', request.query)}
${renderTableSection('fields', 'Form fields', fields)}
<h2>Send a form</h2>
${FORM_HTML}
</body>
</html>
`;
  return { html, headers: { 'Set-Cookie': ['plain=visible; Path=/', 'http_only=hidden; Path=/; HttpOnly'] } };
}

function renderTableSection(id: string, title: string, rows: TableRows): string {
  const lines = [...rows].map(
    ([name, value]) => `<tr><th scope="row">${escapeHtml(name)}</th><td>${escapeHtml(value)}</td></tr>\n`,
  );
  const content = lines.length > 0 ? `<table>\n${lines.join('')}</table>` : '<p>None.</p>';
  return `<section id="${id}">\n<h2>${title}</h2>\n${content}\n</section>`;
}
