import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { serve, withServer } from 'http-sparring';
import {
  writeFiles,
  createTempDirectory,
  fetchPath,
  testServedDirectory,
} from '../../support/directories.ts';

async function assertContentTypes(server, expected) {
  for (const [name, type] of Object.entries(expected)) {
    writeFiles(server.directory, { [name]: '' });
    assert.equal((await fetchPath(server, name)).headers['content-type'], type, name);
  }
}

testServedDirectory('Content-Type is derived from the file extension', {}, (server) =>
  assertContentTypes(server, {
    'a.HTML': 'text/html; charset=utf-8',
    'a.json': 'application/json; charset=utf-8',
    'a.png': 'image/png',
    'a.wasm': 'application/wasm',
    'a.unheard-of': 'application/octet-stream',
    'a.constructor': 'application/octet-stream',
    html: 'application/octet-stream',
  }),
);

const mimeTypes = {
  '.TS': 'text/typescript',
  'tar.gz': 'application/x-gtar',
  jp: 'text/plain; Charset=euc-jp',
};

testServedDirectory(
  'mimeTypes and charset override the default Content-Type',
  { charset: 'iso-8859-1', mimeTypes },
  (server) =>
    assertContentTypes(server, {
      'a.txt': 'text/plain; charset=iso-8859-1',
      'a.ts': 'text/typescript; charset=iso-8859-1',
      'a-1.0.tar.gz': 'application/x-gtar',
      'a.gz': 'application/gzip',
      'a.jp': 'text/plain; Charset=euc-jp',
    }),
);

testServedDirectory('charset: false omits the charset parameter', { charset: false }, (server) =>
  assertContentTypes(server, { 'a.txt': 'text/plain' }),
);

const APACHE_MIME_TYPES =
  '# für alle\napplication/x-one\tone UNO # two\n\napplication/x-none\napplication/x-two two\n';

for (const [format, content] of Object.entries({
  Apache: APACHE_MIME_TYPES,
  'a byte-order mark and CRLF': `\ufeff${APACHE_MIME_TYPES.replaceAll('\n', '\r\n')}`,
  'UTF-16': Buffer.from(`\ufeff${APACHE_MIME_TYPES}`, 'utf16le'),
  'Latin-1': Buffer.from(APACHE_MIME_TYPES, 'latin1'),
  nginx: '\ntypes {\n  application/x-one one uno; # {}\n  application/x-two\n    two;\n}\n',
})) {
  test(`a mime.types file is parsed: ${format}`, (t) => {
    const directory = { mimeTypes: join(createTempDirectory(t, { types: content }), 'types') };
    return withServer({ directory }, (server) =>
      assertContentTypes(server, {
        'a.uno': 'application/x-one',
        'a.two': 'application/x-two',
        'a.png': 'image/png',
      }),
    );
  });
}

test('a mime.types file that is missing or of another format is rejected', async (t) => {
  const root = createTempDirectory(t, { reversed: 'one application/x-one\n' });
  const startServer = (name) => serve({ directory: { path: root, mimeTypes: join(root, name) } });
  await assert.rejects(startServer('gone'), /directory\.mimeTypes '.*gone' does not exist/);
  await assert.rejects(startServer('reversed'), /'one application\/x-one' is not a type and its extensions/);
});
