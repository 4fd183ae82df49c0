// Extracts the code blocks of the manual, and runs them as a reader would.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const readProjectFile = (path) => readFileSync(join(ROOT, path), 'utf8');

/** Returns each block's `language` and `code`. A block that is a complete file has the `name` from its first line. */
export function parseCodeBlocks(text) {
  return [...text.matchAll(/^```(\w*)\n(.*?)^```/gms)].map(([, language, code]) => ({
    language,
    code,
    name: /^(?:\/\/|#) ([\w.-]+\.(?:m?js|sh))\b/.exec(code)?.[1],
  }));
}

export const getNamedBlock = (page, name) =>
  parseCodeBlocks(readProjectFile(page)).find((block) => block.name === name).code;

/** Creates a directory from which the package and the project's libraries can be imported. */
export function createProjectDirectory(t) {
  mkdirSync(join(ROOT, 'build'), { recursive: true });
  const directory = mkdtempSync(join(ROOT, 'build', 'manual-'));
  t.after(() => rmSync(directory, { recursive: true, maxRetries: 3 }));
  return directory;
}

/** Runs Node with DNS lookups blocked. Resolves to `{ failed, stdout, stderr }`. */
export function runNode(cwd, args, env = {}) {
  const flags = ['--import', new URL('../support/block-dns-lookups.js', import.meta.url).href];
  // Without `NODE_TEST_CONTEXT`, a child that uses node:test reports through its own output and exit code.
  const options = { cwd, env: { ...process.env, NODE_TEST_CONTEXT: undefined, ...env }, timeout: 240_000 };
  return new Promise((resolve) => {
    execFile(
      process.execPath,
      [...flags, '--test-reporter=spec', ...args],
      options,
      (error, stdout, stderr) => resolve({ failed: error !== null, stdout, stderr }),
    );
  });
}

/** Removes what differs between runs: durations, and the column widths that depend on them. */
const normalizeOutput = (text) => text.replace(/\d+ ms|\d+\.\d s/g, 'TIME').replace(/\s+/g, ' ');

/**
 * Saves each file of `page` in order, and runs it if it is a test. A test that is followed by a `text` block must fail
 * and print that text. When the page replaces a file, all the tests so far must pass.
 */
export async function runTutorialPage(directory, page, env = {}) {
  const blocks = parseCodeBlocks(readProjectFile(page));
  const saved = new Set<string>();
  const listTestFiles = () => [...saved].filter((name) => name.endsWith('.test.mjs'));
  for (const [index, { name, code }] of blocks.entries()) {
    if (!name) continue;
    const isReplaced = saved.has(name);
    saved.add(name);
    writeFileSync(join(directory, name), code);
    const testFiles = listTestFiles().filter((test) => isReplaced || test === name);
    if (testFiles.length === 0) continue;
    const { failed, stdout } = await runNode(directory, ['--test', ...testFiles], env);
    const printed = blocks[index + 1]?.language === 'text' ? blocks[index + 1].code : undefined;
    assert.equal(failed, printed !== undefined, `${name}:\n${stdout}`);
    if (printed) assert.ok(normalizeOutput(stdout).includes(normalizeOutput(printed)), stdout);
  }
  assert.notDeepEqual(listTestFiles(), []);
}

/** Runs each snippet as a separate module, inside the README's snippet.test.mjs. */
export async function runSnippets(directory, snippets) {
  const frame = getNamedBlock('README.md', 'snippet.test.mjs');
  const IMPORT = /^import .*\n/gm;
  const imports = snippets.map((code, index) => {
    const framed = frame.replace('// The snippet goes here.', () => code.replace(IMPORT, ''));
    writeFileSync(join(directory, `snippet-${index + 1}.mjs`), (code.match(IMPORT) ?? []).join('') + framed);
    return `import './snippet-${index + 1}.mjs';\n`;
  });
  writeFileSync(join(directory, 'all.mjs'), imports.join(''));
  const { failed, stdout, stderr } = await runNode(directory, ['all.mjs']);
  assert.equal(failed, false, stdout + stderr);
  assert.match(stdout, new RegExp(`pass ${snippets.length}\\b`));
  // Node prints an experimental warning for its own fake timers.
  assert.equal(stderr.replace(/.*Warning: .*The MockTimers API.*\n.*\n/, ''), '');
}
