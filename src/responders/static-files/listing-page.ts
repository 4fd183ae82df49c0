// Renders a directory listing as HTML.
import { escapeControls, escapeHtml } from '../../model/escape.ts';

/** One entry of a directory listing. The JSON listing has these keys. */
export interface ListingEntry {
  readonly name: string;
  /** For a symbolic link, the kind of its target. */
  readonly kind: 'directory' | 'file';
  readonly symlink: boolean;
  /** The size in bytes, or null for a directory. */
  readonly size: number | null;
  /** The modification time, in ISO 8601 format. */
  readonly modified: string;
}

const STYLE = `
:root { color-scheme: light dark; font: 16px/1.5 system-ui, sans-serif }
body { max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem; overflow-wrap: anywhere }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; border-bottom: 1px solid #8884; text-align: left; vertical-align: top }
td:first-child { width: 100%; min-width: 8rem; white-space: pre-wrap; overflow-wrap: anywhere }
tr > :nth-child(3) { text-align: right }
@media (width >= 40rem) { th, td { white-space: nowrap } }
@media (width < 40rem) { tr > :nth-child(2) { display: none } table { font-size: .85rem } }
`;

/**
 * Renders the listing of the directory at the URL path `path`. Links are relative, so they work under any mount path.
 */
export function renderListingPage(path: string, entries: readonly ListingEntry[], isRoot: boolean): string {
  const title = `Index of ${escapeDisplayText(path)}`;
  const rows = [
    ...(isRoot ? [] : [renderRow('../', '../', 'parent', '', '')]),
    ...entries.map(renderEntryRow),
  ];
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>${title}</title>
<style>${STYLE}</style>
<h1>${title}</h1>
<table>
<thead><tr><th>Name</th><th>Kind</th><th>Bytes</th><th>Modified (UTC)</th></tr></thead>
<tbody>
${rows.join('')}</tbody>
</table>
${entries.length === 0 ? '<p>There is nothing to list.</p>\n' : ''}</html>
`;
}

function renderEntryRow({ name, kind, symlink, size, modified }: ListingEntry): string {
  const slash = kind === 'directory' ? '/' : '';
  return renderRow(
    encodeURIComponent(name) + slash,
    name + slash,
    symlink ? `link to ${kind}` : kind,
    String(size ?? '').replace(/\B(?=(?:\d{3})+$)/g, ','),
    modified.replace(/T(.{8}).*/, ' $1'),
  );
}

function renderRow(href: string, name: string, ...cells: string[]): string {
  const link = `<a href="${escapeHtml(href)}">${escapeDisplayText(name)}</a>`;
  return `<tr>${[link, ...cells].map((cell) => `<td>${cell}</td>`).join('')}</tr>\n`;
}

function escapeDisplayText(text: string): string {
  return escapeHtml(escapeControls(text));
}
