// Reads and writes the tables in docs/ that tests generate. Each follows a line `<!-- table: NAME -->`.
import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { format, resolveConfig } from 'prettier';

/** Whether this run rewrites the tables instead of checking them. */
export const IS_UPDATING_DOCS = process.env.UPDATE_DOCS === '1';

function findTable(page, name) {
  const path = fileURLToPath(new URL(`../../docs/${page}`, import.meta.url));
  const text = readFileSync(path, 'utf8');
  const match = new RegExp(`(?<=<!-- table: ${name} -->\\n\\n)(?:\\|.*\\n)+`).exec(text.replaceAll('\r', ''));
  assert.ok(match, `docs/${page} has no table named ${name}`);
  return { path, text: match.input, table: match[0], start: match.index };
}

/** Returns the rows, each as an object with the headings as keys. */
export function readTable(page, name) {
  const [headings, , ...rows] = findTable(page, name)
    .table.trim()
    .split('\n')
    .map((line) =>
      line
        .split('|')
        .slice(1, -1)
        .map((cell) => cell.trim()),
    );
  return rows.map((row) => Object.fromEntries(headings.map((heading, index) => [heading, row[index]])));
}

/** Replaces the table with these rows. */
export async function writeTable(page, name, rows) {
  const { path, text, table, start } = findTable(page, name);
  const headings = Object.keys(rows[0]);
  const lines = [headings, headings.map(() => '---'), ...rows.map(Object.values)];
  const newTable = lines.map((cells) => `| ${cells.join(' | ')} |\n`).join('');
  const newText = text.slice(0, start) + newTable + text.slice(start + table.length);
  writeFileSync(path, await format(newText, { ...(await resolveConfig(path)), filepath: path }));
}
