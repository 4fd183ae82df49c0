import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ESLint } from 'eslint';

const eslint = new ESLint();

/** Lints `source` with the project's configuration, and returns the messages of the vocabulary rule. */
async function lintSource(source, filePath = 'test/example.ts') {
  const [{ messages, fatalErrorCount }] = await eslint.lintText(source, { filePath });
  assert.equal(fatalErrorCount, 0);
  return messages.filter(({ ruleId }) => ruleId === 'local/no-retired-words').map(({ message }) => message);
}

test('a retired word is rejected in every kind of declaration, and the message names its replacement', async () => {
  for (const [source, name] of [
    ['const outputFolder = 1;', 'outputFolder'],
    ['const MAX_FOLDER_COUNT = 1;', 'MAX_FOLDER_COUNT'],
    ['function openHTTPFolder() {}', 'openHTTPFolder'],
    ['function open(folders) {}', 'folders'],
    ['const { path: folder } = options;', 'folder'],
    ['class Folder {}', 'Folder'],
    ['class Site { #folder = 1; }', 'folder'],
    ['class Site { readFolder() {} }', 'readFolder'],
    ['interface Site { folder: string }', 'folder'],
    ['type FolderPath = string;', 'FolderPath'],
  ]) {
    const word = name === 'folders' ? 'folders' : 'folder';
    assert.deepEqual(await lintSource(source), [
      `"${name}" contains the retired word "${word}". Use directory.`,
    ]);
  }
});

test('a retired word is rejected in a file name', async () => {
  assert.deepEqual(await lintSource('', 'bench/own-folder.js'), [
    '"own-folder.js" contains the retired word "folder". Use directory.',
  ]);
});

test('a name that ends in Of, In or For is rejected', async () => {
  assert.deepEqual(await lintSource('const messageOf = (error) => error.message;'), [
    '"messageOf" ends in "Of". Name it with a verb and a noun, such as getStatus.',
  ]);
});

test("a longer word, a string and another library's name are accepted", async () => {
  const source = `import { atMost } from 'library';
    const placeholder = returnValue.replace('folder', atMost.indexOf(library.open({ folder: library.folder })));`;
  assert.deepEqual(await lintSource(source), []);
});
