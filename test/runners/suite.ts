// Writes the suite in fixtures/ to a directory, for one runner and module system, with the recipes in the docs.
import assert from 'node:assert/strict';
import { cpSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { FIXTURES, REPOSITORY, writeTextFile } from './project.ts';

export interface Layout {
  runner: 'node' | 'vitest' | 'jest' | 'bun' | 'mocha' | 'ava' | 'playwright';
  /** The `type` of the directory's package.json. */
  type: 'module' | 'commonjs';
  /** The syntax in which the test files are written. */
  syntax: 'import' | 'require' | 'typescript';
  /** Files from docs/runners.md, by the name on their first line. */
  recipes?: string[];
  /** The contents of additional files, by name. */
  files?: Record<string, string>;
}

/** Returns the minimum number of tests that must pass. */
export function writeSuite(directory: string, { runner, type, syntax, recipes = [], files = {} }: Layout) {
  const readFixture = (path: string) => readFileSync(join(FIXTURES, path), 'utf8');
  const sources = readdirSync(join(FIXTURES, 'suite')).map((name) => [name, readFixture(`suite/${name}`)]);
  sources.push(['runner.js', readFixture(`runners/${runner}.js`)]);
  for (const [name, source] of sources) {
    // spec/ is not the working directory, as in a typical project, and is not test/, which Node excludes from coverage.
    const path = join(directory, 'spec', name);
    if (syntax === 'typescript') writeTextFile(path.replace(/\.js$/, '.ts'), source);
    else writeTextFile(path, syntax === 'require' ? convertToCommonJs(source) : source);
  }
  for (const name of recipes) writeTextFile(join(directory, name), getRecipe(name));
  for (const [name, text] of Object.entries(files)) writeTextFile(join(directory, name), text);
  writeTextFile(join(directory, 'package.json'), JSON.stringify({ type }));
  return sources.flatMap(([, source]) => source.match(/^ *test\(/gm) ?? []).length;
}

/** Writes the handler modules, which the suite loads from its parent directory. */
export function writeHandlers(project: string) {
  cpSync(join(FIXTURES, 'handlers'), join(project, 'handlers'), { recursive: true });
  writeTextFile(join(project, 'handlers/malformed.mjs'), 'export default (;\n');
}

/**
 * Uses regular expressions, because a compiler would also transform the handlers, and the runner's transform is under
 * test.
 */
export function convertToCommonJs(source: string) {
  return source
    .replace(/^import (\{[^}]*\}) from (.*);$/gm, (_line, names, specifier) => {
      return `const ${names.replaceAll(' as ', ': ')} = require(${specifier});`;
    })
    .replace(/^import ('.*');$/gm, 'require($1);')
    .replace(/^export \{/m, 'module.exports = {');
}

/** The JavaScript blocks of docs/runners.md, by the file name on their first line. */
export const RECIPES = new Map(
  [...readFileSync(join(REPOSITORY, 'docs/runners.md'), 'utf8').matchAll(/^```js\n(.*?)^```$/gms)].map(
    ([, code]) => [code.slice('// '.length, code.indexOf('\n')), code],
  ),
);

function getRecipe(name: string) {
  return RECIPES.get(name) ?? assert.fail(`docs/runners.md has no block that starts with // ${name}.`);
}
